"""The summary and the linear model, which both follow from one round of exact sums."""

import asyncio
from collections.abc import Sequence
from dataclasses import replace
from math import ceil, log2, sqrt

import numpy as np

from sdgmm._arrays.notices import some_of
from sdgmm._formulas import DesignColumn, Factor
from sdgmm._statistics.fitting.elimination import to_floats
from sdgmm._statistics.fitting.least_squares import solve
from sdgmm._statistics.fitting.sums import Sums, sums_of
from sdgmm._statistics.groups import Group
from sdgmm._study.analyses import grid, whitening
from sdgmm._study.analyses.exchange import Follower, Leader, NoResult, ProductShape
from sdgmm._study.holdings import integers
from sdgmm._study.holdings.samples import Sample
from sdgmm._study.results import Model
from sdgmm._study.rounds.released import NORM_BITS
from sdgmm._study.summary import Summary, is_binary, is_possible
from sdgmm._study.terms import Analysis, Terms
from sdgmm.common.algebra import triangle
from sdgmm.common.arrays import Array
from sdgmm.common.errors import Error, ProtocolError
from sdgmm.master.matrix import Matrix

BINARY_OUTCOME = (
    "The outcome is 0 or 1, so these are differences in probability, and fitted values may leave that range. "
    'For odds ratios, write family = "logistic".'
)
IMPOSSIBLE = "the sums are those of no table, so an owner has sent something wrong"

_EPSILONS = np.array([np.finfo(np.float64).eps, np.finfo(np.float32).eps])
_SCALE_FIELDS = integers.SCALE.names or ()

Part = DesignColumn | Factor


def _parts(analysis: Analysis) -> list[Part]:
    """Return the variables of the Gram matrix: the columns without the intercept, the outcome, and the offsets."""
    return [*(column for column in analysis.columns if column.parts), *analysis.outcome, *analysis.offsets]


def _shape(terms: Terms, parts: Sequence[Part], observations: int) -> ProductShape:
    heights = tuple(sum(terms.holds(owner, part.variables) for part in parts) for owner in terms.owners)
    # Rounding moves a row by at most √n / 2, and its norm is at least 2^(bits − 1).
    bits = NORM_BITS if terms.rules.rtol is None else ceil(log2(sqrt(observations)) - log2(terms.rules.rtol)) + 2
    return ProductShape(heights, (), observations, min(bits, NORM_BITS))


def coarse_warning(names: Sequence[str], coarse: Array) -> str:
    listed = some_of([names[at] for at in np.flatnonzero(coarse).tolist()])
    return f"warning: the small values of {listed} lose digits beside far larger ones; look for outliers"


async def follow(follower: Follower, sample: Sample) -> None:
    parts = _parts(sample.analysis)
    own = list(filter(sample.holds, parts))
    if not sample.terms.rules.by_variables:
        vector, coarse = await asyncio.to_thread(_site_sums, sample, own)
        await follower.sum(vector, len(vector), of="the count, sums and products")
    else:
        shape = _shape(sample.terms, parts, sample.count)
        matrix, scales, coarse = await asyncio.to_thread(_centred, sample, own, shape.bits)
        if own:
            await follower.tell(scales, "each column's centre, scale, precision and total")
        await follower.product(shape, [matrix], of="the products of the columns")
    if coarse.any():
        follower.say(coarse_warning([part.name for part in own], coarse))


def _site_sums(sample: Sample, parts: list[Part]) -> tuple[Array, Array]:
    """Return the packed Gram matrix with a row of ones, which columns are in single precision, and the dropped rows."""
    if sample.count:
        group = Group.of(Matrix.of(sample.stacked(parts)), "the data")
        gram, coarse = integers.gram_on_the_grid([group], tuple(part.name for part in parts))
    else:
        gram = np.zeros((len(parts) + 1, len(parts) + 1), object)
        coarse = np.zeros(len(parts), bool)
    rest = np.array([*(int(sample.is_single(part)) for part in parts), sample.dropped], object)
    return np.concatenate([triangle.pack_band(gram), rest]), coarse


def _centred(sample: Sample, parts: list[Part], bits: int) -> tuple[Matrix | None, Array, Array]:
    if not parts:
        return None, np.empty(0), np.zeros(0, bool)
    rows = sample.stacked(parts)
    if bits <= integers.FLOAT_BITS:
        scales = integers.centre_in_place(rows, bits)
        matrix = Matrix.of(rows)
        coarse = np.zeros(len(parts), bool)  # fewer digits are what was asked for
    else:
        centring = integers.Centring.of(Group.of(Matrix.of(rows), "the data"), bits)
        scales = centring.scales()
        matrix = integers.stacked([centring])
        coarse = centring.coarse()
    scales["epsilon"] = _EPSILONS[[int(sample.is_single(part)) for part in parts]]
    numbers = np.concatenate([scales[name].astype(float) for name in _SCALE_FIELDS])
    return matrix, numbers, coarse


def _scales(numbers: Array) -> Array:
    """Return an owner's scales from the numbers that it sent."""
    fields = numbers.reshape(len(_SCALE_FIELDS), -1)
    if np.abs(fields[1:3]).max() > 2000 or np.abs(fields[3:]).max() > 2.0**53:
        raise ProtocolError("its centres and scales are out of range")
    scales = np.zeros(fields.shape[1], integers.SCALE)
    for name, values in zip(_SCALE_FIELDS, fields, strict=True):
        scales[name] = values
    integers.check_scales(scales)
    return scales


async def _exact_sums(leader: Leader, analysis: Analysis) -> tuple[Sums, int | None]:
    """Return the sums, and the number of dropped rows if the round tells it."""
    terms = leader.terms
    parts = _parts(analysis)
    dropped = None
    if terms.rules.by_variables:
        shape = _shape(terms, parts, leader.observations)
        heights = [(owner, rows) for owner, rows in zip(terms.owners, shape.left, strict=True) if rows]
        scales = [_scales(await leader.hear(owner, len(_SCALE_FIELDS) * rows, _scales)) for owner, rows in heights]
        gram = await leader.product(shape)
        sums = await asyncio.to_thread(integers.sums_by_variables, gram, np.concatenate(scales), leader.observations)
        stacking = [at for owner in terms.owners for at, part in enumerate(parts) if terms.holds(owner, part.variables)]
        sums = sums_of(sums, np.argsort(stacking))
        sums = replace(sums, epsilons=np.maximum(sums.epsilons, terms.rules.rtol or 0))
    else:
        packed = triangle.size(len(parts) + 1)
        vector = await leader.sum(packed + len(parts) + 1)
        dropped = vector[-1]
        if not (0 <= dropped < 2**53 and vector[packed - 1] < 2**53):
            raise Error(IMPOSSIBLE)
        epsilons = _EPSILONS[(vector[packed:-1] != 0).astype(int)]
        gram = triangle.unpack(vector[:packed], len(parts) + 1)
        del vector
        sums = await asyncio.to_thread(integers.sums_by_observations, gram, epsilons)
    if not await asyncio.to_thread(is_possible, sums):
        raise Error(IMPOSSIBLE)
    return sums, dropped


async def lead_summary(leader: Leader, analysis: Analysis) -> Summary:
    sums, _ = await _exact_sums(leader, analysis)
    return Summary(leader.terms.rules.name, [column.name for column in analysis.columns], sums)


async def lead_linear(leader: Leader, analysis: Analysis) -> Model:
    return await asyncio.to_thread(_linear_model, analysis, *await _exact_sums(leader, analysis))


def _less_offsets(sums: Sums, predictors: int) -> Sums:
    """Return the sums of the predictors and of the outcome minus the offsets, which follow it."""
    finest = int(sums.exponents[predictors:].min())
    mix = np.array([-(1 << exponent - finest) for exponent in sums.exponents[predictors:].tolist()], object)
    mix[0] = -mix[0]
    result = sums_of(sums, np.arange(predictors + 1))
    crossed = sums.products[:, predictors:] @ mix
    result.products[-1] = result.products[:, -1] = [*crossed[:predictors], crossed[predictors:] @ mix]
    result.totals[-1] = sums.totals[predictors:] @ mix
    result.exponents[-1] = finest
    return result


def _linear_model(analysis: Analysis, sums: Sums, dropped: int | None) -> Model:
    names = np.array([column.name for column in analysis.columns if column.parts], object)
    intercept = len(names) < len(analysis.columns)
    binary = is_binary(Summary("", ["y"], sums_of(sums, np.array([len(names)]))), "y")
    present = np.asarray(sums.products.diagonal()[: len(names)] != 0)
    notes = (*whitening.note_of_empty(list(names), present), *([BINARY_OUTCOME] if binary else []))
    sums = sums_of(_less_offsets(sums, len(names)), np.flatnonzero([*present, True]))
    terms = (*([analysis.columns[0].name] if intercept else []), *names[present])
    if not terms or sums.observations <= len(terms):
        raise NoResult("it has nothing to estimate, or no more rows than parameters")
    coef, stderr, deviance = _estimates(sums, intercept, list(names[present]))
    return Model(
        family="linear",
        formula=analysis.formula.text if analysis.formula else "",
        terms=terms,
        coef=coef,
        cov=_correlations(sums, intercept, terms) * np.outer(stderr, stderr),
        observations=sums.observations,
        dropped=dropped,
        deviance=deviance,
        rounds=1,
        notes=notes,
    )


def _estimates(sums: Sums, intercept: bool, names: list[str]) -> tuple[Array, Array, float]:
    """Return the coefficients, their standard errors, and the residual sum of squares."""
    count = sums.observations
    if not names:
        mean = to_floats(sums.totals, sums.exponents) / count
        squares = to_floats(count * sums.products[0] - sums.totals**2, 2 * sums.exponents) / count
        return mean, np.sqrt(squares / (count - 1) / count), float(squares[0])
    found = solve(replace(sums, predictors=len(names)), intercept)
    if len(found.entangled):
        with_constant = intercept and bool(np.isnan(found.intercept_stderr).any())
        raise whitening.dependent(
            ["Intercept", *names], np.array([with_constant, *np.isin(range(len(names)), found.entangled)], float)
        )
    first = slice(0 if intercept else 1, None)
    coef = np.concatenate([found.intercept, found.coef[:, 0]])[first]
    stderr = np.concatenate([found.intercept_stderr, found.stderr[:, 0]])[first]
    return coef, stderr, float(found.residual_sd[0] ** 2 * found.freedom)


def _correlations(sums: Sums, intercept: bool, terms: Sequence[str]) -> Array:
    """Return the correlations of the estimates, from the inverse of the exact Gram matrix of the design."""
    totals = sums.totals[:-1, None]
    gram = sums.products[:-1, :-1]
    if intercept:
        gram = np.block([[np.array([[sums.observations]], object), totals.T], [totals, gram]])
    # Correlations do not depend on units, so each column is scaled by a power of two to a norm near 1 on the grid.
    shifts = np.array([int(square).bit_length() // 2 for square in gram.diagonal()], object)
    gram = (gram << grid.FRACTION_BITS) >> (shifts[:, None] + shifts)
    basis = np.eye(len(terms))
    for passes in range(4):  # each pass resolves five more digits, which is enough for all that `solve` accepts
        values, vectors = np.linalg.eigh(grid.off_grid(grid.congruent(basis, gram) if passes else gram))
        basis = vectors.T @ basis / np.sqrt(np.maximum(values, 1e-10))[:, None]
        if values[0] > 1e-4:
            break
    unit = basis / np.linalg.norm(basis, axis=0)
    correlations = unit.T @ unit
    np.fill_diagonal(correlations, 1)
    return np.asarray(correlations)
