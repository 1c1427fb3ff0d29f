"""An owner's numbers as integers, in a way that shows nothing that the result does not.

Split by variables, an owner centres and scales each of its own. Both follow from the variable's mean and norm, and
never from its largest entry. Split by observations, no site is asked for its scale, so all sums go on one fixed, wide
grid.
"""

from dataclasses import dataclass, replace
from fractions import Fraction
from itertools import combinations_with_replacement
from typing import Self

import numpy as np

from sdgmm._statistics.fitting.sums import BITS, Rounding, Sums, shifted_back
from sdgmm._statistics.groups import Group, scaled, with_ones
from sdgmm._statistics.shift import Shift
from sdgmm.common.algebra import triangle
from sdgmm.common.arrays import Array
from sdgmm.common.errors import InputError, ProtocolError
from sdgmm.master.matrix import Matrix

# Entries below 2¹⁰⁰ on a grid of 2⁻¹⁴⁰, squared and summed over 2³⁷ observations, stay below half of 2⁵²¹ − 1.
GRID = -140
_LARGEST = 100

# What the analyst is told of a variable.
SCALE = np.dtype([("centre", "<f8"), ("exponent", "<i4"), ("epsilon", "<f4"), ("high", "<i8"), ("low", "<i8")])
# All that a site of a format 1 study tells the analyst of a variable.
EPSILON = np.dtype("<f4")
# Up to so many bits, a difference of floats is exact enough, and the total of a billion rows fits int64.
FLOAT_BITS = 45
_LIMB = 21
_DEPTH = 1024


def _terms(block: Array, exponents: Array, centres: Array) -> list[Array]:
    """Return floats that add up to block · 2^−exponent − centre, exactly unless the integers have over 106 bits."""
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
    def of(cls, group: Group, bits: int) -> Self:
        """Scale each centred variable to a norm below 2^bits."""
        matrix = group.matrix
        shift = Shift(group)
        squares = np.sum([np.einsum("ij,ij->i", *[shift(block)] * 2) for _, block in matrix.blocks()], axis=0)
        # The mean is rounded to a quarter of the deviation, which also drops the traces of how it was added up.
        means, steps = np.ldexp(shift.centre(), -group.exponents), np.frexp(np.sqrt(squares / matrix.columns))[1] - 3
        centres = np.where(squares > 0, np.ldexp(np.rint(np.ldexp(means, -steps)), steps), means)[:, None]
        distances = (sum(_terms(block, group.exponents, centres)) for _, block in matrix.blocks())
        norms = np.sqrt(np.sum([np.einsum("ij,ij->i", each, each) for each in distances], axis=0))
        return cls(group, centres, np.frexp(norms * (1 + 2.0**-20))[1] - bits)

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
        """Return which variables have outliers so large that their usual entries keep few digits."""
        sample = self.group.matrix.read(0, min(1000, self.group.matrix.columns)).astype(np.float64)
        gaps = np.diff(np.sort(scaled(sample, -self.group.exponents)), axis=1)
        usual = np.array([np.median(row[row > 0]) if row.any() else np.inf for row in gaps])
        return np.asarray(usual < np.ldexp(1.0, self.exponents + 20))


def stacked(centrings: list[Centring]) -> Matrix:
    def read(start: int, stop: int) -> Array:
        return np.vstack([centring.read(start, stop) for centring in centrings])

    rows = sum(centring.group.matrix.rows for centring in centrings)
    return Matrix(rows, centrings[0].group.matrix.columns, np.dtype(np.int64), read)


def centre_in_place(rows: Array, bits: int) -> Array:
    """Do to float64 rows what `Centring` does, and return their scales. This is faster, and right up to FLOAT_BITS."""
    count = rows.shape[1]
    scales = np.zeros(len(rows), SCALE)
    for row, scale in zip(rows, scales, strict=True):
        distances = row - row[0]
        shift = distances.mean()
        distances -= shift
        squares = distances @ distances
        step = np.frexp(np.sqrt(squares / count))[1] - 3
        centre = np.ldexp(np.rint(np.ldexp(row[0] + shift, -step)), step) if squares else row[0]
        row -= centre
        # A constant has no norm, and its unit must hold its centre exactly.
        exponent = np.frexp(np.sqrt(row @ row) * (1 + 2.0**-20))[1] - bits if squares else np.frexp(centre)[1] - 53
        row *= np.ldexp(1.0, -exponent)
        total = int(np.rint(row, out=row).sum(dtype=np.int64))
        scale["centre"] = centre
        scale["exponent"] = exponent
        scale["high"], scale["low"] = divmod(total, 2**32)
    return scales


def check_scales(scales: Array) -> Array:
    """Check the scales that an owner sent, and return each centre in its variable's units."""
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
    """Return the packed upper triangle of an int64 matrix's Gram matrix, in Python integers, by way of BLAS.

    Limbs of at most 2²¹ give 1,024 products below 2⁵³, and int64 holds 256 such sums three times over.
    """
    rows = matrix.rows
    mask = (1 << _LIMB) - 1
    total = np.zeros(triangle.size(rows), object)
    for first in range(0, matrix.columns, 256 * _DEPTH):
        digits = np.zeros((5, rows, rows), np.int64)
        for start in range(first, min(first + 256 * _DEPTH, matrix.columns), _DEPTH):
            block = matrix.read(start, min(start + _DEPTH, matrix.columns))
            limbs = [each.astype(np.float64) for each in (block & mask, block >> _LIMB & mask, block >> 2 * _LIMB)]
            for i, j in combinations_with_replacement(range(3), 2):
                products = (limbs[i] @ limbs[j].T).astype(np.int64)
                digits[i + j] += products if i == j else products + products.T
        for place, digit in enumerate(digits):
            total += triangle.pack_band(digit).astype(object) << _LIMB * place
    return total


def beyond_the_grid(name: str) -> InputError:
    return InputError(
        f"the largest value of {name!r} must lie between 1e-23 and 1e30 in magnitude; change its unit at every site"
    )


def fits_the_grid(exponents: Array) -> Array:
    """Return which variables the grid holds, given the powers of two that their largest entries are below."""
    return np.asarray((exponents <= _LARGEST) & (exponents - BITS >= GRID))


def gram_on_the_grid(groups: list[Group], names: tuple[str, ...]) -> tuple[Array, Array]:
    """Return the exact Gram matrix of a site's variables and a row of ones, and which were rounded coarsely."""
    roundings, peaks = [Rounding(group) for group in groups], np.concatenate([group.exponents for group in groups])
    exponents = np.concatenate([rounding.exponents for rounding in roundings])
    if len(beyond := np.flatnonzero((peaks > _LARGEST) | (exponents < GRID))):
        raise beyond_the_grid(names[beyond[0]])
    gram = triangle.unpack(_exact_gram(with_ones(groups, roundings, np.int64)), len(exponents) + 1)
    offsets = np.concatenate([*(rounding.offsets[:, 0] for rounding in roundings), [0]])
    gram = shifted_back(gram, gram[-1], offsets, gram[-1, -1])[0]
    shifts = np.append(exponents - GRID, 0).astype(object)
    return _shifted(gram, shifts, np.left_shift), np.concatenate([rounding.coarse for rounding in roundings])


def _shifted(gram: Array, shifts: Array, shift: np.ufunc) -> Array:
    """Shift entry i, j of a symmetric matrix by shifts[i] + shifts[j], in place. Both halves share their integers."""
    for at in range(len(gram)):
        gram[at, at:] = gram[at:, at] = shift(gram[at, at:], shifts[at] + shifts[at:])
    return gram


def site_epsilons(groups: list[Group]) -> Array:
    """Integers count as float64, since whether a file's numbers are all whole depends on the data."""
    kinds = [group.matrix.dtype if group.matrix.dtype.kind == "f" else float for group in groups]
    return np.repeat([np.finfo(kind).eps for kind in kinds], [group.matrix.rows for group in groups]).astype(EPSILON)


def sums_by_observations(gram: Array, epsilons: Array) -> Sums:
    """Return the sums on the coarsest grid that holds them, which keeps the integers short. `gram` is used up."""
    t, products, totals = len(gram) - 1, gram[:-1, :-1], gram[-1, :-1]

    def twos(values: Array) -> int:
        return min(((value & -value).bit_length() - 1 for value in values.tolist() if value), default=0)

    shifts = np.array([min(twos(totals[at, None]), twos(products[at]) // 2, -GRID) for at in range(t)], object)
    exponents = (shifts + GRID).astype(np.int64)
    products = _shifted(products, shifts, np.right_shift)
    return Sums(t, int(gram[-1, -1]), products, totals >> shifts, exponents, epsilons.astype(float), np.zeros(t, bool))
