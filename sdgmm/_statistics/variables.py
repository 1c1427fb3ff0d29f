"""The data of a statistic: groups of variables, each group in its own dtype, over the same observations."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from sdgmm._arrays.frames import Frame, as_frame
from sdgmm._arrays.inputs import numeric_array
from sdgmm._running.jobs import on_progress
from sdgmm.common.arrays import Array
from sdgmm.common.errors import InputError
from sdgmm.master.matrix import Matrix
from sdgmm.master.numbers.norms import refuse_non_finite


@dataclass(frozen=True)
class Group:
    """Some variables, as rows."""

    matrix: Matrix
    # The largest magnitude in each row is below 2^exponent.
    exponents: Array

    @classmethod
    def of(cls, matrix: Matrix, name: str, transposed: bool = False) -> "Group":
        """Reads the data once, and refuses what is not finite."""
        peaks = np.zeros(matrix.rows)
        for start, block in matrix.blocks():
            on_progress.get()("scanning", start, matrix.columns)
            parts = (block.real, block.imag) if block.dtype.kind == "c" else (block,)
            ends = [end(axis=1).astype(np.float64) for part in parts for end in (part.min, part.max)]
            peaks = np.abs([peaks, *ends]).max(axis=0)
            if not np.isfinite(peaks).all():
                try:
                    refuse_non_finite(block, start, transposed)
                except InputError as error:
                    raise InputError(f"in {name}, {error}") from None
        return cls(matrix, np.frexp(peaks)[1])


def groups_of(value: Any, name: str, *, in_rows: bool) -> tuple[list[Group], Frame | None]:
    """A vector is one variable, and a data frame's variables are its columns."""
    if frame := as_frame(value):
        return [Group.of(Matrix.of(column[None]), name) for column in frame.columns], frame
    array = numeric_array(value, name)
    if array.ndim not in (1, 2):
        raise InputError(f"{name} must have one or two dimensions, but its shape is {array.shape}")
    rows = array[None] if array.ndim == 1 else array if in_rows else array.T
    return [Group.of(Matrix.of(rows), name, transposed=not in_rows)], None


def scaled(block: Array, exponents: Array) -> Array:
    """Each row times 2^exponent, in double precision. Two factors, because the power itself may be out of range."""
    half = exponents[:, None] // 2
    with np.errstate(under="ignore"):
        result = block * np.ldexp(1.0, half)
        result *= np.ldexp(1.0, exponents[:, None] - half)
    return np.asarray(result)


def with_ones(groups: Sequence[Group], converters: Sequence[Callable[[Array], Array]], dtype: Any) -> Matrix:
    """The converted groups above a row of ones, so that the same job also gives each variable's sum."""
    edges = np.cumsum([0, *(group.matrix.rows for group in groups)])

    def read(start: int, stop: int) -> Array:
        block = np.empty((edges[-1] + 1, stop - start), dtype)
        for group, convert, top, bottom in zip(groups, converters, edges, edges[1:], strict=False):
            block[top:bottom] = convert(group.matrix.read(start, stop))
        block[-1] = 1
        return block

    return Matrix(int(edges[-1]) + 1, groups[0].matrix.columns, np.dtype(dtype), read)
