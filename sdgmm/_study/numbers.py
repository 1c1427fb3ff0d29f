"""An owner's numbers as integers, in a way that shows nothing that the result does not.

Split by variables, an owner centres and scales each of its own. Both follow from the variable's mean and norm, and
never from its largest entry. Split by observations, no site's scale may show, so all sums go on one fixed, wide grid.
"""

from dataclasses import dataclass, replace
from fractions import Fraction
from typing import Self

import numpy as np

from sdgmm._statistics.fitting.sums import Rounding, Sums, shifted_back
from sdgmm._statistics.groups import Group, scaled, with_ones
from sdgmm._statistics.shift import Shift
from sdgmm.common.arrays import Array
from sdgmm.common.errors import InputError, ProtocolError
from sdgmm.master.matrix import Matrix

# A centred variable is scaled to a norm below 2 to this power.
NORM_BITS = 61

# Entries below 2¹⁰⁰ on a grid of 2⁻¹⁴⁰, squared and summed over 2³⁷ observations, stay below half of this prime.
WIDE_PRIME = 2**521 - 1
_GRID, _LARGEST = -140, 100

# What the analyst is told of a variable.
SCALE = np.dtype([("centre", "<f8"), ("exponent", "<i4"), ("epsilon", "<f4"), ("high", "<i8"), ("low", "<i8")])
# And all that it is told of one by a site.
EPSILON = np.dtype("<f4")
_LIMB, _DEPTH = 21, 1024


def _terms(block: Array, exponents: Array, centres: Array) -> list[Array]:
    """Floats that add up to block · 2^−exponent − centre, exactly unless the integers have over 106 bits."""
    floats = block.astype(np.float64, copy=False)
    values = scaled(floats, -exponents)
    difference = values - centres
    back = difference - values
    terms = [difference, (values - (difference - back)) - (centres + back)]  # Knuth's two-sum
    if block.dtype.kind != "f" and block.dtype.itemsize == 8 and exponents.max() > 53:
        terms.append(scaled((block.astype(object) - np.frompyfunc(int, 1, 1)(floats)).astype(np.float64), -exponents))
    return terms


@dataclass(frozen=True)
class Centring:
    """A group less its centres, as int64. Inside, it is in units of its largest entries, so that nothing overflows."""

    group: Group
    centres: Array
    # Of the unit of the integers, in those units.
    exponents: Array

    @classmethod
    def of(cls, group: Group) -> Self:
        matrix, shift = group.matrix, Shift(group)
        squares = np.sum([np.einsum("ij,ij->i", *[shift(block)] * 2) for _, block in matrix.blocks()], axis=0)
        # The mean is rounded to a quarter of the deviation, which also drops the traces of how it was added up.
        means, steps = np.ldexp(shift.centre(), -group.exponents), np.frexp(np.sqrt(squares / matrix.columns))[1] - 3
        centres = np.where(squares > 0, np.ldexp(np.rint(np.ldexp(means, -steps)), steps), means)[:, None]
        distances = (sum(_terms(block, group.exponents, centres)) for _, block in matrix.blocks())
        norms = np.sqrt(np.sum([np.einsum("ij,ij->i", each, each) for each in distances], axis=0))
        return cls(group, centres, np.frexp(norms * (1 + 2.0**-20))[1] - NORM_BITS)

    def read(self, start: int, stop: int) -> Array:
        first, *rest = _terms(self.group.matrix.read(start, stop), self.group.exponents, self.centres)
        factors = np.ldexp(1.0, -self.exponents[:, None])
        integers = np.rint(first * factors).astype(np.int64)
        for term in rest:
            integers += np.rint(term * factors).astype(np.int64)
        return np.asarray(integers)

    def scales(self) -> Array:
        matrix, scales = replace(self.group.matrix, read=self.read), np.zeros(self.group.matrix.rows, SCALE)
        totals = np.zeros(matrix.rows, object)
        for _, block in matrix.blocks():
            totals += ((block >> 32).sum(axis=1).astype(object) << 32) + (block & 2**32 - 1).sum(axis=1).astype(object)
        scales["high"], scales["low"] = totals >> 32, totals & 2**32 - 1
        scales["centre"] = np.ldexp(self.centres[:, 0], self.group.exponents)
        scales["exponent"] = self.exponents + self.group.exponents
        scales["epsilon"] = np.finfo(matrix.dtype).eps if matrix.dtype.kind == "f" else 0
        return scales

    def coarse(self) -> Array:
        """Which variables have outliers so large that their usual entries keep few digits."""
        sample = self.group.matrix.read(0, min(1000, self.group.matrix.columns)).astype(np.float64)
        gaps = np.diff(np.sort(scaled(sample, -self.group.exponents)), axis=1)
        usual = np.array([np.median(row[row > 0]) if row.any() else np.inf for row in gaps])
        return np.asarray(usual < np.ldexp(1.0, self.exponents + 20))


def stacked(centrings: list[Centring]) -> Matrix:
    def read(start: int, stop: int) -> Array:
        return np.vstack([centring.read(start, stop) for centring in centrings])

    rows = sum(centring.group.matrix.rows for centring in centrings)
    return Matrix(rows, centrings[0].group.matrix.columns, np.dtype(np.int64), read)


def check_scales(scales: Array) -> Array:
    """A peer's. Returns each centre in its variable's units."""
    sane = np.isfinite(scales["centre"]) & (np.abs(scales["exponent"].astype(int)) < 1300)
    if not (sane & (scales["epsilon"] >= 0) & (scales["epsilon"] < 1)).all():
        raise ProtocolError("its centres and scales are out of range")
    pairs = zip(scales["centre"].tolist(), scales["exponent"].tolist(), strict=True)
    return np.array([round(Fraction(centre) / Fraction(2) ** exponent) for centre, exponent in pairs], object)


def sums_by_variables(gram: Array, scales: Array, observations: int) -> Sums:
    totals = (scales["high"].astype(object) << 32) + scales["low"].astype(object)
    products, totals = shifted_back(gram, totals, check_scales(scales), observations)
    exponents, epsilons = scales["exponent"].astype(np.int64), scales["epsilon"].astype(float)
    return Sums(len(gram), observations, products, totals, exponents, epsilons, np.zeros(len(gram), bool))


def _exact_gram(matrix: Matrix) -> Array:
    """Of int64, through BLAS. Limbs of at most 2²¹ give 1,024 products below 2⁵³, and int64 holds 1,024 such sums."""
    rows, total = matrix.rows, np.zeros((3 * matrix.rows, 3 * matrix.rows), object)
    for first in range(0, matrix.columns, _DEPTH * _DEPTH):
        part = np.zeros(total.shape, np.int64)
        for start in range(first, min(first + _DEPTH * _DEPTH, matrix.columns), _DEPTH):
            block, mask = matrix.read(start, min(start + _DEPTH, matrix.columns)), (1 << _LIMB) - 1
            limbs = np.vstack([block & mask, block >> _LIMB & mask, block >> 2 * _LIMB]).astype(np.float64)
            part += (limbs @ limbs.T).astype(np.int64)
        total += part.astype(object)
    blocks = total.reshape(3, rows, 3, rows)
    return np.asarray(sum(blocks[i, :, j] << _LIMB * (i + j) for i in range(3) for j in range(3)))


def gram_on_the_grid(groups: list[Group], names: tuple[str, ...]) -> tuple[Array, Array]:
    """The exact Gram matrix of a site's variables and a row of ones, and which variables were rounded coarsely."""
    roundings, peaks = [Rounding(group) for group in groups], np.concatenate([group.exponents for group in groups])
    exponents = np.concatenate([rounding.exponents for rounding in roundings])
    if len(beyond := np.flatnonzero((peaks > _LARGEST) | (exponents < _GRID))):
        raise InputError(
            f"the largest value of {names[beyond[0]]!r} must lie between 1e-23 and 1e30 in magnitude; change its unit "
            "at every site"
        )
    gram = _exact_gram(with_ones(groups, roundings, np.int64))
    offsets = np.concatenate([*(rounding.offsets[:, 0] for rounding in roundings), [0]])
    gram = shifted_back(gram, gram[-1], offsets, gram[-1, -1])[0]
    shifts = np.append(exponents - _GRID, 0).astype(object)
    return gram << shifts[:, None] + shifts, np.concatenate([rounding.coarse for rounding in roundings])


def site_epsilons(groups: list[Group]) -> Array:
    """Integers count as float64, since whether a file's numbers are all whole depends on the data."""
    kinds = [group.matrix.dtype if group.matrix.dtype.kind == "f" else float for group in groups]
    return np.repeat([np.finfo(kind).eps for kind in kinds], [group.matrix.rows for group in groups]).astype(EPSILON)


def sums_by_observations(gram: Array, epsilons: Array) -> Sums:
    """On the coarsest grid that holds them, which keeps the integers short."""
    t, products, totals = len(gram) - 1, gram[:-1, :-1], gram[-1, :-1]

    def twos(values: Array) -> int:
        return min(((value & -value).bit_length() - 1 for value in values.tolist() if value), default=0)

    shifts = np.array([min(twos(totals[at, None]), twos(products[at]) // 2, -_GRID) for at in range(t)], object)
    exponents = (shifts + _GRID).astype(np.int64)
    products, totals = products >> shifts[:, None] + shifts, totals >> shifts
    return Sums(t, int(gram[-1, -1]), products, totals, exponents, epsilons.astype(float), np.zeros(t, bool))
