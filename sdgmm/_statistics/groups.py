"""The data of a statistic: groups of variables, each group in its own dtype, over the same observations."""

from collections.abc import Callable, Sequence
from contextvars import copy_context
from dataclasses import dataclass
from typing import Any

import numpy as np

from sdgmm._arrays.data import Data
from sdgmm._arrays.variables import Variables, as_matrix
from sdgmm._running.deadline import check_time
from sdgmm._running.jobs import on_progress
from sdgmm.common.arrays import Array
from sdgmm.common.errors import InputError
from sdgmm.master.matrix import Matrix, Progress
from sdgmm.master.numbers.norms import refuse_non_finite
from sdgmm.master.numbers.real import scaled as scaled


def timed_progress() -> Progress:
    """Return a callback that shows the caller's progress and keeps its time limit, on whichever thread it is called."""
    context = copy_context()

    def progress(stage: str, done: int, total: int) -> None:
        check_time()
        on_progress.get()(stage, done, total)

    return lambda stage, done, total: context.copy().run(progress, stage, done, total)


@dataclass(frozen=True)
class Group:
    """Variables of one dtype, as the rows of a matrix, with the size of each."""

    matrix: Matrix
    # The largest magnitude in each row is below 2^exponent.
    exponents: Array

    @classmethod
    def of(cls, matrix: Matrix, name: str, transposed: bool = False, first_row: int = 0) -> "Group":
        """Read the matrix once to find the size of each row, and refuse an entry that is not finite."""
        peaks = np.zeros(matrix.rows)
        progress = timed_progress()
        for start, block in matrix.blocks(progress):
            progress("scanning", start, matrix.columns)
            parts = (block.real, block.imag) if block.dtype.kind == "c" else (block,)
            ends = [end(axis=1).astype(np.float64) for part in parts for end in (part.min, part.max)]
            peaks = np.abs([peaks, *ends]).max(axis=0)
            if not np.isfinite(peaks).all():
                try:
                    refuse_non_finite(block, start, transposed, first_row)
                except InputError as error:
                    raise InputError(f"in {name}, {error}") from None
        return cls(matrix, np.frexp(peaks)[1])


def variables_of(data: Data, *, in_rows: bool) -> Variables:
    if data.field:
        raise InputError(f"{data.name} belongs to {data.field.name}, where statistics mean nothing; pass plain numbers")
    return data.variables(in_rows=in_rows)


def groups_of(parts: Sequence[Any], name: str, transposed: bool = False, first_row: int = 0) -> list[Group]:
    groups = []
    for part in parts:
        groups.append(Group.of(as_matrix(part), name, transposed, first_row))
        first_row += part.shape[0]
    return groups


def with_ones(groups: Sequence[Group], converters: Sequence[Callable[[Array], Array]], dtype: Any) -> Matrix:
    """Return the converted groups above a row of ones, so that the same job also gives each variable's sum."""
    edges = np.cumsum([0, *(group.matrix.rows for group in groups)])

    def read(start: int, stop: int) -> Array:
        block = np.empty((edges[-1] + 1, stop - start), dtype)
        for group, convert, top, bottom in zip(groups, converters, edges, edges[1:], strict=False):
            block[top:bottom] = convert(group.matrix.read(start, stop))
        block[-1] = 1
        return block

    return Matrix(int(edges[-1]) + 1, groups[0].matrix.columns, np.dtype(dtype), read)
