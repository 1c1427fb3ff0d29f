"""Orthonormal coordinates, in which Newton's method loses no digits to badly scaled or collinear columns."""

from collections.abc import Callable, Sequence

import numpy as np

from sdgmm._study.analyses.exchange import NoResult
from sdgmm._tables.wording import listing
from sdgmm.common.arrays import Array

# An eigenvalue below this, beside a diagonal of ones, is more than one pass in double precision can resolve.
# After two passes, it is a combination whose norm is below this share of its terms', as in R's glm.
_FLOOR = 1e-11


def orthonormalise(rows: Array, constant: bool, tolerance: float) -> Array:
    """Turn the rows X, in place, into orthogonal rows Z of mean square 1, and return the triangle M with X = Mᵀ·Z.

    With `constant`, the first row must be ones. A row whose remainder is below `tolerance` times its size becomes zero.
    """
    count = max(rows.shape[1], 1)
    factor = np.zeros((len(rows), len(rows)))
    for at, row in enumerate(rows):
        size = np.sqrt(row @ row / count)
        if constant and at and row.size:  # so that a constant row leaves exactly nothing
            factor[0, at] = row[0]
            row -= factor[0, at]
        for _ in range(2 if at else 0):  # the second pass removes what rounding left of the first
            overlap = rows[:at] @ row / count
            row -= overlap @ rows[:at]
            factor[:at, at] += overlap
        remainder = np.sqrt(row @ row / count)
        if remainder > tolerance * size:
            factor[at, at] = remainder
            row /= remainder
        else:
            row[:] = 0
    return factor


def named(names: Sequence[str], weights: Array, share: float) -> list[str]:
    """Return the names whose weight, in any row of `weights`, is at least that share of the row's largest."""
    sizes = np.abs(np.atleast_2d(weights))
    involved = (sizes >= share * sizes.max(axis=1, keepdims=True)).any(axis=0)
    return [name for name, chosen in zip(names, involved, strict=True) if chosen]


def dependent(names: Sequence[str], combinations: Array) -> NoResult:
    return NoResult(
        f"the columns {listing(named(names, combinations, 1e-6))} are linearly dependent, so their effects cannot be "
        "told apart; leave one out, or choose a reference level that has rows"
    )


def whitener(names: Sequence[str], diagonal: Array, congruent: Callable[[Array], Array]) -> Array:
    """Return T with T·G·Tᵀ = I. `congruent(T)` computes that product for a matrix G with this diagonal, exactly.

    T leaves out a column whose diagonal entry is zero. Any other dependence raises NoResult, naming the columns.
    """
    if not (present := diagonal > 0).any():
        raise NoResult("none of its columns varies in the rows that take part")
    basis = np.eye(len(diagonal))[present] / np.sqrt(diagonal[present])[:, None]
    for _ in range(2):
        values, vectors = np.linalg.eigh(congruent(basis))
        directions = vectors.T @ basis
        basis = directions / np.sqrt(np.maximum(values, _FLOOR))[:, None]
    if (values < _FLOOR).any():
        raise dependent(names, directions[values < _FLOOR] * np.sqrt(np.maximum(diagonal, 0)))
    return np.asarray(basis)


def note_of_empty(names: Sequence[str], present: Array, why: str = "0 in every row") -> tuple[str, ...]:
    if present.all():
        return ()
    empty = [name for name, kept in zip(names, present, strict=True) if not kept]
    return (f"Left out, with no estimate, for being {why}: {listing(empty)}.",)
