"""Turn an Arrow array into a raw column."""

from dataclasses import replace
from typing import Any

import numpy as np

from sdgmm._tables.raw.columns import RawColumn
from sdgmm.common.arrays import Array


def from_arrow(cells: Any) -> RawColumn:
    """Raise TypeError if the cells are lists or records."""
    import pyarrow
    from pyarrow import types

    if isinstance(cells, pyarrow.ChunkedArray):
        joined = RawColumn.joined([from_arrow(chunk) for chunk in cells.chunks])
        return replace(joined, categorical=types.is_dictionary(cells.type))
    kind = cells.type
    if types.is_dictionary(kind):
        return replace(_encoded(cells), categorical=True)
    if types.is_boolean(kind):
        return RawColumn.of_numbers(_values(cells.cast("uint8"), np.uint8).astype(bool), _gaps(cells))
    if types.is_integer(kind) or types.is_floating(kind):
        letter = "f" if types.is_floating(kind) else "i" if types.is_signed_integer(kind) else "u"
        return RawColumn.of_numbers(_values(cells, f"{letter}{kind.bit_width // 8}"), _gaps(cells))
    if types.is_string(kind) or types.is_large_string(kind):
        return _encoded(cells.dictionary_encode())
    return RawColumn.of_cells(cells.to_pylist())


def _encoded(cells: Any) -> RawColumn:
    indices = _values(cells.indices.cast("int64"), np.int64)
    return RawColumn.of_words(cells.dictionary.to_pylist(), np.where(_gaps(cells.indices), -1, indices))


def _values(cells: Any, dtype: Any) -> Array:
    """Return the array's own buffer, since Arrow's conversion would load pandas."""
    if not len(cells):
        return np.empty(0, dtype)
    return np.frombuffer(cells.buffers()[1], dtype, cells.offset + len(cells))[cells.offset :]


def _gaps(cells: Any) -> Array:
    if not cells.null_count:
        return np.zeros(len(cells), bool)
    return np.asarray(_values(cells.is_null().cast("uint8"), np.uint8) == 1)
