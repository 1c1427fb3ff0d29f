"""One job's running answer, built up from the bytes of its share or from its key."""

from collections.abc import Callable, Iterator
from functools import partial
from threading import Event
from typing import cast

import numpy as np

from sdgmm.common.algebra.fields import FiniteField
from sdgmm.common.algebra.noise import Expansion
from sdgmm.common.algebra.prime_field import PrimeField
from sdgmm.common.arrays import Array, Bytes
from sdgmm.common.layout import Layout
from sdgmm.worker.kernels.recycling import RECYCLER
from sdgmm.worker.kernels.steps import Step, product_steps, tile_steps
from sdgmm.worker.kernels.tiling import Method, unset

# A multiple of 8, so that every piece but the last ends on a whole byte.
_PIECE_ENTRIES = 1 << 18

Rounds = Iterator[list[Step]]


class Answer:
    def __init__(self, layout: Layout, method: Method) -> None:
        RECYCLER.prepare_for((layout.sides, method), method.memory - layout.answer_bytes)
        self._layout = layout
        self._method = method
        self._expansions: dict[int, Expansion] = {}
        # Once this is set, the steps may leave their work undone.
        self.stopped = Event()
        self.sums = [np.zeros(layout.answer_entries, field.dtype) for field in layout.fields]

    def absorb(self, batch: memoryview, columns: int) -> Rounds:
        """Return the rounds of steps that add some slabs, `columns` wide together, to the answer."""
        layout = self._layout
        cursors = [layout.share_bytes(at) for at in range(0, columns, layout.slab_columns)]

        def block(number: int, _side: int, slab: int, entries: int) -> Array:
            field = layout.fields[number]
            start = cursors[slab]
            cursors[slab] += field.packed_bytes(entries)
            return field.unpack(batch[start : cursors[slab]], entries)

        return self.multiply(block, columns)

    def expand(self, key: bytes, columns: int) -> Rounds:
        """Return the rounds of steps that add the next slabs of the share that a key stands for."""

        def block(number: int, side: int, _slab: int, entries: int) -> Array:
            field = cast(FiniteField, self._layout.fields[number])
            stream = 2 * number + side
            if stream not in self._expansions:
                self._expansions[stream] = Expansion(field, key, stream)
            self._expansions[stream].fill(elements := np.empty(entries, field.dtype))
            return elements

        return self.multiply(block, columns)

    def multiply(self, block: Callable[[int, int, int, int], Array], columns: int) -> Rounds:
        """Yield the rounds for a batch whose blocks `block(field, side, slab, entries)` gives, field by field."""
        layout = self._layout
        kernel = self._method.kernel
        tiling = self._method.tiling
        for number, (field, sums) in enumerate(zip(layout.fields, self.sums, strict=True)):
            sides = [self._gather(partial(block, number, at), rows, columns) for at, rows in enumerate(layout.sides)]
            if tiling:
                yield tile_steps(kernel, tiling, cast(PrimeField, field), sums, sides, layout.rows, self.stopped)
            else:
                yield from product_steps(kernel, field, sums, sides[0], None if layout.triangular else sides[1])

    def _gather(self, block: Callable[[int, int], Array], rows: int, columns: int) -> Array:
        step = self._layout.slab_columns
        tiling = self._method.tiling
        first = block(0, rows * min(step, columns)).reshape(rows, -1)
        if columns <= step and not tiling:
            return first
        if tiling:
            matrix = unset(*tiling.padded(rows, columns))
            matrix[rows:] = 0
            matrix[:rows, columns:] = 0
        else:
            matrix = np.empty((rows, columns), first.dtype)
        matrix[:rows, : first.shape[1]] = first
        for slab, left in enumerate(range(step, columns, step), 1):
            width = min(step, columns - left)
            matrix[:rows, left : left + width] = block(slab, rows * width).reshape(rows, width)
        return matrix

    def pieces(self) -> Iterator[Bytes]:
        for field, sums in zip(self._layout.fields, self.sums, strict=True):
            for at in range(0, len(sums), _PIECE_ENTRIES):
                yield field.pack(sums[at : at + _PIECE_ENTRIES])
