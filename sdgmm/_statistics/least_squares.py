"""Least squares from the exact Gram matrix of [X y 1].

Forming normal equations squares the condition number, but only rounding makes that costly. Here each variable is
rounded once, to 63 bits below its largest entry, and everything from there to the coefficients is exact or nearly.
"""

from dataclasses import dataclass, replace
from fractions import Fraction
from functools import partial
from math import sqrt
from typing import Any

import numpy as np

from sdgmm._running.jobs import Keywords, options_from, refuse_keywords, run
from sdgmm._statistics.elimination import Elimination, eliminate, product, root_scales, to_floats
from sdgmm._statistics.variables import Group, scaled, with_ones
from sdgmm.common.arrays import Array
from sdgmm.common.errors import InputError
from sdgmm.master.report import Report

_BITS = 63
# A predictor is uncertain by a few roundings of its dtype, and by at least what writing it as 15 digits would lose.
# But never by more than a tenth of its spread, so that a small spread on a large offset still counts.
_ROUNDINGS = 2
_LEAST_TOLERANCE, _MOST_TOLERANCE = 2e-14, 0.1


@dataclass(frozen=True)
class Sums:
    """Exact sums over the observations, with variable i in units of 2^exponents[i]."""

    predictors: int
    observations: int
    products: Array
    totals: Array
    exponents: Array
    # The machine epsilon of each variable's dtype, or 0 for integers.
    epsilons: Array
    report: Report


@dataclass(frozen=True)
class Solution:
    """The last axis of each array runs over the targets."""

    coef: Array
    intercept: Array
    stderr: Array
    intercept_stderr: Array
    residual_sd: Array
    r_squared: Array
    rank: int
    # The predictors that take part in a linear dependence.
    entangled: Array


def exact_sums(x: list[Group], y: list[Group], keywords: Keywords) -> Sums:
    options, groups = options_from(keywords), x + y
    refuse_keywords(options, "least squares", "modulus", "bound")
    if options.scheme in ("analog", "adgmm"):
        raise InputError(f"least squares needs an exact Gram matrix, which {options.scheme} cannot give")
    if any(group.matrix.dtype.kind == "c" for group in groups):
        raise InputError("least squares takes real numbers; fit the real and imaginary parts as variables of their own")
    if x[0].matrix.columns != y[0].matrix.columns:
        raise InputError(
            f"x has {x[0].matrix.columns} observations but y has {y[0].matrix.columns}; both take them in rows"
        )
    exact = [_fits_int64(group) for group in groups]
    exponents = [
        np.zeros_like(group.exponents) if whole else group.exponents - _BITS
        for group, whole in zip(groups, exact, strict=True)
    ]
    converters = [
        np.asarray if whole else partial(_rounded, each) for each, whole in zip(exponents, exact, strict=True)
    ]
    matrix = with_ones(groups, converters, np.int64)
    gram, report = run((matrix,), replace(options, bound=2**_BITS), keywords.get("cluster"))
    gram = gram.astype(object)
    epsilons = [
        np.full(g.matrix.rows, np.finfo(g.matrix.dtype).eps if g.matrix.dtype.kind == "f" else 0, float) for g in groups
    ]
    return Sums(
        predictors=sum(group.matrix.rows for group in x),
        observations=matrix.columns,
        products=gram[:-1, :-1],
        totals=gram[:-1, -1],
        exponents=np.concatenate(exponents).astype(np.int64),
        epsilons=np.concatenate(epsilons),
        report=replace(report, error_bound=0.0 if all(exact) else 2.1 * sqrt(matrix.columns) * 2.0**-_BITS),
    )


def _fits_int64(group: Group) -> bool:
    kind = group.matrix.dtype.kind
    return kind == "i" or (kind != "f" and group.exponents.max() <= _BITS)


def _rounded(exponents: Array, block: Array) -> Array:
    return np.asarray(np.rint(scaled(block.astype(np.float64, copy=False), -exponents)))


def solve(sums: Sums, intercept: bool, penalty: float = 0.0) -> Solution:
    """With a penalty this is ridge regression, and only the coefficients and the intercept mean anything."""
    n, s = sums.predictors, sums.observations
    # `weight` times the centred sums, which keeps them integers.
    gram, weight = (s * sums.products - np.outer(sums.totals, sums.totals), s) if intercept else (sums.products, 1)
    scales = root_scales(gram.diagonal())
    spreads = to_floats(gram.diagonal(), -2 * scales)
    offsets = np.sqrt(to_floats(weight * sums.products.diagonal(), -2 * scales) / np.maximum(spreads, 0.25))
    tolerances = np.clip(_ROUNDINGS * sums.epsilons * offsets, _LEAST_TOLERANCE, _MOST_TOLERANCE)[:n]
    if penalty:
        gram, tolerances = gram << 64, 0 * tolerances
        gram[range(n), range(n)] += [
            round(Fraction(penalty) * weight * Fraction(4) ** (32 - e)) for e in sums.exponents[:n].tolist()
        ]
    found = eliminate(gram, n, tolerances)

    # Each predictor's diagonal entry of the inverse, relative to its own norm: its variance inflation.
    inflation = sum(
        ((each.orthonormal(each.basis[:, :n], scales[:n]) ** 2).sum(axis=0) for each in found.rounds), np.zeros(n)
    )
    dependencies = _significant(found, scales[:n], inflation)
    entangled = np.flatnonzero((dependencies != 0).any(axis=0))
    # Target k, times `multiples[k]`, is fitted by `numerators[k]` times the predictors.
    numerators, multiples = -found.residuals[:, :n], found.residuals[:, n:].diagonal().copy()
    if len(entangled):
        numerators, multiples = _shortest(numerators, multiples, dependencies, entangled, sums.exponents[:n])
    constants = multiples * sums.totals[n:] - numerators @ sums.totals[:n] if intercept else np.zeros_like(multiples)

    rank = n - len(dependencies)
    freedom = s - rank - 1 if intercept else s - rank
    # What is left of a perfect fit is the elimination's own error.
    residuals = _ratios(found.residual_squares, found.residuals[:, n:].diagonal() ** 2, -2 * scales[n:])
    residuals[residuals < 2.0**-200] = 0
    with np.errstate(invalid="ignore", divide="ignore", over="ignore"):
        deviations = np.sqrt(residuals / freedom) if freedom > 0 else np.full(len(residuals), np.nan)
        units = scales + sums.exponents
        stderr = np.ldexp(np.sqrt(inflation)[:, None] * deviations, units[n:] - units[:n, None])
        stderr[entangled] = np.nan
        residual_sd = np.ldexp(deviations / sqrt(weight), units[n:])
        r_squared = 1 - residuals / spreads[n:]
    return Solution(
        coef=_ratios(numerators.T, multiples, sums.exponents[n:] - sums.exponents[:n, None]),
        intercept=_ratios(constants, s * multiples, sums.exponents[n:]),
        stderr=stderr,
        intercept_stderr=residual_sd * _intercept_spread(sums, found, dependencies)
        if intercept
        else np.zeros_like(residual_sd),
        residual_sd=residual_sd,
        r_squared=r_squared,
        rank=rank,
        entangled=entangled,
    )


def _ratios(numerators: Array, denominators: Array, exponents: Array) -> Array:
    """numerators / denominators · 2^exponents, correctly rounded."""

    def ratio(top: int, bottom: int, exponent: Any) -> float:
        return (top << max(int(exponent), 0)) / (bottom << max(-int(exponent), 0))

    try:
        return np.asarray(np.frompyfunc(ratio, 3, 1)(numerators, denominators, exponents), float)
    except OverflowError:
        raise InputError("a coefficient is beyond the range of float64; rescale the variables") from None


def _significant(found: Elimination, scales: Array, inflation: Array) -> Array:
    """The dependencies without the terms that merely fit their rounding errors.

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
    """Of all coefficients that fit equally well, those of least norm in the user's units."""
    count = len(dependencies)
    vectors = np.vstack([dependencies, numerators])[:, entangled]
    in_units = vectors << exponents[entangled].max() - exponents[entangled]
    found = eliminate(product(in_units, in_units.T), count, np.full(count, 2.0**-90))
    factors = found.residuals[:, count:].diagonal()
    shortest = numerators * factors[:, None]
    shortest[:, entangled] = product(found.residuals, vectors)
    return shortest, multiples * factors


def _intercept_spread(sums: Sums, found: Elimination, dependencies: Array) -> float:
    """√(1/s + x̄ᵀ(XᵀX)⁻x̄) for the centred X, or NaN if a dependence involves the constant."""
    n, s = sums.predictors, sums.observations
    totals = sums.totals[:n]
    if any(abs(row @ totals) << 20 > np.abs(row) @ np.abs(totals) for row in dependencies):
        return float("nan")
    leverage = sum(float((each.orthonormal(each.basis[:, :n] @ totals[:, None]) ** 2).sum()) for each in found.rounds)
    return sqrt((1 + leverage) / s)
