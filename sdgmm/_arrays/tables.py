"""Read the tables of pandas, Polars, Arrow and NumPy, column by column."""

import sys
from collections.abc import Iterator
from itertools import groupby
from typing import Any

import numpy as np

from sdgmm._arrays.data import Data
from sdgmm._arrays.entries import check_dtype, is_instance, python_numbers
from sdgmm.common.arrays import Array
from sdgmm.common.errors import InputError

# More columns than this are copied into arrays of one dtype, which are quicker to work on than each alone.
_MANY = 200

# The positions of some columns, their values with any filling in the gaps, and where the gaps are.
Piece = tuple[range, Array, Array | None]


def as_table(value: Any, name: str, *, numeric_only: bool, gaps: bool) -> Data | None:
    """Return the table as `Data`, or None if the value is no table."""
    library = index = None
    if is_instance(value, "pandas", "DataFrame"):
        library = "pandas"
        labels = value.columns
        index = value.index
        pieces = _pandas(value)
    elif is_instance(value, "polars", "DataFrame"):
        library = "polars"
        labels = value.columns
        pieces = _each(map(_polars, value.get_columns()))
    elif isinstance(value, np.ndarray) and value.dtype.names and value.ndim == 1:
        labels = list(value.dtype.names)
        pieces = _each((np.ma.getdata(value[label]), np.ma.getmaskarray(value[label])) for label in labels)
    elif (table := _arrow_table(value, name)) is not None:
        value = table
        labels = table.column_names
        pieces = _each(map(_arrow, table.columns))
    else:
        return None
    if not (len(value) and len(labels)):
        raise InputError(f"the data frame is empty: its shape is {(len(value), len(labels))}")

    parts = []
    kept = list[int]()
    widened = list[Any]()
    for places, values, absent in pieces:
        try:
            values = _numbers(values, absent, f"column {labels[places[0]]!r}")
        except InputError as error:
            if numeric_only:
                continue
            raise InputError(f"{error}; leave it out, or pass numeric_only=True") from None
        own = [labels[at] for at in places] if len(places) > 1 else _names(labels[places[0]], values.shape[1])
        parts.append(_without_gaps(values, absent, own) if not gaps else _masked(values, absent))
        kept += places
        widened += own
    if not parts:
        raise InputError(f"no column of {name} holds numbers")
    columns = labels[kept] if library == "pandas" and len(kept) == len(widened) else widened
    return Data(name, _merged(parts) if len(parts) > _MANY else parts, 2, columns, index, library)


def _names(label: Any, width: int) -> list[Any]:
    """Return the names of a column's variables. A column of fixed-size arrays has one for each of their entries."""
    return [label] if width == 1 else [f"{label}[{at}]" for at in range(width)]


def _numbers(values: Array, absent: Array | None, name: str) -> Array:
    check_dtype(values.dtype, name)
    if values.dtype != object:
        return values
    if absent is not None and absent.any():
        present = values[~absent]
        values = np.where(absent, present[:1] if len(present) else 0, values)
    return python_numbers(values, name)


def _without_gaps(values: Array, absent: Array | None, labels: list[Any]) -> Array:
    if absent is not None and absent.any():
        row, column = np.argwhere(absent)[0]
        raise InputError(f"column {labels[column]!r} has a missing value (NaN) in row {row}; drop or fill it first")
    if values.dtype.kind == "f" and not (finite := np.isfinite(values)).all():
        row, column = np.argwhere(~finite)[0]
        raise InputError(f"column {labels[column]!r} is NaN or infinite in row {row}; drop or replace it first")
    return values


def _masked(values: Array, absent: Array | None) -> Array:
    return values if absent is None or not absent.any() else np.ma.masked_array(values, absent)


def _merged(parts: list[Array]) -> list[Array]:
    runs = groupby(parts, lambda part: (part.dtype, isinstance(part, np.ma.MaskedArray)))
    return [np.ma.hstack(list(run)) if masked else np.hstack(list(run)) for (_, masked), run in runs]


def _each(columns: Iterator[tuple[Array, Array]]) -> Iterator[Piece]:
    for at, (values, absent) in enumerate(columns):
        values = values.reshape(len(values), -1)
        yield range(at, at + 1), values, np.broadcast_to(absent.reshape(len(values), -1), values.shape)


def _pandas(frame: Any) -> Iterator[Piece]:
    start = 0
    for dtype, run in groupby(frame.dtypes):
        places = range(start, start := start + len(list(run)))
        if len(places) > _MANY and isinstance(dtype, np.dtype) and dtype.kind in "biufc":
            yield places, frame.iloc[:, places.start : places.stop].to_numpy(), None
            continue
        for at in places:
            series = frame.iloc[:, at]
            absent = np.asarray(series.isna())
            if absent.any() and dtype.kind in "biu":  # pandas would make floats of them
                values = series.to_numpy(getattr(dtype, "numpy_dtype", None), na_value=0)
            else:
                values = series.to_numpy()
            yield range(at, at + 1), values[:, None], absent[:, None]


def _polars(series: Any) -> tuple[Array, Array]:
    polars = sys.modules["polars"]
    rows = len(series)
    if isinstance(series.dtype, polars.Array):
        size = series.dtype.size
        entries = [_polars(series.arr.get(at)) for at in range(size)]
        return np.column_stack([values for values, _ in entries]), np.column_stack([absent for _, absent in entries])
    absent = series.is_null().to_numpy()
    if series.dtype.is_decimal() or str(series.dtype).endswith("Int128") or series.dtype.is_nested():
        return np.fromiter(series.to_list(), object, rows), absent
    if absent.any() and (series.dtype.is_integer() or series.dtype == polars.Boolean):
        series = series.fill_null(strategy="zero")
    return series.to_numpy(), absent


def _arrow_table(value: Any, name: str) -> Any:
    """Return the value as an Arrow table if it is one or its library can hand one over, and otherwise None."""
    streams, exchanges = hasattr(value, "__arrow_c_stream__"), hasattr(value, "__dataframe__")
    has_columns = hasattr(value, "columns")
    # An array or a series may offer Arrow a stream too, which for xarray lists each entry beside its coordinates.
    if not (streams or exchanges) or (hasattr(value, "dtype") and not has_columns):
        return None
    import pyarrow
    from pyarrow.interchange import from_dataframe

    if isinstance(value, pyarrow.ChunkedArray):
        return None
    try:
        table = pyarrow.table(value) if streams else from_dataframe(value)
    except (pyarrow.ArrowException, TypeError, ValueError):
        table = None
    shape = getattr(value, "shape", None)
    if table is not None and (shape is None or tuple(shape) == table.shape):
        return table
    if hasattr(value, "__array__") and not has_columns:
        return None
    if table is None:
        raise InputError(f"{name} is a {type(value).__name__} that Arrow cannot read as a table; convert it")
    raise InputError(
        f"{name} has the shape {shape}, but gives Arrow a table of {table.shape}; make it a data frame or an array"
    )


def _arrow(column: Any) -> tuple[Array, Array]:
    from pyarrow import compute, types

    if types.is_dictionary(column.type):
        column = column.cast(column.type.value_type)
    if types.is_fixed_size_list(column.type):
        entries = [_arrow(compute.list_element(column, at)) for at in range(column.type.list_size)]
        return np.column_stack([values for values, _ in entries]), np.column_stack([absent for _, absent in entries])
    absent = column.is_null().to_numpy(zero_copy_only=False)
    if absent.any() and (types.is_integer(column.type) or types.is_boolean(column.type)):
        column = column.fill_null(False if types.is_boolean(column.type) else 0)
    return column.to_numpy(zero_copy_only=False), absent


def as_column(value: Any) -> tuple[Array, Array] | None:
    """Return the values and the gaps of a Polars or Arrow column, which NumPy could round. Others give None."""
    if is_instance(value, "polars", "Series"):
        return _polars(value) if len(value) else None
    if is_instance(value, "pyarrow", "Array", "ChunkedArray"):
        return _arrow(value)
    return None
