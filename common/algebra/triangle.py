"""The packed upper triangle of a symmetric matrix: row by row, each from its diagonal entry on."""

import numpy as np

from sdgmm.common.arrays import Array


def size(rows: int) -> int:
    return rows * (rows + 1) // 2


def offset(rows: int, row: int) -> int:
    """Where the diagonal entry of `row` is kept."""
    return size(rows) - size(rows - row)


def pack_band(band: Array) -> Array:
    """Pack some rows of a matrix, given from the first one's diagonal entry on."""
    return np.concatenate([row[i:] for i, row in enumerate(band)])


def unpack_band(packed: Array, rows: int, start: int, stop: int) -> Array:
    """Rows `start:stop` and columns `start:` of the triangle, with zeros below the diagonal."""
    band = np.zeros((stop - start, rows - start), packed.dtype)
    at = offset(rows, start)
    for i, length in enumerate(range(rows - start, rows - stop, -1)):
        band[i, i:] = packed[at : at + length]
        at += length
    return band


def unpack(packed: Array, rows: int) -> Array:
    """The whole symmetric matrix."""
    matrix = unpack_band(packed, rows, 0, rows)
    for start in range(0, rows, 64):  # a strip at a time, so that the transposition stays in cache
        stop = start + 64
        corner = matrix[start:stop, start:stop]
        corner += np.triu(corner, 1).T
        matrix[stop:, start:stop] = matrix[start:stop, stop:].T
    return matrix
