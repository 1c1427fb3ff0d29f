"""One job's running answer, built up from the bytes of its share."""

from collections.abc import Iterator

import numpy as np

from sdgmm.common.arrays import Array, Bytes
from sdgmm.common.layout import Layout
from sdgmm.worker.kernels.steps import Step, product_steps

# A multiple of 8, so that every piece but the last ends on a whole byte.
_PIECE_ENTRIES = 1 << 18


class Answer:
    def __init__(self, layout: Layout, kernel: str) -> None:
        self._layout = layout
        self._kernel = kernel
        self._sums = [np.zeros(layout.answer_entries, field.dtype) for field in layout.fields]

    def absorb(self, batch: memoryview, columns: int) -> Iterator[list[Step]]:
        """The rounds of steps that add some slabs, `columns` wide together, to the answer."""
        layout = self._layout
        widths = [min(layout.slab_columns, columns - at) for at in range(0, columns, layout.slab_columns)]
        cursors = [layout.share_bytes(at) for at in range(0, columns, layout.slab_columns)]
        for field, sums in zip(layout.fields, self._sums, strict=True):
            sides: list[Array] = []
            for rows in layout.sides:
                blocks = []
                for slab, width in enumerate(widths):
                    start = cursors[slab]
                    cursors[slab] += field.packed_bytes(rows * width)
                    blocks.append(field.unpack(batch[start : cursors[slab]], rows * width).reshape(rows, width))
                sides.append(np.hstack(blocks) if len(blocks) > 1 else blocks[0])
            yield from product_steps(self._kernel, field, sums, sides[0], None if layout.triangular else sides[1])

    def pieces(self) -> Iterator[Bytes]:
        for field, sums in zip(self._layout.fields, self._sums, strict=True):
            for at in range(0, len(sums), _PIECE_ENTRIES):
                yield field.pack(sums[at : at + _PIECE_ENTRIES])
