"""A matrix that is read a few columns at a time, so that it never has to be copied or to fit in memory."""

from collections.abc import Callable, Iterator
from contextvars import ContextVar
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from sdgmm.common.arrays import Array, native_dtype

_BLOCK_ENTRIES = 1 << 18

Progress = Callable[[str, int, int], None]
# A read that takes long, because it copies a whole store, reports here. The callback stops it by raising.
read_progress: ContextVar[Progress] = ContextVar("read_progress", default=lambda *_: None)


@dataclass(frozen=True)
class Matrix:
    """A matrix's shape and dtype, and a function that reads some of its columns."""

    rows: int  # t
    columns: int  # s
    # The dtype has this machine's byte order. `object` means Python integers.
    dtype: np.dtype[Any]
    # This returns columns start:stop, which must not be written to. `stop` is at most `columns`.
    read: Callable[[int, int], Array]

    @classmethod
    def of(cls, array: Any, dtype: Any = None) -> Self:
        """Wrap an array of NumPy, or any array that gives one of NumPy's when it is sliced."""
        wanted = native_dtype(dtype or array.dtype)
        return cls(
            len(array), array.shape[1], wanted, lambda start, stop: array[:, start:stop].astype(wanted, copy=False)
        )

    def blocks(self, progress: Progress | None = None) -> Iterator[tuple[int, Array]]:
        """Yield all columns in blocks, each with the index of its first. `progress` hears of a read that takes long."""
        width = max(_BLOCK_ENTRIES // self.rows, 256)
        for start in range(0, self.columns, width):
            token = read_progress.set(progress or read_progress.get())
            try:
                block = self.read(start, min(start + width, self.columns))
            finally:
                read_progress.reset(token)
            yield start, block
