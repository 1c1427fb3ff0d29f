"""Where a job's result goes."""

from dataclasses import dataclass
from math import prod
from typing import Any

import numpy as np

from sdgmm.common import disk
from sdgmm.common.arrays import Array
from sdgmm.common.errors import InputError

Shape = tuple[int, int]


@dataclass(frozen=True)
class Destination:
    """The place for a result: the caller's array, or else a new one.

    With `spill`, a large new array is mapped from a temporary file.
    """

    array: Array | None = None
    spill: bool = False

    def needs(self, shape: Shape, dtype: np.dtype[Any]) -> tuple[int, int]:
        """Return the bytes of memory, and of temporary disk, that a result of this shape and dtype will take."""
        if self.array is not None:
            return 0, 0
        size = prod(shape) * dtype.itemsize
        return (0, size) if self.spill and disk.is_large(size) and dtype != object else (size, 0)

    def open(self, shape: Shape, dtype: np.dtype[Any]) -> Array:
        """Return the array that the result is to be written to."""
        if self.array is not None:
            return self.array
        return disk.temporary(shape, dtype) if self.needs(shape, dtype)[1] else np.zeros(shape, dtype)

    def widened(self, result: Array) -> Array:
        """Return the result as Python integers, for entries beyond int64. A caller's int64 array is refused."""
        if self.array is not None and result.dtype != object:
            raise InputError(
                "the exact result has integers beyond 64 bits, which an int64 array or a .npy file cannot hold; write "
                ".csv or .json, or convert the matrix to floats"
            )
        return result.astype(object, copy=False)
