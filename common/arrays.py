"""Names for array types, and conversions between integers and their bytes."""

from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]
Bytes: TypeAlias = bytes | bytearray | memoryview


def ceil_div(dividend: int, divisor: int) -> int:
    return -(-dividend // divisor)


def as_bytes(array: Array) -> memoryview:
    """Return the bytes of an array in row-major order, without a copy if it is contiguous."""
    return np.ascontiguousarray(array).reshape(-1).view(np.uint8).data


def native_dtype(dtype: Any) -> np.dtype[Any]:
    """Return the same type of number in this machine's byte order, which is not spelled out."""
    given: np.dtype[Any] = np.dtype(dtype)
    return np.dtype(given.char) if given.kind in "biufc" else given


def contiguous_rows(matrix: Array) -> Array:
    """Return the matrix as the C extensions take it: native, aligned and with contiguous rows.

    It is copied only if it is not so already.
    """
    if matrix.strides[-1] == matrix.itemsize and matrix.flags.aligned and matrix.dtype.isnative:
        return matrix
    if matrix.ndim != 2 or matrix.size < 1 << 16:
        return np.array(matrix, native_dtype(matrix.dtype), order="C")
    copy = np.empty(matrix.shape, native_dtype(matrix.dtype))
    for left in range(0, matrix.shape[1], 64):  # strips, so that a transposition stays in cache
        copy[:, left : left + 64] = matrix[:, left : left + 64]
    return copy


def integers_to_bytes(values: Array, width: int, *, signed: bool = False) -> bytes:
    return b"".join(int(value).to_bytes(width, "little", signed=signed) for value in values.flat)


def integers_from_bytes(data: Bytes, width: int, *, signed: bool = False) -> Array:
    values = [int.from_bytes(data[at : at + width], "little", signed=signed) for at in range(0, len(data), width)]
    return np.array(values, dtype=object)
