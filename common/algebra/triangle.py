"""The packed upper triangle of a symmetric matrix: row by row, each from its diagonal entry on."""

from itertools import combinations_with_replacement

import numpy as np

from sdgmm.common.arrays import Array

_DISK_TILE = 2048
_CACHE_TILE = 32


def size(rows: int) -> int:
    return rows * (rows + 1) // 2


def offset(rows: int, row: int) -> int:
    """Return where the diagonal entry of `row` is kept."""
    return size(rows) - size(rows - row)


def diagonal(rows: int) -> Array:
    """Return where all the diagonal entries are kept."""
    row = np.arange(rows)
    return row * rows - row * (row - 1) // 2


def pack_band(band: Array) -> Array:
    """Pack some rows of a matrix, given from the first one's diagonal entry on."""
    return np.concatenate([row[i:] for i, row in enumerate(band)])


def unpack_band(packed: Array, rows: int, start: int, stop: int) -> Array:
    """Return rows `start:stop` and columns `start:` of the triangle, with zeros below the diagonal."""
    band = np.zeros((stop - start, rows - start), packed.dtype)
    at = offset(rows, start)
    for i, length in enumerate(range(rows - start, rows - stop, -1)):
        band[i, i:] = packed[at : at + length]
        at += length
    return band


def mirror(matrix: Array) -> None:
    """Make a square matrix Hermitian from its upper triangle, in tiles that suit both the cache and a disk."""
    rows = len(matrix)
    for top, left in combinations_with_replacement(range(0, rows, _DISK_TILE), 2):
        for start in range(top, min(top + _DISK_TILE, rows), _CACHE_TILE):
            stop = start + _CACHE_TILE
            beside = slice(max(left, stop), left + _DISK_TILE)
            matrix[beside, start:stop] = _adjoint(matrix[start:stop, beside])
            if left == top:
                corner = matrix[start:stop, start:stop]
                np.copyto(corner, _adjoint(corner), where=np.tri(len(corner), k=-1, dtype=bool))


def _adjoint(block: Array) -> Array:
    return block.T.conj() if block.dtype.kind == "c" else block.T


def unpack(packed: Array, rows: int) -> Array:
    """Return the whole symmetric matrix of a packed triangle."""
    mirror(matrix := unpack_band(packed, rows, 0, rows))
    return matrix
