"""The one decoder: the result is a weighted sum of answers.

The weights w solve Σᵢ wᵢ·F[a,i]·G[b,i] = 1 where the product of blocks a and b is wanted, and 0 for every other pair.
A set of workers is a quorum exactly when this system has a solution.
"""

from functools import lru_cache
from typing import cast

import numpy as np

from sdgmm.common.algebra.fields import FiniteField
from sdgmm.common.arrays import Array
from sdgmm.master.codes import linear
from sdgmm.master.codes.code import Code

# Beyond this, a floating-point system counts as having no solution.
_RESIDUAL = 1e-9


def _equations(code: Code) -> tuple[Array, Array]:
    """Return the decoder's linear system, which has one row for each pair of blocks.

    The first matrix holds the pair's coefficient in each answer, and the second its coefficient in each block of the
    result.
    """
    p = code.partitions
    left = code.generators[0]
    right = code.generators[1] if len(code.generators) == 2 else code.field.adjoint(left).T
    pairs = np.ones((len(left), len(left)), bool)
    a, b = np.nonzero(np.triu(pairs) if np.array_equal(left, right) and not code.outer else pairs)
    data = (a < p) & (b < p)
    wanted = data[:, None] & ((a * p + b)[:, None] == np.arange(p * p) if code.outer else (a == b)[:, None])
    return code.field.multiply(left[a], right[b]), wanted.astype(np.uint8).astype(code.field.dtype)


@lru_cache(maxsize=1024)
def _independent_equations(code: Code, field: FiniteField) -> list[Array]:
    """Return the decoder's system reduced to at most N rows, so that each set of workers is quick to try."""
    coefficients, wanted = _equations(code)
    return np.hsplit(linear.row_reduce(field, np.hstack([coefficients, wanted]))[0], [coefficients.shape[1]])


@lru_cache(maxsize=4096)
def weights(code: Code, slots: tuple[int, ...]) -> Array | None:
    """Return a row of weights for each block of the result, or None if the workers in `slots` are no quorum."""
    if isinstance(code.field, FiniteField):
        coefficients, wanted = _independent_equations(code, code.field)
        solution = linear.solve(code.field, coefficients[:, slots], wanted)
        return None if solution is None else solution.T.copy()
    coefficients, wanted = _equations(code)
    found = np.linalg.lstsq(coefficients[:, slots], wanted)[0].T
    return found if residual(code, slots, found) <= _RESIDUAL else None


def clash(code: Code, field: FiniteField) -> str | None:
    """Return, as text, the pairs of blocks whose equations contradict each other, or None if the code decodes.

    The code must have one share for each worker, and all workers are taken to answer.
    """
    if weights(code, tuple(range(code.generators[0].shape[1]))) is not None:
        return None
    coefficients, wanted = _equations(code)
    # A combination of the equations that says 0 = 1.
    contradiction = np.zeros((coefficients.shape[1] + 1, 1), field.dtype)
    contradiction[-1] = 1
    mix = cast(Array, linear.solve(field, np.hstack([coefficients, wanted]).T, contradiction))
    a, b = np.triu_indices(len(code.generators[0]))
    pairs = [f"{a[at]}·{b[at]}" for at in np.flatnonzero(mix)]
    return ", ".join(pairs[:12]) + (f" and {len(pairs) - 12} more" if len(pairs) > 12 else "")


def residual(code: Code, slots: tuple[int, ...], found: Array) -> float:
    """Return by how much the floating-point weights `found` miss their equations."""
    coefficients, wanted = _equations(code)
    return float(np.abs(coefficients[:, slots] @ found.T - wanted).max())
