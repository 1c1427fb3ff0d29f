"""Least squares with more predictors than observations, from the Gram matrix K = XXᵀ of the observations.

The shortest coefficients are Xᵀa with Ka = y, once y has lost its part in the null space of K. Their length depends on
the units, so all predictors share one grid. It has two limbs, 122 bits in all, to hold variables of unlike sizes.
"""

from dataclasses import dataclass, replace
from fractions import Fraction
from math import sqrt

import numpy as np

from sdgmm._arrays.variables import Variables
from sdgmm._running.deadline import check_time
from sdgmm._running.jobs import Keywords, run
from sdgmm._statistics.fitting.elimination import eliminate, product, root_scales, to_floats
from sdgmm._statistics.fitting.least_squares import LEAST_TOLERANCE, PENALTY_BITS, Solution, ratios, tolerance_of
from sdgmm._statistics.fitting.sums import exact_options
from sdgmm._statistics.groups import Group, scaled
from sdgmm.common.arrays import Array
from sdgmm.master.matrix import Matrix
from sdgmm.master.report import Report

_LIMB = 61


def _limbs(block: Array, exponents: Array) -> Array:
    """Return rows whose entries are below 2^exponent as integers of 122 bits, in a high and a low limb of int64."""
    parts = [block.astype(np.float64)]
    if block.dtype.kind != "f" and block.dtype.itemsize == 8:  # what a double leaves of a long integer
        parts.append((block.astype(object) - np.frompyfunc(int, 1, 1)(parts[0])).astype(np.float64))
    limbs = np.zeros((2, *block.shape), np.int64)
    for part in parts:
        values = scaled(part, _LIMB - exponents)
        high = np.rint(values)
        limbs += np.stack([high, np.rint((values - high) * 2.0**_LIMB)]).astype(np.int64)
    return limbs


def _joined(limbs: Array) -> Array:
    return np.asarray((limbs[0].astype(object) << _LIMB) + limbs[1].astype(object))


@dataclass(frozen=True)
class Kernel:
    """The exact Gram matrix K of the observations, and what else a fit needs to be solved from it."""

    x: Variables
    # The largest magnitude of each predictor is below 2^exponent.
    exponents: Array
    # The matrix K, in units of 4^unit.
    gram: Array
    # A row for each target, in units of 2^target_units.
    targets: Array
    target_units: Array

    @property
    def unit(self) -> int:
        return int(self.exponents.max()) - 2 * _LIMB

    def limbs(self, start: int, stop: int) -> Array:
        top = self.exponents.max()
        return np.concatenate([_limbs(part, np.full(len(part), top)) for part in self.x.rows(start, stop)], axis=1)


def exact_kernel(x: Variables, groups: list[Group], y: list[Group], keywords: Keywords) -> tuple[Kernel, Report]:
    s = x.observations
    targets = np.vstack([_joined(_limbs(group.matrix.read(0, s), group.exponents)) for group in y])
    units = np.concatenate([group.exponents for group in y]).astype(np.int64) - 2 * _LIMB
    kernel = Kernel(x, np.concatenate([group.exponents for group in groups]), np.empty(0), targets, units)

    def read(start: int, stop: int) -> Array:
        return kernel.limbs(start, stop).mT.reshape(2 * s, -1)

    matrix = Matrix(2 * s, x.count, np.dtype(np.int64), read)
    gram, report = run((matrix,), exact_options(keywords), keywords.get("cluster"))
    halves = _joined(gram.reshape(2, s, 2 * s))
    kernel = replace(kernel, gram=_joined(np.stack(np.hsplit(halves, 2))))
    return kernel, replace(report, error_bound=2.1 * sqrt(x.count) * 4.0**-_LIMB)


def _centred(rows: Array) -> Array:
    """Return each row less its mean, times the number of columns so that it stays in integers."""
    return np.asarray(rows * rows.shape[1] - rows.sum(axis=1, keepdims=True))


def solve_wide(kernel: Kernel, intercept: bool, penalty: float = 0.0) -> Solution:
    s = kernel.x.observations
    n = kernel.x.count
    targets = kernel.targets
    gram, weight = (_centred(_centred(kernel.gram).T), s) if intercept else (kernel.gram, 1)
    y = _centred(targets) if intercept else targets
    shift = PENALTY_BITS if penalty else 0
    gram = gram << shift
    gram[range(s), range(s)] += round(Fraction(penalty) * weight**2 * Fraction(2) ** (shift - 2 * kernel.unit))

    tolerances, null = _null_space(kernel, gram, intercept, penalty)
    fitted, factors = _without(y, null)
    duals, multiples = _solved(gram, fitted, tolerances)
    duals = (_centred(duals) if intercept else duals) << shift
    multiples = multiples * factors

    coef = np.empty((n, len(y)))
    offsets = np.zeros(len(y), object)
    for start, stop in kernel.x.chunks():
        check_time()
        rows = _joined(kernel.limbs(start, stop))
        numerators = rows @ duals.T
        coef[start:stop] = ratios(numerators, multiples, kernel.target_units - kernel.unit)
        offsets += rows.sum(axis=1) @ numerators
    constants = multiples * targets.sum(axis=1) - offsets if intercept else np.zeros_like(offsets)

    rank = s - len(null)
    freedom = len(null) - 1 if intercept else len(null)
    # The constant lies among the predictors if it has no part in the null space.
    has_constant = intercept or all(abs(row.sum()) << 20 <= np.abs(row).sum() for row in null)
    residuals = ((y * factors[:, None] - fitted) ** 2).sum(axis=1)
    totals = (_centred(targets) ** 2).sum(axis=1) if has_constant else s * s * (targets**2).sum(axis=1)
    sizes = root_scales(totals)
    unexplained = ratios(residuals * s * s, (weight * factors) ** 2, -2 * sizes)
    with np.errstate(invalid="ignore", divide="ignore"):
        r_squared = 1 - unexplained / to_floats(totals, -2 * sizes)
        deviations = np.sqrt(unexplained / freedom) / s if freedom > 0 else np.full(len(y), np.nan)
    return Solution(
        coef=coef,
        intercept=ratios(constants, s * multiples, kernel.target_units),
        stderr=np.full(coef.shape, np.nan),
        intercept_stderr=np.full(len(y), np.nan if intercept else 0.0),
        residual_sd=np.ldexp(deviations, sizes + kernel.target_units),
        r_squared=r_squared,
        rank=rank,
        entangled=np.arange(n),
        freedom=freedom,
        observations=s,
        has_constant=has_constant,
        coarse=np.flatnonzero((kernel.exponents != 0) & (kernel.exponents < kernel.unit + 33)),
    )


def _null_space(kernel: Kernel, gram: Array, intercept: bool, penalty: float) -> tuple[Array, Array]:
    """Return each observation's tolerance, and the combinations of observations that vanish within those."""
    s = len(gram)
    epsilon = max(float(np.finfo(part.dtype).eps) if part.dtype.kind == "f" else 0.0 for part in kernel.x.parts)
    if penalty:
        tolerances = np.full(s, LEAST_TOLERANCE)
    else:
        scales = root_scales(gram.diagonal())
        norms = to_floats(kernel.gram.diagonal() * (s * s if intercept else 1), -2 * scales)
        tolerances = tolerance_of(np.full(s, epsilon), np.sqrt(np.minimum(norms, 1e300)))
    null = eliminate(gram, s, tolerances).dependencies
    # An observation's norm is that of its largest variables. What vanishes beside those may not in the small ones.
    if len(null) > (1 if intercept else 0) and not _vanish(kernel, null, intercept, float(tolerances.max())):
        tolerances = np.ldexp(tolerances, -min(int(np.ptp(kernel.exponents)), _LIMB) - 4)
        null = eliminate(gram, s, tolerances).dependencies
    return tolerances, null


def _vanish(kernel: Kernel, null: Array, intercept: bool, tolerance: float) -> bool:
    """Return whether these combinations of observations vanish in every variable, however small it is."""
    weights = to_floats(null, -root_scales((null**2).sum(axis=1))[:, None])
    if intercept:
        weights -= weights.mean(axis=1, keepdims=True)
    for start, stop in kernel.x.chunks():
        high, low = kernel.limbs(start, stop)
        rows = high * 2.0**_LIMB + low
        if (np.abs(rows @ weights.T) > 1e3 * tolerance * np.linalg.norm(rows, axis=1, keepdims=True)).any():
            return False
    return True


def _without(y: Array, null: Array) -> tuple[Array, Array]:
    """Return multiples of the targets less their parts in the null space, and the multipliers."""
    count = len(null)
    vectors = np.vstack([null, y])
    found = eliminate(product(vectors, vectors.T), count, np.full(count, 2.0**-90))
    return product(found.residuals, vectors), found.residuals[:, count:].diagonal().copy()


def _solved(gram: Array, y: Array, tolerances: Array, refinements: int = 2) -> tuple[Array, Array]:
    """Return rows a and multiples m with Ka = my.

    Each row of y holds the inner products of the wanted coefficients with the observations, so elimination can project
    those coefficients on the observations. Their own norm is not known, and only sets the scale, so it is estimated.
    """
    s = len(gram)
    lift = 1 << int(root_scales(gram.diagonal()).max())
    norms = ((y * lift) ** 2).sum(axis=1) // max(gram.diagonal().max(), 1) + 1
    found = eliminate(np.block([[gram, y.T * lift], [y * lift, np.diag(norms)]]), s, tolerances)
    duals = -found.residuals[:, :s]
    multiples = found.residuals[:, s:].diagonal() * lift
    if len(found.rounds) <= 1 or not refinements:
        return duals, multiples
    # Later rounds disturb what the first had settled, by the condition number times its precision.
    more, factors = _solved(gram, y * multiples[:, None] - product(duals, gram), tolerances, refinements - 1)
    return duals * factors[:, None] + more, multiples * factors
