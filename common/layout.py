"""The sizes of a share and its answer: all that a worker learns about a job."""

from dataclasses import dataclass
from functools import cached_property

from sdgmm.common.algebra import triangle
from sdgmm.common.algebra.fields import DEPTH, Field
from sdgmm.common.algebra.prime_field import PrimeField
from sdgmm.common.arrays import ceil_div

MAX_ROWS = 1 << 18
MAX_FIELDS = 64
# Rows of the result that one call of a kernel covers.
BAND = 256


@dataclass(frozen=True)
class Layout:
    """The fields and sizes of one worker's task, as the `Task` message of worker.proto carries them."""

    fields: tuple[Field, ...]
    rows: int
    # The rows of the second share, or None if the one share is multiplied by its own transpose.
    right_rows: int | None
    columns: int
    slab_columns: int

    @property
    def triangular(self) -> bool:
        """Whether the answer is a packed triangle, and not a whole product."""
        return self.right_rows is None

    @property
    def sides(self) -> tuple[int, ...]:
        """The rows of each share that a worker receives."""
        return (self.rows,) if self.right_rows is None else (self.rows, self.right_rows)

    @cached_property
    def answer_entries(self) -> int:
        return triangle.size(self.rows) if self.triangular else self.rows * self.sides[-1]

    @cached_property
    def answer_bytes(self) -> int:
        return sum(field.packed_bytes(self.answer_entries) for field in self.fields)

    def slab_bytes(self, width: int) -> int:
        """Return the bytes of one slab of `width` columns, in all fields together."""
        return sum(field.packed_bytes(rows * width) for field in self.fields for rows in self.sides)

    def share_bytes(self, columns: int) -> int:
        """Return the bytes of `columns` columns of a share, counted from the start of a slab."""
        slabs, rest = divmod(columns, self.slab_columns)
        return slabs * self.slab_bytes(self.slab_columns) + self.slab_bytes(rest)

    @property
    def batch_columns(self) -> int:
        """The fewest whole slabs that a worker gathers before it multiplies, so that a tile runs at full speed."""
        return min(self.columns, ceil_div(DEPTH, self.slab_columns) * self.slab_columns)

    @property
    def in_bytes(self) -> bool:
        """Whether every field is a prime that fills one byte, which compiled kernels take as it comes."""
        return all(isinstance(field, PrimeField) and field.bits == 8 for field in self.fields)

    def worker_memory(self, threads: int = 1, *, compiled: bool = True) -> int:
        """Return the fewest bytes that a worker reserves: for its sums, two batches, and the work on one field."""
        sums = sum(self.answer_entries * stored_bytes(field) for field in self.fields)
        entries = sum(self.sides) * self.batch_columns
        busy = min(threads, ceil_div(self.rows, BAND))
        if compiled and self.in_bytes:
            work = 2 * entries + busy * BAND * DEPTH
        else:
            bands = busy * min(BAND, self.rows) * self.sides[-1]
            work = (entries + bands) * max(field.working_bytes for field in self.fields)
        return sums + 2 * self.share_bytes(self.batch_columns) + work


def stored_bytes(field: Field) -> int:
    """Return the bytes of memory that one element of the field takes in an array."""
    return 40 + field.bits // 7 if field.dtype == object else field.dtype.itemsize
