"""Means and centred sums of products, from one job on the shifted data."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from sdgmm._arrays.entries import working_dtype
from sdgmm._arrays.variables import Variables
from sdgmm._running.jobs import Keywords, on_progress, options_from, refuse_keywords, run
from sdgmm._statistics.finishing import deviations_of, lacks_observations, to_correlations
from sdgmm._statistics.groups import groups_of, scaled, with_ones
from sdgmm._statistics.shift import Shift
from sdgmm.common.arrays import Array
from sdgmm.common.errors import InputError
from sdgmm.master import schemes
from sdgmm.master.destination import Destination
from sdgmm.master.numbers import real
from sdgmm.master.options import Options
from sdgmm.master.plans.capacity import check_result
from sdgmm.master.report import Report

# By how much the correction can magnify the job's relative error (2 + 2√2), with room for its own rounding.
_MAGNIFICATION = 6
_LEAST_RTOL = 1e-14
_BAND_ENTRIES = 1 << 18


@dataclass(frozen=True)
class Moments:
    observations: int
    means: Array
    # Sums of products and sums of the shifted variables, with variable i in units of 2^exponents[i].
    products: Array
    sums: Array
    exponents: Array
    report: Report

    @property
    def squares(self) -> Array:
        """Each variable's sum of squares about its mean."""
        return np.asarray((self.products.diagonal() - self.sums * self.sums.conj() / self.observations).real)

    def _bands(self, out: Array) -> Iterator[tuple[slice, Array]]:
        """Yield the centred sums of products, a band of rows at a time."""
        step = max(1, _BAND_ENTRIES // len(out))
        for top in range(0, len(out), step):
            rows = slice(top, top + step)
            on_progress.get()("finishing", top, len(out))
            yield rows, self.products[rows] - np.outer(self.sums[rows], self.sums.conj()) / self.observations

    def covariance(self, ddof: int, out: Array | None = None) -> Array:
        out = np.empty_like(self.products, subok=False) if out is None else out
        if lacks_observations(self.observations, ddof):
            out.fill(np.nan)
            return out
        # The largest is on the diagonal, so an overflow shows before anything is written.
        with np.errstate(over="ignore"):
            if np.isinf(np.ldexp(self.squares / (self.observations - ddof), 2 * self.exponents)).any():
                raise real.overflow(self.products.dtype)
        for rows, band in self._bands(out):
            out[rows] = real.unscale(
                band / (self.observations - ddof), self.exponents[rows], self.exponents, band.dtype
            )
        return out

    def correlation(self, names: Any = None, out: Array | None = None) -> Array:
        out = np.empty_like(self.products, subok=False) if out is None else out
        deviations = deviations_of(self.squares, names)
        for rows, band in self._bands(out):
            out[rows] = to_correlations(band, deviations, rows)
        return out


def covariance_options(keywords: Keywords) -> Options:
    options = options_from(keywords)
    refuse_keywords(options, "a covariance", "modulus", "bound")
    if options.rtol is not None and options.rtol < _LEAST_RTOL:
        raise InputError(f"a covariance cannot be held to rtol={options.rtol:g}; the least is {_LEAST_RTOL:g}")
    return options


def moments(variables: Variables, keywords: Keywords, name: str = "m", transposed: bool = False) -> Moments:
    """Run one job, and return the variables' means and sums of products.

    `name` and `transposed` serve to say where an entry is not finite.
    """
    options = covariance_options(keywords)
    shape = (variables.count + 1, variables.count + 1)
    check_result(shape, np.dtype(np.float64), variables.observations, Destination(spill=True))
    groups = groups_of(variables.parts, name, transposed)
    dtype = working_dtype(variables.dtype) or np.dtype(np.float64)
    if rtol := options.rtol or (real.default_rtol(dtype) if schemes.is_exact(options.scheme) else None):
        options = replace(options, rtol=rtol / _MAGNIFICATION)
    shifts = [Shift(group) for group in groups]
    matrix = with_ones(groups, shifts, np.result_type(dtype, np.float64))
    gram, report = run((matrix,), options, keywords.get("cluster"), Destination(spill=True))

    s = matrix.columns
    exponents = np.concatenate([group.exponents for group in groups])
    sums = gram[-1, :-1].conj().copy()
    means = np.concatenate([shift.centre() for shift in shifts]) + scaled(sums[:, None] / s, exponents)[:, 0]
    report = replace(report, error_bound=report.error_bound * _MAGNIFICATION)
    return Moments(s, means, gram[:-1, :-1], sums, exponents, report)
