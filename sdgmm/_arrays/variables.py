"""Variables over the same observations, each in its own dtype, so that large integers beside floats stay exact."""

from bisect import bisect_right
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import accumulate
from typing import Any

import numpy as np

from sdgmm._arrays.entries import is_sparse, working_dtype
from sdgmm.common.arrays import Array, native_dtype
from sdgmm.master.matrix import Matrix

_CHUNK_ENTRIES = 1 << 18


def as_matrix(part: Any, dtype: Any = None) -> Matrix:
    """Return an array as a `Matrix`. A sparse one is made dense one slab at a time."""
    if not is_sparse(part):
        return Matrix.of(part, dtype)
    columns = part.tocsc()
    wanted = np.dtype(dtype or part.dtype)
    return Matrix(
        part.shape[0],
        part.shape[1],
        wanted,
        lambda start, stop: columns[:, start:stop].toarray().astype(wanted, copy=False),
    )


@dataclass(frozen=True)
class Variables:
    # Arrays that stand one above the other, with a row for each variable. They may be sparse, streamed or masked.
    parts: list[Any]
    labels: Any = None

    @cached_property
    def _edges(self) -> list[int]:
        return [0, *accumulate(part.shape[0] for part in self.parts)]

    @property
    def count(self) -> int:
        return self._edges[-1]

    @property
    def observations(self) -> int:
        return int(self.parts[0].shape[1])

    @property
    def names(self) -> list[Any]:
        return list(range(self.count) if self.labels is None else self.labels)

    @property
    def dtype(self) -> np.dtype[Any]:
        """A dtype that holds all the variables, and holds them exactly if they are integers."""
        dtypes = {part.dtype for part in self.parts}
        if floating := working_dtype(*dtypes):
            return floating
        common = np.result_type(*dtypes)
        return np.dtype(object) if common.kind == "f" else common  # int64 beside uint64

    def between(self, start: int, stop: int) -> list[Any]:
        """Return the parts that hold variables `start:stop`, as they are stored."""
        found = []
        for at in range(bisect_right(self._edges, start) - 1, len(self.parts)):
            if (top := self._edges[at]) >= stop:
                break
            found.append(self.parts[at][max(start - top, 0) : stop - top])
        return [part for part in found if part.shape[0]]

    def rows(self, start: int, stop: int) -> list[Array]:
        """Return the parts that hold variables `start:stop`, as dense arrays."""
        return [part.toarray() if is_sparse(part) else part for part in self.between(start, stop)]

    def chunks(self) -> Iterator[tuple[int, int]]:
        """Yield the start and the stop of runs of variables that are small enough to read at once."""
        step = max(1, _CHUNK_ENTRIES // self.observations)
        return ((start, min(start + step, self.count)) for start in range(0, self.count, step))

    def stacked(self, dtype: Any = None) -> Matrix:
        """Return one matrix with a row for each variable."""
        matrices = [as_matrix(part, dtype or self.dtype) for part in self.parts]
        if len(matrices) == 1:
            return matrices[0]

        def read(start: int, stop: int) -> Array:
            return np.vstack([matrix.read(start, stop) for matrix in matrices])

        return Matrix(self.count, self.observations, matrices[0].dtype, read)

    def transposed(self, dtype: Any = None) -> Matrix:
        """Return one matrix with a row for each observation."""
        wanted = native_dtype(dtype or self.dtype)
        if len(self.parts) == 1:
            return as_matrix(self.parts[0].T, wanted)

        def read(start: int, stop: int) -> Array:
            return np.hstack([part.T.astype(wanted) for part in self.rows(start, stop)])

        return Matrix(self.observations, self.count, wanted, read)
