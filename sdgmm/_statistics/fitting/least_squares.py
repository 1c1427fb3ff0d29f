"""Least squares from the exact Gram matrix of [X y 1].

Forming normal equations squares the condition number, but only rounding makes that costly. Here each variable is
rounded once, to 63 bits below its largest entry, and everything from there to the coefficients is exact or nearly.
"""

from dataclasses import dataclass
from fractions import Fraction
from math import sqrt
from typing import Any

import numpy as np

from sdgmm._statistics.fitting.elimination import Elimination, eliminate, product, root_scales, to_floats
from sdgmm._statistics.fitting.sums import Sums
from sdgmm.common.arrays import Array
from sdgmm.common.errors import InputError

# A predictor is uncertain by a few roundings of its dtype, and by at least what writing it as 15 digits would lose.
# But never by more than a tenth of its spread, so that a small spread on a large offset still counts.
_ROUNDINGS = 2
LEAST_TOLERANCE = 2e-14
_MOST_TOLERANCE = 0.1
# A penalty is added on a grid this many bits finer than the sums.
PENALTY_BITS = 192
# A coefficient that coarse rounding could move by more than this share of itself gets a warning.
_NOTICEABLE = 1e-9


@dataclass(frozen=True)
class Solution:
    """A least-squares fit without labels. The last axis of each array runs over the targets."""

    coef: Array
    intercept: Array
    stderr: Array
    intercept_stderr: Array
    residual_sd: Array
    r_squared: Array
    rank: int
    # The predictors that take part in a linear dependence.
    entangled: Array
    # The residuals' degrees of freedom.
    freedom: int
    observations: int
    # Whether the model has a constant, as its intercept or among its predictors. Only then is R² centred.
    has_constant: bool
    # The variables, targets included, whose rounding may show in the coefficients.
    coarse: Array


def tolerance_of(epsilons: Array, offsets: Any = 1.0) -> Array:
    """Return how uncertain each variable is, relative to its spread. `offsets` is its norm over its spread."""
    return np.asarray(np.clip(_ROUNDINGS * epsilons * offsets, LEAST_TOLERANCE, _MOST_TOLERANCE))


def solve(sums: Sums, intercept: bool, penalty: float = 0.0) -> Solution:
    """Return the least-squares fit that follows from the sums.

    With a penalty this is ridge regression, and only the coefficients and the intercept mean anything.
    """
    n, s = sums.predictors, sums.observations
    # `weight` times the centred sums, which keeps them integers.
    centred = s * sums.products - np.outer(sums.totals, sums.totals)
    gram, weight = (centred, s) if intercept else (sums.products, 1)
    scales = root_scales(gram.diagonal())
    spreads = to_floats(gram.diagonal(), -2 * scales)
    offsets = np.sqrt(to_floats(weight * sums.products.diagonal(), -2 * scales) / np.maximum(spreads, 0.25))
    tolerances = tolerance_of(sums.epsilons, np.minimum(offsets, 1e300))[:n]
    if penalty:
        # A penalty smaller than the rounding of the data settles nothing, and then the fit is the shortest one.
        gram = gram << PENALTY_BITS
        tolerances = np.full(n, LEAST_TOLERANCE)
        units = [Fraction(2) ** (PENALTY_BITS - 2 * e) for e in sums.exponents[:n].tolist()]
        gram[range(n), range(n)] += np.array([round(Fraction(penalty) * weight * unit) for unit in units], object)
        scales = root_scales(gram.diagonal())
    found = eliminate(gram, n, tolerances)
    has_constant = intercept or (not penalty and _spans_constant(sums, found, float(tolerances.max())))
    if has_constant and not intercept:
        spreads = to_floats(centred.diagonal(), -2 * scales) / s

    # Each predictor's diagonal entry of the inverse, relative to its own norm: its variance inflation.
    inflation = sum(
        ((each.orthonormal(each.basis[:, :n], scales[:n]) ** 2).sum(axis=0) for each in found.rounds), np.zeros(n)
    )
    dependencies = _significant(found, scales[:n], inflation)
    entangled = np.flatnonzero((dependencies != 0).any(axis=0))
    # Target k, times `multiples[k]`, is fitted by `numerators[k]` times the predictors.
    numerators = -found.residuals[:, :n]
    multiples = found.residuals[:, n:].diagonal().copy()
    if len(entangled):
        numerators, multiples = _shortest(numerators, multiples, dependencies, entangled, sums.exponents[:n])
    constants = multiples * sums.totals[n:] - numerators @ sums.totals[:n] if intercept else np.zeros_like(multiples)

    rank = n - len(dependencies)
    freedom = s - rank - 1 if intercept else s - rank
    # What is left of a perfect fit is the elimination's own error.
    residuals = ratios(found.residual_squares, found.residuals[:, n:].diagonal() ** 2, -2 * scales[n:])
    residuals[residuals < 2.0**-200] = 0
    with np.errstate(invalid="ignore", divide="ignore", over="ignore"):
        deviations = np.sqrt(residuals / freedom) if freedom > 0 else np.full(len(residuals), np.nan)
        powers = scales + sums.exponents
        stderr = np.ldexp(np.sqrt(inflation)[:, None] * deviations, powers[n:] - powers[:n, None])
        stderr[entangled] = np.nan
        residual_sd = np.ldexp(deviations / sqrt(weight), powers[n:])
        r_squared = 1 - residuals / spreads[n:]
    coef = ratios(numerators.T, multiples, sums.exponents[n:] - sums.exponents[:n, None])
    return Solution(
        coef=coef,
        intercept=ratios(constants, s * multiples, sums.exponents[n:]),
        stderr=stderr,
        intercept_stderr=residual_sd * _intercept_spread(sums, found, dependencies)
        if intercept
        else np.zeros_like(residual_sd),
        residual_sd=residual_sd,
        r_squared=r_squared,
        rank=rank,
        entangled=entangled,
        freedom=freedom,
        observations=s,
        has_constant=has_constant,
        coarse=_too_coarse(sums, coef, entangled, np.ldexp(np.sqrt(inflation * weight), -powers[:n])),
    )


def _spans_constant(sums: Sums, found: Elimination, tolerance: float) -> bool:
    """Return whether some combination of the predictors is constant, as ones or a full set of dummies are."""
    n, s = sums.predictors, sums.observations
    totals = sums.totals[:n, None]
    explained = sum(float((each.orthonormal(each.basis[:, :n] @ totals) ** 2).sum()) for each in found.rounds)
    if explained < s * (1 - 1e-4):  # which spares most fits the exact test
        return False
    gram = np.block([[sums.products[:n, :n], totals], [totals.T, np.array([[s]], object)]])
    ones = eliminate(gram, n, np.full(n, tolerance))
    remainder = ratios(ones.residual_squares, s * ones.residuals[:, n] ** 2, np.zeros(1, int))
    return bool(remainder[0] <= (4 * tolerance) ** 2)


def _too_coarse(sums: Sums, coef: Array, entangled: Array, sensitivity: Array) -> Array:
    """Return the variables whose rounding could noticeably move a coefficient.

    `sensitivity` is how far each coefficient moves when the target moves by a vector of norm 1.
    """
    n = sums.predictors
    noticed = []
    for at in np.flatnonzero(sums.coarse).tolist():
        with np.errstate(over="ignore", invalid="ignore"):
            error = np.ldexp(sqrt(sums.observations), sums.exponents[at])
            moves, own = (error * np.abs(coef[at]), coef) if at < n else (error, coef[:, at - n, None])
            if at in entangled or (sensitivity[:, None] * moves > _NOTICEABLE * np.abs(own)).any():
                noticed.append(at)
    return np.array(noticed, int)


def ratios(numerators: Array, denominators: Array, exponents: Array) -> Array:
    """Return numerators / denominators · 2^exponents as correctly rounded floats."""

    def ratio(top: int, bottom: int, exponent: Any) -> float:
        return (top << max(int(exponent), 0)) / (bottom << max(-int(exponent), 0))

    try:
        return np.asarray(np.frompyfunc(ratio, 3, 1)(numerators, denominators, exponents), float)
    except OverflowError:
        raise InputError("a result is beyond the range of float64; rescale the variables") from None


def _significant(found: Elimination, scales: Array, inflation: Array) -> Array:
    """Return the dependencies without the terms that merely fit their rounding errors.

    Such a term is tiny beside its predictor's norm, but in other units it could be large enough to steer the shortest
    solution. A remainder r gives rise to terms of at most r·√inflation.
    """
    terms = found.dependencies[:, : len(scales)]
    level = (2 * root_scales(np.abs(terms)) + scales).max(axis=1, initial=0)
    remainders = np.sqrt(to_floats(found.dependency_squares, -2 * level))
    noise = 4 * np.outer(np.maximum(remainders, 2.0**-100), np.sqrt(inflation))
    sizes = np.abs(to_floats(terms, scales - level[:, None]))
    return np.where((sizes > noise) | (inflation == 0) | (sizes >= 1 / 16), terms, 0)


def _shortest(
    numerators: Array, multiples: Array, dependencies: Array, entangled: Array, exponents: Array
) -> tuple[Array, Array]:
    """Return the coefficients of least norm, in the user's units, among all that fit equally well."""
    count = len(dependencies)
    vectors = np.vstack([dependencies, numerators])[:, entangled]
    in_units = vectors << exponents[entangled].max() - exponents[entangled]
    found = eliminate(product(in_units, in_units.T), count, np.full(count, 2.0**-90))
    factors = found.residuals[:, count:].diagonal()
    shortest = numerators * factors[:, None]
    shortest[:, entangled] = product(found.residuals, vectors)
    return shortest, multiples * factors


def _intercept_spread(sums: Sums, found: Elimination, dependencies: Array) -> float:
    """Return √(1/s + x̄ᵀ(XᵀX)⁻x̄) for the centred X, or NaN if a dependence involves the constant."""
    n, s = sums.predictors, sums.observations
    totals = sums.totals[:n]
    if any(abs(row @ totals) << 20 > np.abs(row) @ np.abs(totals) for row in dependencies):
        return float("nan")
    leverage = sum(float((each.orthonormal(each.basis[:, :n] @ totals[:, None]) ** 2).sum()) for each in found.rounds)
    return sqrt((1 + leverage) / s)
