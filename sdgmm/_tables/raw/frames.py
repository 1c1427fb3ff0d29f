"""Read chosen columns of a pandas or Polars frame, an Arrow table, a dict or a record array."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from sdgmm._arrays.entries import is_instance
from sdgmm._arrays.inputs import computed
from sdgmm._tables.raw.arrow import from_arrow
from sdgmm._tables.raw.columns import RawColumn, RawTable
from sdgmm._tables.selection import NoSuchColumn, likely_name
from sdgmm._tables.wording import quote
from sdgmm.common.errors import InputError


def read_frame(data: Any, names: Sequence[str]) -> RawTable:
    data = computed(data)
    columns = {}
    for name in names:
        cells = _cells(data, name)
        try:
            columns[name] = _column(cells)
        except TypeError:
            raise InputError(f"{quote(name)} must be a single column of real numbers, text or dates") from None
    rows = len(columns[names[0]])
    if uneven := next((name for name, column in columns.items() if len(column) != rows), None):
        raise InputError(
            f"column {quote(uneven)} has {len(columns[uneven]):,} rows, but {quote(names[0])} has {rows:,}; "
            "give all columns the same rows"
        )
    series = [cells for name in names if is_instance(cells := _cells(data, name), "pandas", "Series")]
    if not all(each.index.equals(series[0].index) for each in series):
        raise InputError("the columns are pandas Series with different indexes; join them in one DataFrame")
    return RawTable(columns, np.arange(rows) + 1)


def _cells(data: Any, name: str) -> Any:
    if is_instance(data, "pandas", "DataFrame") and name not in data.columns and name in data.index.names:
        return data.index.get_level_values(name)
    try:
        return data[name]
    except Exception:  # each library has an error of its own
        names = data if isinstance(data, dict) else getattr(data, "column_names", getattr(data, "columns", None))
    if names is None:
        raise InputError(f"the data has no column {quote(name)}; pass a table with named columns, or a file's name")
    close = likely_name([str(each) for each in names], name)
    raise NoSuchColumn(f"the data has no column {quote(name)}{f'; did you mean {quote(close)}?' if close else ''}")


def _column(cells: Any) -> RawColumn:
    if is_instance(cells, "pandas", "Series", "Index", "Categorical"):
        return _from_pandas(cells)
    if is_instance(cells, "polars", "Series"):
        # Arrow has no type for these.
        return (
            _from_list(cells.to_list())
            if str(cells.dtype).endswith(("128", "Object"))
            else from_arrow(cells.to_arrow())
        )
    if is_instance(cells, "pyarrow", "Array", "ChunkedArray"):
        return from_arrow(cells)
    if isinstance(cells, list | tuple | range):
        return _from_list(cells)
    array = np.asanyarray(cells)
    if array.ndim != 1 or array.dtype.kind in "cV":
        raise TypeError
    gaps = np.ma.getmaskarray(array)
    if array.dtype.kind in "biuf":
        return RawColumn.of_numbers(np.asarray(array), gaps)
    return _from_list([None if gap else cell for cell, gap in zip(np.asarray(array), gaps, strict=True)])


def _from_list(cells: Sequence[Any]) -> RawColumn:
    kinds = set(map(type, cells))
    if kinds <= {float, np.float64, type(None)}:
        return RawColumn(np.array(cells, float))
    if len(kinds) == 1 and issubclass(kind := kinds.pop(), int | np.integer | np.floating):
        numbers = np.array(cells)
        if kind is not int or numbers.dtype.kind in "iu":
            return RawColumn(numbers)
    return RawColumn.of_cells(cells)


def _from_pandas(cells: Any) -> RawColumn:
    import pandas

    dtype = cells.dtype
    if isinstance(dtype, pandas.CategoricalDtype):
        coded = pandas.Categorical(cells)
        return RawColumn.of_words(list(coded.categories), coded.codes, categorical=True)
    if isinstance(dtype, pandas.ArrowDtype):
        return from_arrow(cells.array.__arrow_array__())
    if dtype.kind == "c":
        raise TypeError
    if dtype.kind not in "biuf":
        indices, words = pandas.factorize(cells)
        return RawColumn.of_words(list(words), indices)
    if not hasattr(dtype, "numpy_dtype"):
        return RawColumn(np.asarray(cells))
    return RawColumn.of_numbers(cells.to_numpy(dtype.numpy_dtype, na_value=0), np.asarray(cells.isna()))
