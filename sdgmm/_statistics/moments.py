"""Means and centred sums of products, from one job on the shifted data."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from sdgmm._arrays.entries import working_dtype
from sdgmm._arrays.notices import some_of, warn
from sdgmm._arrays.variables import Variables
from sdgmm._running.jobs import Keywords, options_from, refuse_keywords, run
from sdgmm._statistics.groups import groups_of, scaled, with_ones
from sdgmm._statistics.shift import Shift
from sdgmm.common.arrays import Array
from sdgmm.common.errors import InputError
from sdgmm.master.numbers import real
from sdgmm.master.options import Options
from sdgmm.master.report import Report

# By how much the correction can magnify the job's relative error (2 + 2√2), with room for its own rounding.
_MAGNIFICATION = 6
_LEAST_RTOL = 1e-14


@dataclass(frozen=True)
class Moments:
    observations: int
    means: Array
    # Centred sums of products, with variable i in units of 2^exponents[i].
    scatter: Array
    exponents: Array
    report: Report

    def covariance(self, ddof: int) -> Array:
        if self.observations <= ddof:
            warn(f"a covariance with ddof={ddof} needs {ddof + 1} observations, but has {self.observations}; it is NaN")
            return np.full_like(self.scatter, np.nan)
        return real.unscale(
            self.scatter / (self.observations - ddof), self.exponents, self.exponents, self.scatter.dtype
        )

    def correlation(self, names: Any = None) -> Array:
        deviations = np.sqrt(self.scatter.diagonal().real)
        if len(constant := np.flatnonzero(deviations == 0)):
            listed = some_of([at if names is None else names[at] for at in constant.tolist()])
            warn(f"a constant variable has no correlation, so it is NaN for: {listed}")
            deviations[constant] = np.nan
        with np.errstate(invalid="ignore"):
            matrix = self.scatter / np.outer(deviations, deviations)
            matrix /= np.maximum(1, np.abs(matrix))
        np.fill_diagonal(matrix, np.where(np.isnan(deviations), np.nan, 1))
        return np.asarray(matrix)


def covariance_options(keywords: Keywords) -> Options:
    options = options_from(keywords)
    refuse_keywords(options, "a covariance", "modulus", "bound")
    if options.rtol is not None and options.rtol < _LEAST_RTOL:
        raise InputError(f"a covariance cannot be held to rtol={options.rtol:g}; the least is {_LEAST_RTOL:g}")
    return options


def moments(variables: Variables, keywords: Keywords, name: str = "m", transposed: bool = False) -> Moments:
    """`name` and `transposed` are for saying where an entry is not finite."""
    options, groups = covariance_options(keywords), groups_of(variables.parts, name, transposed)
    dtype = working_dtype(variables.dtype) or np.dtype(np.float64)
    if rtol := options.rtol or (None if options.scheme in ("analog", "adgmm") else real.default_rtol(dtype)):
        options = replace(options, rtol=rtol / _MAGNIFICATION)
    shifts = [Shift(group) for group in groups]
    matrix = with_ones(groups, shifts, np.result_type(dtype, np.float64))
    gram, report = run((matrix,), options, keywords.get("cluster"))

    s, exponents = matrix.columns, np.concatenate([group.exponents for group in groups])
    sums = gram[:-1, -1]
    means = np.concatenate([shift.centre() for shift in shifts]) + scaled(sums[:, None] / s, exponents)[:, 0]
    scatter = gram[:-1, :-1] - np.outer(sums, sums.conj()) / s
    return Moments(s, means, scatter, exponents, replace(report, error_bound=report.error_bound * _MAGNIFICATION))
