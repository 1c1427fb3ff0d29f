"""`lstsq`."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Unpack

import numpy as np

from sdgmm._arrays.frames import Frame
from sdgmm._running.jobs import Keywords, deliver, some_of, warn
from sdgmm._statistics.least_squares import Solution, exact_sums, solve
from sdgmm._statistics.variables import groups_of
from sdgmm.common.arrays import Array
from sdgmm.common.naming import public


@public
@dataclass(frozen=True)
class Fit:
    """With several targets, every field but `rank` has one more axis, the last, that runs over them."""

    coef: Any
    intercept: Any
    """0 if none was fitted."""
    stderr: Any
    """Of `coef`. NaN for a coefficient that the data does not determine."""
    intercept_stderr: Any
    residual_sd: Any
    r_squared: Any
    """Uncentred if there is no intercept."""
    rank: int
    """Of the predictors, centred if there is an intercept. The intercept is not counted."""


def lstsq(x: Any, y: Any, intercept: bool = False, **keywords: Unpack[Keywords]) -> Any:
    """Least squares, with observations in rows. `y` may have several columns. The keywords are those of `gram`.

    If the predictors are linearly dependent, it warns and returns the coefficients of least norm.

    >>> fit = lstsq([[1], [2], [3]], [3, 5, 7], intercept=True)
    >>> fit.coef, fit.intercept, fit.r_squared
    (array([2.]), 1.0, 1.0)
    """
    (predictors, frame), (targets, target_frame) = groups_of(x, "x", in_rows=False), groups_of(y, "y", in_rows=False)
    sums = exact_sums(predictors, targets, keywords)
    solution = solve(sums, bool(intercept))
    warn_of_dependence(solution, list(frame.labels) if frame else range(sums.predictors))
    fit = shaped(solution, np.ndim(y) == 1 if target_frame is None else False, frame, target_frame)
    return deliver(fit, sums.report, keywords)


def warn_of_dependence(solution: Solution, names: Sequence[Any]) -> None:
    if len(solution.entangled):
        listed = some_of([names[at] for at in solution.entangled.tolist()])
        warn(
            f"the {len(names)} predictors have rank {solution.rank}: the data does not determine the coefficients of "
            f"{listed}, so this is the minimum-norm fit"
        )


def shaped(solution: Solution, single: bool, frame: Frame | None = None, targets: Frame | None = None) -> Fit:
    def by_predictor(values: Array) -> Any:
        values = values[:, 0] if single else values
        return frame.indexed(values, targets) if frame else values

    def by_target(values: Array) -> Any:
        return float(values[0]) if single else targets.indexed(values, None) if targets else values

    return Fit(
        coef=by_predictor(solution.coef),
        intercept=by_target(solution.intercept),
        stderr=by_predictor(solution.stderr),
        intercept_stderr=by_target(solution.intercept_stderr),
        residual_sd=by_target(solution.residual_sd),
        r_squared=by_target(solution.r_squared),
        rank=solution.rank,
    )
