"""Gram–Schmidt on an exact Gram matrix, in as much precision as its condition needs.

Vectors are known only by their inner products, which are Python integers. Each round finds in floating point those
that are comfortably independent, and takes their span out of all the others by iterative refinement with exact
residuals (FLINT). What remains has an exact Gram matrix again, on a much smaller scale, and is the next round's
input. A well-conditioned problem takes one round, and a few products of a matrix with a vector.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from sdgmm._running.deadline import check_time
from sdgmm.common.arrays import Array

# A round's coefficients are good to about this many bits, relative to the norms of the vectors.
_BITS = 128
# FLINT cannot be interrupted, so it is given about this many products at a time.
_STEP_PRODUCTS = 20_000_000

_bit_lengths: Any = np.frompyfunc(int.bit_length, 1, 1)
_integers: Any = np.frompyfunc(int, 1, 1)


@dataclass(frozen=True)
class Round:
    """The vectors that one round of elimination chose.

    `whitener @ to_floats(basis, -scales)` combines the original vectors into orthonormal ones.
    """

    basis: Array
    scales: Array
    whitener: Array

    def orthonormal(self, columns: Array, exponents: Any = 0) -> Array:
        """Return the whitener times `columns`, which stand in for `basis` and are each taken times 2^exponent."""
        return np.asarray(self.whitener @ to_floats(columns, exponents - self.scales[:, None]))


@dataclass(frozen=True)
class Elimination:
    """What `eliminate` finds.

    Every matrix here has one column for each original vector, and rows that are integer combinations of those.
    """

    rounds: list[Round]
    # Combinations of the predictors that vanish within the tolerance, and their squared norms.
    dependencies: Array
    dependency_squares: Array
    # For each target, a multiple of it minus its projection on the predictors, and the squared norm of that.
    residuals: Array
    residual_squares: Array


def to_floats(integers: Array, exponents: Any) -> Array:
    """Return integers · 2^exponents as floats. The result must be within their range, but the integers need not."""
    excess = np.maximum(_bit_lengths(integers).astype(np.int64) - 1000, 0)
    with np.errstate(under="ignore", over="ignore"):
        return np.asarray(
            np.ldexp((integers >> excess if excess.any() else integers).astype(float), exponents + excess)
        )


def root_scales(squares: Array) -> Array:
    """Return the exponents e for which squares · 4⁻ᵉ lies between 1/4 and 1."""
    return np.asarray((_bit_lengths(squares).astype(np.int64) + 1) // 2)


def multiplier(a: Array, columns: int) -> Callable[[Array], Array]:
    """Return the function b ↦ a @ b, for integer matrices b of so many columns.

    FLINT multiplies far faster than Python, but a thin product does not repay the conversion.
    """
    if min(len(a), columns) <= 4:
        return lambda b: a @ b
    left = _flint(a)

    def times(b: Array) -> Array:
        check_time()
        return np.asarray(_integers(np.array((left * _flint(b)).entries(), object)).reshape(len(a), -1))

    step = max(32, _STEP_PRODUCTS // max(a.size, 1))
    return lambda b: np.hstack([times(b[:, at : at + step]) for at in range(0, columns, step)])


def product(a: Array, b: Array) -> Array:
    return multiplier(a, b.shape[1])(b)


def _flint(matrix: Array) -> Any:
    from flint import fmpz_mat  # slow to load, and only large fits need it

    return fmpz_mat(*matrix.shape, matrix.reshape(-1).tolist())


def eliminate(gram: Array, predictors: int, tolerances: Array) -> Elimination:
    """Take the span of the first `predictors` vectors out of the others, which are the targets.

    `tolerances` says how uncertain each predictor is, relative to its norm. A combination counts as zero if it is no
    larger than its terms' uncertainties, added in quadrature.
    """
    basis = np.eye(len(gram), dtype=np.int64).astype(object)
    origin = root_scales(gram.diagonal()[:predictors])
    uncertainty = tolerances * np.sqrt(to_floats(gram.diagonal()[:predictors], -2 * origin))
    rounds = []
    dependencies = [basis[:0]]
    squares = [gram.diagonal()[:0]]
    pending = predictors
    while pending:
        scales = root_scales(gram.diagonal())
        normalised = to_floats(gram[:pending, :pending], -scales[:pending, None] - scales[:pending])
        # A vector that has vanished can be smaller than its uncertainty by more than floats can say.
        doubts = np.clip(to_floats(basis[:pending, :predictors], origin - scales[:pending, None]), -1e100, 1e100)
        doubts *= uncertainty
        vanished = np.flatnonzero(normalised.diagonal() <= (doubts**2).sum(axis=1))
        dependencies.append(basis[vanished])
        squares.append(gram.diagonal()[vanished])
        chosen, whitener = _comfortable(normalised, doubts, np.setdiff1d(np.arange(pending), vanished))
        rest = np.setdiff1d(np.arange(len(gram)), [*vanished, *chosen])
        pending -= len(vanished) + len(chosen)
        if len(chosen):
            rounds.append(Round(basis[chosen], scales[chosen], whitener))
            gram, basis = _project_out(gram, basis, scales, chosen, rest, whitener)
        else:
            gram = gram[np.ix_(rest, rest)]
            basis = basis[rest]
    return Elimination(rounds, np.vstack(dependencies), np.concatenate(squares), basis, gram.diagonal())


def _comfortable(gram: Array, doubts: Array, candidates: Array) -> tuple[Array, Array]:
    """Choose, by Cholesky in order, the candidates that would not make the chosen ones ill-conditioned.

    Return them and their inverse factor, whose accuracy is that of the standard errors: nearly full for a small
    problem, and about eight digits at worst for a large one, where further rounds would be slow.
    """
    margin = 1e-2 if len(gram) <= 100 else 1e-7
    chosen: list[int] = []
    whitener, spread = np.zeros_like(gram), np.zeros_like(doubts)
    for at in candidates.tolist():
        check_time()
        known = whitener[: (count := len(chosen)), :count]
        overlap = known @ gram[at, chosen]
        pivot = gram[at, at] - overlap @ overlap
        row = np.append(-overlap @ known, 1)
        doubt = doubts[at] - overlap @ spread[:count]
        if not chosen or pivot > max(margin * (row @ row), doubt @ doubt):
            whitener[count, : count + 1], spread[count] = row / np.sqrt(pivot), doubt / np.sqrt(pivot)
            chosen.append(at)
    return np.array(chosen, int), whitener[: len(chosen), : len(chosen)]


def _project_out(
    gram: Array, basis: Array, scales: Array, chosen: Array, rest: Array, whitener: Array
) -> tuple[Array, Array]:
    """Replace each vector v of `rest` by 2ᵏv − Σ zᵢ·chosenᵢ, with integers z that make it orthogonal to them."""
    inner = multiplier(gram[np.ix_(chosen, chosen)], len(rest))
    cross = gram[np.ix_(chosen, rest)]
    own, others = scales[chosen, None], scales[rest]
    shifts = _BITS + np.maximum(own.max() - others, 0)
    units = 1 << shifts.astype(object)
    z = np.zeros_like(cross)
    residual = cross * units
    for _ in range(_BITS // 8):  # a step gains far more than 8 bits
        check_time()
        step = whitener.T @ (whitener @ to_floats(residual, -own - others - shifts))
        mantissas, exponents = np.frexp(step)
        exponents = exponents + others + shifts - own - 53
        correction = np.ldexp(mantissas, 53).astype(np.int64).astype(object)
        correction = (correction << np.maximum(exponents + 1, 0) >> np.maximum(-exponents - 1, 0)) + 1 >> 1  # rounded
        z = z + correction
        residual = residual - inner(correction)
        if np.abs(step).max(initial=0) < 2.0 ** (20 - _BITS):
            break
    remaining = (units[:, None] * gram[np.ix_(rest, rest)] * units) - product(
        np.hstack([units[:, None] * cross.T, z.T]), np.vstack([z, residual])
    )
    return remaining, units[:, None] * basis[rest] - product(z.T, basis[chosen])
