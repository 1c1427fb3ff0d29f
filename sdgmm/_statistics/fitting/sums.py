"""The exact Gram matrix of [X y 1], after each variable is rounded once, to 63 bits below its largest entry.

A job's own fixed point (`master/numbers/fixed_point.py`) returns a Gram matrix that is rounded to floats, and a fit
would magnify that error by the square of the condition number. Here only the data is rounded, and its sums are exact.
"""

from dataclasses import dataclass, replace
from math import sqrt

import numpy as np

from sdgmm._running.jobs import Keywords, options_from, refuse_keywords, run
from sdgmm._statistics.groups import Group, scaled, with_ones
from sdgmm.common.arrays import Array
from sdgmm.common.errors import InputError
from sdgmm.master import schemes
from sdgmm.master.options import Options
from sdgmm.master.report import Report

BITS = 63
# An entry that is rounded to fewer bits than this may be too coarse for the fit.
_COARSE = 2.0**33


@dataclass(frozen=True)
class Sums:
    """Exact sums over the observations, with variable i in units of 2^exponents[i]. The predictors come first."""

    predictors: int
    observations: int
    products: Array
    totals: Array
    exponents: Array
    # The machine epsilon of each variable's dtype, or 0 for integers.
    epsilons: Array
    # Whether small entries of the variable lost most of their digits to its large ones.
    coarse: Array


class Rounding:
    """A function that turns a group's entries into int64: their distance from `offsets`, in units of 2^exponent."""

    def __init__(self, group: Group) -> None:
        matrix = group.matrix
        kind = group.matrix.dtype.kind
        self.exact = kind == "i" or (kind != "f" and group.exponents.max() <= BITS)
        self.exponents = np.zeros_like(group.exponents) if self.exact else group.exponents - BITS
        self.offsets = np.zeros((matrix.rows, 1), object)
        self.epsilons = np.full(matrix.rows, np.finfo(matrix.dtype).eps if kind == "f" else 0, float)
        self.coarse = np.zeros(matrix.rows, bool)
        self._long = not self.exact and kind != "f"
        if self._long:  # integers beyond int64, whose spread may well fit it
            self.offsets = matrix.read(0, 1).astype(object)
            spreads = np.max([np.abs(b.astype(object) - self.offsets).max(axis=1) for _, b in matrix.blocks()], axis=0)
            self.exponents = np.array([max(0, spread.bit_length() - BITS) for spread in spreads])
            self.offsets >>= self.exponents[:, None].astype(object)
            self.exact = not self.exponents.any()

    def __call__(self, block: Array) -> Array:
        if self._long:
            shifts = self.exponents[:, None].astype(object)
            whole = block.astype(object) >> shifts
            self.coarse |= ((np.abs(whole) < _COARSE) & (whole << shifts != block)).any(axis=1)
            return np.asarray(np.clip(whole - self.offsets, -(2**BITS), 2**BITS - 1))
        if self.exact:
            return block
        values = scaled(block.astype(np.float64, copy=False), -self.exponents)
        rounded = np.rint(values)
        if (small := (np.abs(values) < _COARSE) & (block != 0)).any():
            self.coarse |= (small & ((rounded != values) | (rounded == 0))).any(axis=1)
        return np.asarray(rounded)


def sums_of(sums: Sums, at: Array) -> Sums:
    """Return the sums of the variables at these positions, in that order, all of them as predictors."""
    parts = sums.products[np.ix_(at, at)], sums.totals[at], sums.exponents[at], sums.epsilons[at], sums.coarse[at]
    return Sums(len(at), sums.observations, *parts)


def shifted_back(products: Array, totals: Array, offsets: Array, observations: int) -> tuple[Array, Array]:
    """Return the products and totals that the variables would have given with their offsets added."""
    if not offsets.any():
        return products, totals
    whole = totals + observations * offsets
    return products + np.outer(offsets, totals) + np.outer(whole, offsets), whole


def exact_options(keywords: Keywords) -> Options:
    """Return the options for an exact job on rounded variables, and refuse keywords that rule one out."""
    options = options_from(keywords)
    refuse_keywords(options, "least squares", "modulus", "bound")
    if not schemes.is_exact(options.scheme):
        raise InputError(f"least squares needs an exact Gram matrix, which {options.scheme} cannot give")
    return replace(options, bound=2**BITS)


def exact_sums(x: list[Group], y: list[Group], keywords: Keywords) -> tuple[Sums, Report]:
    roundings = [Rounding(group) for group in x + y]
    matrix = with_ones(x + y, roundings, np.int64)
    gram, report = run((matrix,), exact_options(keywords), keywords.get("cluster"))
    gram = gram.astype(object)
    s = matrix.columns
    offsets = np.concatenate([each.offsets[:, 0] for each in roundings])
    products, totals = shifted_back(gram[:-1, :-1], gram[:-1, -1], offsets, s)
    sums = Sums(
        predictors=sum(group.matrix.rows for group in x),
        observations=s,
        products=products,
        totals=totals,
        exponents=np.concatenate([each.exponents for each in roundings]).astype(np.int64),
        epsilons=np.concatenate([each.epsilons for each in roundings]),
        coarse=np.concatenate([each.coarse for each in roundings]),
    )
    exact = all(each.exact for each in roundings)
    return sums, replace(report, error_bound=0.0 if exact else 2.1 * sqrt(s) * 2.0**-BITS)
