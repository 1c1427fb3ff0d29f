"""What is asked of a job, and one way to do it."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

from sdgmm.common.algebra.fields import Field, FiniteField
from sdgmm.common.arrays import ceil_div
from sdgmm.common.layout import Layout
from sdgmm.master.codes.code import Code
from sdgmm.master.schemes.base import Scheme, Size, code_for

_SLAB_BYTES = 1 << 20
_ENCODER_BYTES = 256 << 20
_PRODUCT_SECONDS = 1.5e-11
_WIDEST_BYTES = 5


@dataclass(frozen=True)
class Demand:
    """All that planning knows of the data."""

    rows: int
    # The rows of the second factor's transpose, or None for a Gram matrix.
    right_rows: int | None
    columns: int
    # The product of the primes must exceed this, unless the fields are given.
    capacity: int = 0
    fields: tuple[FiniteField, ...] = ()

    @property
    def is_product(self) -> bool:
        return self.right_rows is not None

    @property
    def shape(self) -> tuple[int, int]:
        """The shape of the result."""
        return self.rows, self.rows if self.right_rows is None else self.right_rows


@dataclass(frozen=True)
class Blueprint:
    """One way to do a whole job, or one of its passes: the scheme, its size and its fields."""

    demand: Demand
    scheme: Scheme
    size: Size
    stragglers: int
    fields: tuple[Field, ...]
    # Whether X workers get a key instead of a share.
    seeded: bool = False
    # Whether finished passes are kept on disk, which calls for more of them.
    resumable: bool = False

    def narrowed(self, fields: tuple[Field, ...], columns: int) -> Self:
        """Return the blueprint of a pass over only these fields and so many columns."""
        if (fields, columns) == (self.fields, self.demand.columns):
            return self
        return replace(self, demand=replace(self.demand, columns=columns), fields=fields)

    @cached_property
    def codes(self) -> tuple[Code, ...]:
        return tuple(code_for(self.scheme, field, self.size) for field in self.fields)

    @cached_property
    def layout(self) -> Layout:
        p = self.size.partitions
        fields = self.fields
        sides = self.demand.shape[: self.scheme.shares]
        columns = self.demand.columns
        if self.scheme.outer:
            sides = tuple(ceil_div(rows, p) for rows in sides)
        else:
            columns = ceil_div(columns, p)
        # A slab fills a message for each worker, unless that would take too much memory to encode.
        by_message = 8 * _SLAB_BYTES // (sum(sides) * sum(field.bits for field in fields))
        blocks = p + self.size.collusion + self.size.workers
        entry_bytes = max(2 * len(fields) if field.is_native else field.working_bytes for field in fields)
        by_memory = _ENCODER_BYTES // (max(sum(sides), 8) * blocks * entry_bytes)
        width = min(columns, max(128, min(by_message, by_memory) // 64 * 64))
        return Layout(fields, sides[0], sides[1] if self.scheme.shares == 2 else None, columns, width)

    @cached_property
    def threshold(self) -> int:
        return self.scheme.workers_needed(self.size.partitions, self.size.collusion, self.stragglers) - self.stragglers

    @property
    def upload_bytes(self) -> int:
        shares = self.size.workers - self.size.collusion if self.seeded else self.size.workers
        return shares * self.layout.share_bytes(self.layout.columns)

    @property
    def download_bytes(self) -> int:
        return self.threshold * self.layout.answer_bytes

    @property
    def worker_seconds(self) -> float:
        """A rough time for one worker's product, on one core.

        A field of n bytes takes about n² times as long as one that the fast kernel takes.
        """
        weight = sum(min(ceil_div(field.bits, 8), _WIDEST_BYTES) ** 2 for field in self.fields)
        return self.layout.answer_entries * self.layout.columns * weight * _PRODUCT_SECONDS

    @property
    def answer_bytes(self) -> int:
        """The bytes of all answers together, if every worker answers."""
        return self.size.workers * self.layout.answer_bytes


def moduli_of(fields: tuple[Field, ...]) -> tuple[int, ...]:
    return tuple(field.order for field in fields[::-1] if isinstance(field, FiniteField))
