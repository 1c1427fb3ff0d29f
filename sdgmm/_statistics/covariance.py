"""`cov` and `corrcoef`.

Each variable is shifted by the number of its own type that is nearest to its mean. No observation is nearer, so the
shifted sum of squares is at most twice the centred one, and correcting for the rest cannot cancel. A constant variable
becomes exactly zero.
"""

from dataclasses import dataclass, replace
from typing import Any, Unpack

import numpy as np

from sdgmm._arrays.frames import Frame
from sdgmm._arrays.inputs import working_dtype
from sdgmm._running.jobs import Keywords, deliver, options_from, refuse_keywords, run, some_of, warn
from sdgmm._statistics.variables import Group, groups_of, scaled, with_ones
from sdgmm.common.arrays import Array
from sdgmm.common.errors import InputError
from sdgmm.master.numbers import real
from sdgmm.master.options import whole_number
from sdgmm.master.report import Report

# By how much the correction can magnify the job's relative error (2 + 2√2), with room for its own rounding.
_MAGNIFICATION = 6
_LEAST_RTOL = 1e-14


class _Shift:
    """A group's distance from its approximate mean, in units of 2^exponent."""

    def __init__(self, group: Group) -> None:
        matrix, self._exponents = group.matrix, group.exponents
        # Doubles cannot hold 64-bit integers, so those are subtracted as integers.
        self._wide = matrix.dtype.kind in "iuO" and matrix.dtype.itemsize == 8
        first = matrix.read(0, 1)
        self._centre = first if self._wide else scaled(first, -self._exponents)
        offset = (
            np.sum([self(block).sum(axis=1, keepdims=True) for _, block in matrix.blocks()], axis=0) / matrix.columns
        )
        if self._wide:
            steps = np.frompyfunc(round, 1, 1)(scaled(offset, self._exponents))
            limits = (
                (None, None) if matrix.dtype == object else (np.iinfo(matrix.dtype).min, np.iinfo(matrix.dtype).max)
            )
            self._centre = np.clip(first.astype(object) + steps, *limits).astype(matrix.dtype)
        else:
            self._centre = self._centre + offset

    def __call__(self, block: Array) -> Array:
        if not self._wide:
            return np.asarray(scaled(block, -self._exponents) - self._centre)
        distance = np.maximum(block, self._centre) - np.minimum(block, self._centre)
        magnitude = (distance if block.dtype == object else distance.view(np.uint64)).astype(np.float64)
        return scaled(np.where(block < self._centre, -magnitude, magnitude), -self._exponents)

    def centre(self) -> Array:
        return (self._centre.astype(np.float64) if self._wide else scaled(self._centre, self._exponents))[:, 0]


@dataclass(frozen=True)
class Moments:
    observations: int
    means: Array
    # Centred sums of products, with variable i in units of 2^exponents[i].
    scatter: Array
    exponents: Array
    frame: Frame | None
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


def moments(m: Any, rowvar: bool, keywords: Keywords) -> Moments:
    options = options_from(keywords)
    if np.ndim(rowvar):
        raise InputError("the second argument is rowvar; for the covariance of x and y, pass np.vstack([x, y])")
    refuse_keywords(options, "a covariance", "modulus", "bound")
    if options.rtol is not None and options.rtol < _LEAST_RTOL:
        raise InputError(f"a covariance cannot be held to rtol={options.rtol:g}; the least is {_LEAST_RTOL:g}")
    groups, frame = groups_of(m, "m", in_rows=rowvar)
    dtype = working_dtype(*(group.matrix.dtype for group in groups)) or np.dtype(np.float64)
    if rtol := options.rtol or (None if options.scheme in ("analog", "adgmm") else real.default_rtol(dtype)):
        options = replace(options, rtol=rtol / _MAGNIFICATION)
    shifts = [_Shift(group) for group in groups]
    matrix = with_ones(groups, shifts, np.result_type(dtype, np.float64))
    gram, report = run((matrix,), options, keywords.get("cluster"))

    s, exponents = matrix.columns, np.concatenate([group.exponents for group in groups])
    sums = gram[:-1, -1]
    means = np.concatenate([shift.centre() for shift in shifts]) + scaled(sums[:, None] / s, exponents)[:, 0]
    scatter = gram[:-1, :-1] - np.outer(sums, sums.conj()) / s
    return Moments(
        s, means, scatter, exponents, frame, replace(report, error_bound=report.error_bound * _MAGNIFICATION)
    )


def cov(m: Any, rowvar: bool = True, ddof: int = 1, **keywords: Unpack[Keywords]) -> Any:
    """The covariance matrix, as `numpy.cov` gives it but always two-dimensional. The keywords are those of `gram`.

    Variables are rows unless `rowvar` is False. A data frame's are its columns, and the result keeps their labels.
    However large the means, |Ĉᵢⱼ − Cᵢⱼ| ≤ rtol·√(CᵢᵢCⱼⱼ).

    >>> cov([[1e15 + 1, 1e15 + 2, 1e15 + 3], [0.1, 0.1, 0.1]])
    array([[1., 0.],
           [0., 0.]])
    """
    ddof = whole_number("ddof", ddof, 0)
    found = moments(m, rowvar, keywords)
    matrix = found.covariance(ddof)
    return deliver(found.frame.labelled(matrix) if found.frame else matrix, found.report, keywords)


def corrcoef(m: Any, rowvar: bool = True, **keywords: Unpack[Keywords]) -> Any:
    """Pearson's correlations, with the arguments of `cov`. Those of a constant variable are NaN, with a warning.

    >>> corrcoef([[1, 2, 3], [6, 4, 2]]).round(12)
    array([[ 1., -1.],
           [-1.,  1.]])
    """
    found = moments(m, rowvar, keywords)
    matrix = found.correlation(found.frame.labels if found.frame else None)
    return deliver(found.frame.labelled(matrix) if found.frame else matrix, found.report, keywords)
