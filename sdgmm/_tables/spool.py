"""Keep numbers on disk, so that the heap stays flat however long the file is."""

import tempfile
from collections.abc import Iterable, Iterator
from typing import IO, NamedTuple

import numpy as np
from numpy.typing import DTypeLike

from sdgmm.common.arrays import Array, as_bytes

# From here on a float64 may be a rounded integer.
EXACT_LIMIT = 2.0**53
# Stands for an integer that neither int64 nor float64 holds. No large integer can be taken for it.
ROUNDED = 1


class Block(NamedTuple):
    lines: Array
    # float64, one row a line, NaN where there is no number.
    values: Array
    # int64 of the same shape: `exact_code` of the integers from EXACT_LIMIT on, and 0 elsewhere. None if all 0.
    exact: Array | None


def exact_code(integer: int) -> int:
    if -(2**63) <= integer < 2**63:
        return integer
    return 0 if float(integer) == integer else ROUNDED


class Spool:
    """Blocks as they were parsed. Which of their rows and columns to keep is known only after the last."""

    def __init__(self, file: IO[bytes]) -> None:
        self._file = file
        self._shapes: list[tuple[int, int, bool]] = []
        self.rows = 0

    def append(self, block: Block) -> None:
        for part in (block.lines.astype(np.int64), block.values, block.exact):
            if part is not None:
                self._file.write(as_bytes(part.T))  # by columns, as Arrow gives them
        self._shapes.append((len(block.lines), block.values.shape[1], block.exact is not None))
        self.rows += len(block.lines)

    def __iter__(self) -> Iterator[Block]:
        self._file.seek(0)
        for rows, columns, has_exact in self._shapes:
            lines = self._read(np.int64, rows, 1)[:, 0]
            values = self._read(np.float64, rows, columns)
            yield Block(lines, values, self._read(np.int64, rows, columns) if has_exact else None)

    def _read(self, dtype: DTypeLike, rows: int, columns: int) -> Array:
        return np.frombuffer(self._file.read(8 * rows * columns), dtype).reshape(columns, rows).T


def mapped(pieces: Iterable[Array], dtype: DTypeLike, shape: tuple[int, int]) -> Array:
    """Return the pieces, one after another, as a read-only map of an unnamed file that lasts as long as the map."""
    with tempfile.TemporaryFile() as file:
        for piece in pieces:
            if piece.size:
                file.write(as_bytes(piece.astype(dtype, copy=False)))
        file.flush()
        return np.memmap(file, np.dtype(dtype), "r", shape=shape)
