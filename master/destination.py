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
    """The caller's array, or else a new one. With `spill`, a large new one is mapped from a temporary file."""

    array: Array | None = None
    spill: bool = False

    def needs(self, shape: Shape, dtype: np.dtype[Any]) -> tuple[int, int]:
        """Bytes of memory, and of temporary disk."""
        if self.array is not None:
            return 0, 0
        size = prod(shape) * dtype.itemsize
        return (0, size) if self.spill and disk.is_large(size) and dtype != object else (size, 0)

    def open(self, shape: Shape, dtype: np.dtype[Any]) -> Array:
        if self.array is not None:
            return self.array
        return disk.temporary(shape, dtype) if self.needs(shape, dtype)[1] else np.zeros(shape, dtype)

    def widened(self, result: Array) -> Array:
        """For integers that turn out not to fit int64."""
        if self.array is not None and result.dtype != object:
            raise InputError(
                "the exact result has integers beyond 64 bits, which an int64 array or a .npy file cannot hold; write "
                ".csv or .json, or convert the matrix to floats"
            )
        return result.astype(object, copy=False)
