"""The public functions `cov` and `corrcoef`."""

from collections.abc import Callable
from functools import wraps
from numbers import Integral
from typing import Any, Literal, TypeVar, Unpack, cast, overload

import numpy as np

from sdgmm._arrays.annotations import ArrayInput, ArrayOutput, Frame
from sdgmm._arrays.variables import Variables
from sdgmm._running.deadline import time_limit
from sdgmm._running.files import filled, filling
from sdgmm._running.jobs import JobKeywords, Keywords, data_from, deliver, spills
from sdgmm._running.progress import showing_if
from sdgmm._statistics.groups import variables_of
from sdgmm._statistics.moments import moments
from sdgmm._statistics.pairwise import pairwise
from sdgmm.common.arrays import Array
from sdgmm.common.errors import InputError
from sdgmm.master.destination import Destination
from sdgmm.master.options import whole_number
from sdgmm.master.plans.capacity import check_result, orientation_hint
from sdgmm.master.report import Report

Missing = Literal["error", "pairwise"]
F = TypeVar("F", bound=Callable[..., Any])


def _numpys_order(function: F) -> F:
    """Let the function also be called as NumPy's is, with None for y in second place and rowvar in third."""

    @wraps(function)
    def call(*arguments: Any, **keywords: Any) -> Any:
        if len(arguments) > 1 and arguments[1] is None:
            if len(arguments) > 3:
                raise InputError("after y=None only rowvar may follow by position; pass ddof by name")
            arguments = (arguments[0], *arguments[2:])
        rowvar = arguments[1] if len(arguments) > 1 else keywords.get("rowvar")
        is_flag = isinstance(rowvar, Integral | float | np.bool_ | None) or getattr(rowvar, "shape", None) == ()
        if not is_flag or keywords.pop("y", None) is not None:
            raise InputError("the second argument is rowvar; for the covariance of x and y, pass np.vstack([x, y])")
        return function(*arguments, **keywords)

    return cast(F, call)


def matrix_of(
    variables: Variables, ddof: int | None, missing: str, out: Any, keywords: Keywords, transposed: bool = False
) -> tuple[Array, Report]:
    """Return the covariances or, if `ddof` is None, the correlations, with the job's report."""
    shape = (variables.count, variables.count)
    dtype = np.dtype(complex if variables.dtype.kind == "c" else float)
    with filling(out, shape, dtype, orientation_hint(variables.count, variables.observations)) as array:
        destination = Destination(array, spill=spills.get())
        check_result(shape, dtype, variables.observations, destination)
        result = destination.open(shape, dtype)
        if missing == "pairwise":
            result[:], report = pairwise(variables, ddof, keywords, transposed)
        else:
            found = moments(variables, keywords, transposed=transposed)
            result = found.correlation(variables.labels, result) if ddof is None else found.covariance(ddof, result)
            report = found.report
    return result if out is None else filled(out), report


def _compute(m: Any, rowvar: bool, ddof: int | None, missing: str, out: Any, keywords: Keywords) -> Any:
    if missing not in ("error", "pairwise"):
        raise InputError(f"missing must be 'error' or 'pairwise', not {missing!r}")
    with time_limit(keywords.get("timeout")), showing_if(keywords.get("progress")):
        data = data_from(m, "m", keywords, gaps=missing == "pairwise")
        transposed = not rowvar or data.columns is not None
        matrix, report = matrix_of(variables_of(data, in_rows=rowvar), ddof, missing, out, keywords, transposed)
    return deliver(data.labelled(matrix) if out is None else matrix, report, keywords)


@overload
def cov(
    m: ArrayInput,
    rowvar: bool = True,
    ddof: int = 1,
    *,
    missing: Missing = "error",
    out: ArrayOutput = None,
    return_report: Literal[False] = False,
    **keywords: Unpack[JobKeywords],
) -> Array: ...
@overload
def cov(
    m: ArrayInput,
    rowvar: bool = True,
    ddof: int = 1,
    *,
    missing: Missing = "error",
    out: ArrayOutput = None,
    return_report: Literal[True],
    **keywords: Unpack[JobKeywords],
) -> tuple[Array, Report]: ...
@overload
def cov(
    m: Frame,
    rowvar: bool = True,
    ddof: int = 1,
    *,
    missing: Missing = "error",
    out: None = None,
    return_report: Literal[False] = False,
    **keywords: Unpack[JobKeywords],
) -> Frame: ...
@overload
def cov(
    m: Frame,
    rowvar: bool = True,
    ddof: int = 1,
    *,
    missing: Missing = "error",
    out: None = None,
    return_report: Literal[True],
    **keywords: Unpack[JobKeywords],
) -> tuple[Frame, Report]: ...
@overload
def cov(
    m: object,
    rowvar: bool = True,
    ddof: int = 1,
    *,
    missing: Missing = "error",
    out: object = None,
    return_report: Literal[True],
    **keywords: Unpack[JobKeywords],
) -> tuple[Any, Report]: ...
@overload
def cov(
    m: object,
    rowvar: bool = True,
    ddof: int = 1,
    *,
    missing: Missing = "error",
    out: object = None,
    return_report: bool = False,
    **keywords: Unpack[JobKeywords],
) -> Any: ...
@_numpys_order
def cov(
    m: Any, rowvar: bool = True, ddof: int = 1, *, missing: str = "error", out: Any = None, **keywords: Unpack[Keywords]
) -> Any:
    """Return the covariance matrix, as `numpy.cov` gives it but always two-dimensional.

    However large the means, |Ĉᵢⱼ − Cᵢⱼ| ≤ rtol·√(CᵢᵢCⱼⱼ).

    Args:
        m: A matrix, a vector or a table. A data frame's result keeps the labels of its columns.
        rowvar: Whether a matrix has its variables in rows. A table's are always its columns.
        ddof: The sums of products are divided by the number of observations less this.
        missing: "error" refuses missing entries. "pairwise" takes each pair of variables over the observations that
            both have, as pandas does, which however ignores `ddof` then.
        out: An array to fill, or the name of a .npy file, as for `gram`.
        **keywords: The keyword arguments of `gram`, except `modulus` and `bound`.

    Examples:
        >>> cov([[1e15 + 1, 1e15 + 2, 1e15 + 3], [0.1, 0.1, 0.1]])
        array([[1., 0.],
               [0., 0.]])
    """
    return _compute(m, rowvar, whole_number("ddof", ddof, 0), missing, out, keywords)


@overload
def corrcoef(
    m: ArrayInput,
    rowvar: bool = True,
    *,
    missing: Missing = "error",
    out: ArrayOutput = None,
    return_report: Literal[False] = False,
    **keywords: Unpack[JobKeywords],
) -> Array: ...
@overload
def corrcoef(
    m: ArrayInput,
    rowvar: bool = True,
    *,
    missing: Missing = "error",
    out: ArrayOutput = None,
    return_report: Literal[True],
    **keywords: Unpack[JobKeywords],
) -> tuple[Array, Report]: ...
@overload
def corrcoef(
    m: Frame,
    rowvar: bool = True,
    *,
    missing: Missing = "error",
    out: None = None,
    return_report: Literal[False] = False,
    **keywords: Unpack[JobKeywords],
) -> Frame: ...
@overload
def corrcoef(
    m: Frame,
    rowvar: bool = True,
    *,
    missing: Missing = "error",
    out: None = None,
    return_report: Literal[True],
    **keywords: Unpack[JobKeywords],
) -> tuple[Frame, Report]: ...
@overload
def corrcoef(
    m: object,
    rowvar: bool = True,
    *,
    missing: Missing = "error",
    out: object = None,
    return_report: Literal[True],
    **keywords: Unpack[JobKeywords],
) -> tuple[Any, Report]: ...
@overload
def corrcoef(
    m: object,
    rowvar: bool = True,
    *,
    missing: Missing = "error",
    out: object = None,
    return_report: bool = False,
    **keywords: Unpack[JobKeywords],
) -> Any: ...
@_numpys_order
def corrcoef(
    m: Any, rowvar: bool = True, *, missing: str = "error", out: Any = None, **keywords: Unpack[Keywords]
) -> Any:
    """Return the matrix of Pearson's correlations. Those of a constant variable are NaN, with a warning.

    The arguments mean what they do for `cov`.

    Examples:
        >>> corrcoef([[1, 2, 3], [6, 4, 2]]).round(12)
        array([[ 1., -1.],
               [-1.,  1.]])
    """
    return _compute(m, rowvar, None, missing, out, keywords)
