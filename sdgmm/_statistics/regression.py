"""Least squares: `lstsq`, and the `Fit` that it returns."""

import sys
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, Literal, Unpack, overload

import numpy as np

from sdgmm._arrays.data import Data
from sdgmm._arrays.notices import some_of, warn
from sdgmm._arrays.variables import Variables
from sdgmm._running.deadline import time_limit
from sdgmm._running.jobs import JobKeywords, Keywords, data_from, deliver
from sdgmm._running.progress import showing_if
from sdgmm._statistics.fitting import printing
from sdgmm._statistics.fitting.least_squares import Solution, solve
from sdgmm._statistics.fitting.significance import f_test, t_quantile
from sdgmm._statistics.fitting.sums import exact_options, exact_sums
from sdgmm._statistics.fitting.wide import exact_kernel, solve_wide
from sdgmm._statistics.groups import groups_of, variables_of
from sdgmm.common.arrays import Array
from sdgmm.common.errors import InputError
from sdgmm.common.naming import public
from sdgmm.master.report import Report

# With no more predictors than this, their own matrix is small whatever the shape.
_NARROW = 64

# A solver takes whether there is an intercept, and a ridge penalty.
Solver = Callable[[bool, float], Solution]


@public
@dataclass(frozen=True)
class Fit:
    """A least-squares fit, which prints as the table of `sdgmm regress`.

    With several targets, every field before `rank` has one more axis, the last, that runs over them.
    """

    coef: Any
    """The coefficient of each predictor: an array, or with pandas input a labelled series or frame."""
    intercept: Any
    """The constant term, or 0 if none was fitted."""
    stderr: Any
    """The standard errors of `coef`. One is NaN if the data does not determine its coefficient."""
    intercept_stderr: Any
    """The standard error of `intercept`."""
    residual_sd: Any
    """The estimated standard deviation of the residuals."""
    r_squared: Any
    """The explained share of the variance. It is uncentred if the model has no constant of any kind."""
    rank: int
    """The rank of the predictors, which are centred if there is an intercept. The intercept is not counted."""
    degrees_of_freedom: int | None = None
    """The residuals' degrees of freedom. It is None only in a fit that version 0.1.0 stored."""
    # What only the printed table needs. A fit that an earlier version stored has neither.
    _observations: int | None = field(default=None, repr=False, compare=False)
    _centred: bool = field(default=True, repr=False, compare=False)

    def __str__(self) -> str:
        if self._observations is None:
            return repr(self)
        coef = np.asarray(self.coef)
        names = _names(getattr(self.coef, "index", None), "x", len(coef))
        if coef.ndim == 1:
            return table_of(self, names)
        targets = _names(getattr(self.coef, "columns", None), "y", coef.shape[1])
        return "\n\n".join(
            f"Target: {printing.printable(target)}\n{table_of(self._of_target(at), names)}"
            for at, target in enumerate(targets)
        )

    def _of_target(self, at: int) -> "Fit":
        by_target = ("coef", "intercept", "stderr", "intercept_stderr", "residual_sd", "r_squared")
        columns: dict[str, Any] = {name: np.asarray(getattr(self, name))[..., at] for name in by_target}
        return replace(self, **columns)

    @property
    def p_values(self) -> Any:
        """The p-value of each coefficient in `coef`, from a two-sided t-test against zero."""
        return self._p_values(self.coef, self.stderr)

    @property
    def intercept_p_value(self) -> Any:
        """The intercept's p-value, from a two-sided t-test against zero. It is NaN if no intercept was fitted."""
        return self._p_values(self.intercept, self.intercept_stderr)

    def conf_int(self, level: float = 0.95) -> Any:
        """Return a row for each coefficient, with the lower and the upper end of its confidence interval at `level`."""
        if not 0 < level < 1:
            raise InputError(f"level must lie between 0 and 1, such as 0.95, not {level!r}")
        margin = t_quantile(level, self._freedom()) * np.asarray(self.stderr)
        ends = np.stack([np.asarray(self.coef) - margin, np.asarray(self.coef) + margin], axis=1)
        if ends.ndim == 2 and hasattr(self.coef, "index"):
            return sys.modules["pandas"].DataFrame(ends, index=self.coef.index)
        return ends

    def _freedom(self) -> int:
        if self.degrees_of_freedom is None:
            raise InputError("this fit was stored without its degrees of freedom; fit it again")
        return self.degrees_of_freedom

    def _p_values(self, estimates: Any, errors: Any) -> Any:
        with np.errstate(all="ignore"):
            squares = (np.asarray(estimates) / np.asarray(errors)) ** 2
        found = np.reshape([f_test(square, 1, self._freedom()) for square in np.ravel(squares)], squares.shape)
        return estimates * 0 + found if found.ndim else float(found)  # with the labels of the estimates


def _names(labels: Any, array: str, count: int) -> list[str]:
    """Return pandas' labels as text or, where there are none, the columns of the array as NumPy writes them."""
    return (
        [str(label) for label in labels] if hasattr(labels, "__len__") else [f"{array}[:, {at}]" for at in range(count)]
    )


def estimates_of(fit: Fit, predictors: Sequence[str], intercept: str) -> tuple[list[str], Array]:
    """Return the names of one target's coefficients, and for each its estimate, standard error, t and p-value.

    If an intercept was fitted, it comes first under the given name.
    """
    has_intercept = fit._observations == fit._freedom() + fit.rank + 1
    first = slice(0 if has_intercept else 1, None)
    estimates = np.append(fit.intercept, fit.coef)[first]
    errors = np.append(fit.intercept_stderr, fit.stderr)[first]
    with np.errstate(all="ignore"):
        matrix = np.column_stack([estimates, errors, estimates / errors, fit._p_values(estimates, errors)])
    return [intercept, *predictors][first], matrix


def table_of(fit: Fit, predictors: Sequence[str], intercept: str = "intercept") -> str:
    """Return one target's coefficients and goodness of fit, laid out as R prints them."""
    names, matrix = estimates_of(fit, predictors, intercept)
    rows = [printing.estimate_cells(name, b, error, p) for name, (b, error, _, p) in zip(names, matrix, strict=True)]
    goodness = printing.goodness_of_fit(
        float(fit.residual_sd), float(fit.r_squared), fit._freedom(), fit._observations or 0, fit._centred
    )
    return f"{printing.aligned(printing.estimate_header('t'), rows)}\n\n{goodness}"


@overload
def lstsq(
    x: object,
    y: object,
    intercept: bool = False,
    *,
    return_report: Literal[False] = False,
    **keywords: Unpack[JobKeywords],
) -> Fit: ...
@overload
def lstsq(
    x: object, y: object, intercept: bool = False, *, return_report: Literal[True], **keywords: Unpack[JobKeywords]
) -> tuple[Fit, Report]: ...
@overload
def lstsq(
    x: object, y: object, intercept: bool = False, *, return_report: bool, **keywords: Unpack[JobKeywords]
) -> Fit | tuple[Fit, Report]: ...
def lstsq(x: Any, y: Any, intercept: bool = False, **keywords: Unpack[Keywords]) -> Any:
    """Return the least-squares fit of `y` to `x`.

    If the predictors are linearly dependent, it warns and returns the coefficients of least norm.

    Args:
        x: The predictors, with a row for each observation.
        y: The target, or a column for each of several. If `x` and `y` have pandas' labels, their rows are paired by
            label.
        intercept: Whether to fit a constant too.
        **keywords: The keyword arguments of `gram`, except `modulus` and `bound`. The scheme must be an exact one.

    Examples:
        >>> fit = lstsq([[1], [2], [3]], [3, 5, 7], intercept=True)
        >>> fit.coef, fit.intercept, fit.r_squared
        (array([2.]), 1.0, 1.0)
    """
    with time_limit(keywords.get("timeout")), showing_if(keywords.get("progress")):
        left, right = data_from(x, "x", keywords), data_from(y, "y", keywords)
        right = right.aligned(left.index, "the rows of x and y")
        predictors, targets = variables_of(left, in_rows=False), variables_of(right, in_rows=False)
        solver, report = prepare(predictors, targets, keywords)
        solution = solver(bool(intercept), 0.0)
    warn_about(solution, predictors.names, target_names(y, targets))
    return deliver(shaped(solution, right.ndim == 1, left, right), report, keywords)


def prepare(x: Variables, y: Variables, keywords: Keywords) -> tuple[Solver, Report]:
    """Run the job for the Gram matrix of the smaller side, and return a solver of fits from it, with the report."""
    exact_options(keywords)
    if "c" in (x.dtype.kind, y.dtype.kind):
        raise InputError("least squares takes real numbers; fit the real and imaginary parts as variables of their own")
    if x.observations != y.observations:
        raise InputError(f"x has {x.observations} observations but y has {y.observations}; both take them in rows")
    predictors, targets = groups_of(x.parts, "x", transposed=True), groups_of(y.parts, "y", transposed=True)
    if x.count > max(x.observations, _NARROW):
        kernel, report = exact_kernel(x, predictors, targets, keywords)
        return partial(solve_wide, kernel), report
    sums, report = exact_sums(predictors, targets, keywords)
    return partial(solve, sums), report


def target_names(y: Any, targets: Variables) -> list[Any]:
    if targets.labels is not None:
        return targets.names
    return [getattr(y, "name", None) or "y"] if targets.count == 1 else [f"y[:, {at}]" for at in targets.names]


def warn_about(solution: Solution, names: Sequence[Any], targets: Sequence[Any], *, ridge: bool = False) -> None:
    """Warn if values were rounded away, or if the data does not determine some coefficients."""
    if len(solution.coarse):
        everything = [*names, *targets]
        warn(
            f"the small values of {some_of([everything[at] for at in solution.coarse.tolist()])} were rounded away "
            "beside far larger ones, so some coefficients may be wrong; look for outliers, or change the units"
        )
    if len(solution.entangled) and not ridge:
        listed = some_of([names[at] for at in solution.entangled[:11].tolist()])
        warn(
            f"the {len(names)} predictors have rank {solution.rank}: the data does not determine the coefficients of "
            f"{listed}, so this is the minimum-norm fit"
        )


def shaped(solution: Solution, single: bool, x: Data | None = None, y: Data | None = None) -> Fit:
    """Return the solution as a `Fit`, with the labels of `x` and `y`. `single` drops the axis of the targets."""

    def by_predictor(values: Array) -> Any:
        values = values[:, 0] if single else values
        return x.indexed(values, y.columns if y else None) if x else values

    def by_target(values: Array) -> Any:
        if single:
            return float(values[0])
        return y.indexed(values) if y else values

    return Fit(
        coef=by_predictor(solution.coef),
        intercept=by_target(solution.intercept),
        stderr=by_predictor(solution.stderr),
        intercept_stderr=by_target(solution.intercept_stderr),
        residual_sd=by_target(solution.residual_sd),
        r_squared=by_target(solution.r_squared),
        rank=solution.rank,
        degrees_of_freedom=solution.freedom,
        _observations=solution.observations,
        _centred=solution.has_constant,
    )
