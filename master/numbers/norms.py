"""The first reading of a matrix: how large each row is, and whether every entry is finite."""

from collections.abc import Iterator

import numpy as np

from sdgmm.common.arrays import Array
from sdgmm.common.errors import InputError
from sdgmm.master.matrix import Matrix
from sdgmm.master.watch import Watch

_RESCALE = 600
_SINGLE_COLUMNS = 1024


def watched_blocks(matrix: Matrix, watch: Watch) -> Iterator[tuple[int, Array]]:
    for start, block in matrix.blocks(watch.progress):
        watch.progress("measuring", start, matrix.columns)
        yield start, block


def refuse_non_finite(block: Array, start: int, transposed: bool = False, first_row: int = 0) -> None:
    """Raise InputError at the block's first NaN or infinity, with its position as the user sees it.

    The block begins at column `start` and row `first_row`. `transposed` says that the user's rows are our columns.
    """
    if not np.isfinite(block).all():
        row, column = (int(index) for index in np.argwhere(~np.isfinite(block))[0])
        value = "NaN" if np.isnan(block[row, column]) else "infinite"
        row, column = (start + column, first_row + row) if transposed else (first_row + row, start + column)
        raise InputError(f"the entry at row {row}, column {column} (counting from 0) is {value}; remove or replace it")


def _sums_of_squares(block: Array) -> Array:
    if block.dtype.kind == "c":
        return np.asarray(_sums_of_squares(block.real) + _sums_of_squares(block.imag))
    if block.dtype == np.float32 and block.shape[1] <= _SINGLE_COLUMNS:
        # Without a conversion. The margin covers the rounding, and the range leaves no room for overflow or underflow.
        squares = np.einsum("ij,ij->i", block, block).astype(np.float64) * (1 + _SINGLE_COLUMNS * 2.0**-23)
        if squares.min() > 1e-25 and squares.max() < 1e38:
            return np.asarray(squares)
    block = block.astype(np.float64, copy=False)
    return np.asarray(np.einsum("ij,ij->i", block, block))


def row_norms(matrix: Matrix, watch: Watch, transposed: bool = False) -> tuple[Array, Array]:
    """Return close upper bounds m·2ᵉ on the rows' Euclidean norms, as arrays m and e, with m = 0 or 1/2 ≤ m < 1."""
    squares = np.zeros(matrix.rows)
    with np.errstate(over="ignore", under="ignore", invalid="ignore"):
        for start, block in watched_blocks(matrix, watch):
            squares += (part := _sums_of_squares(block))
            if not np.isfinite(part).all():
                refuse_non_finite(block, start, transposed)
        # Squares of very large or small doubles leave the range. Those rows are measured again, rescaled.
        shifts = np.where(squares > 1e290, -_RESCALE, np.where(squares < 1e-250, _RESCALE, 0))
        if matrix.dtype in (np.float64, np.complex128) and len(again := np.flatnonzero(shifts)):
            factors = np.ldexp(1.0, shifts[again, None])
            squares[again] = sum(_sums_of_squares(block[again] * factors) for _, block in watched_blocks(matrix, watch))
    mantissas, exponents = np.frexp(np.sqrt(squares) * (1 + (matrix.columns + 8) * 2.0**-52))
    return mantissas, np.where(mantissas > 0, exponents - shifts, 0).astype(np.int32)
