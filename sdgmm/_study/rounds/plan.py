"""Which workers take part in an attempt, and the plan of a product round. Every party works both out for itself."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from math import isqrt, prod
from typing import Self, cast

from sdgmm._study.terms import Terms
from sdgmm.common.algebra.prime_field import PrimeField
from sdgmm.common.arrays import Array, ceil_div
from sdgmm.common.errors import ProtocolError
from sdgmm.common.layout import Layout
from sdgmm.master.codes import decoding
from sdgmm.master.codes.code import Code, with_bare_noise
from sdgmm.master.plans.moduli import choose_fields
from sdgmm.master.schemes.base import Size, code_for
from sdgmm.master.schemes.orthogonal import Orthogonal
from sdgmm.master.shares.checking import projection_size

MOST_OBSERVATIONS = 10**9
SCHEME = Orthogonal()
NOT_ALLOWED = "it asked for an attempt that the study file does not allow"

_SLAB_BYTES = 4 << 20


@dataclass(frozen=True)
class Crew:
    """The workers of one attempt, by slot."""

    workers: tuple[str, ...]
    size: Size

    @classmethod
    def of(cls, terms: Terms, lost: Sequence[str]) -> Self:
        """Any 2X + 1 of the listed workers keep the data private, so only whom to leave out is taken on trust."""
        workers = [name for name in terms.workers if name not in lost]
        collusion = terms.rules.collusion
        if len(workers) <= 2 * collusion or len(workers) + len(lost) != len(terms.workers):
            raise ProtocolError(NOT_ALLOWED)
        partitions = len(workers) - 2 * collusion if terms.rules.by_variables else 1
        if partitions % 4 == 2:  # half of the one-byte primes would not do
            partitions -= 1
        size = Size(partitions, collusion, partitions + 2 * collusion)
        return cls(tuple(workers[: size.workers]), size)


@dataclass(frozen=True)
class ProductShape:
    """The sizes of a product L·Rᵀ, where L and R are each the owners' rows stacked in the order of the study file."""

    # How many rows of L each owner has.
    left: tuple[int, ...]
    # The same for R. It is empty for the Gram matrix L·Lᵀ.
    right: tuple[int, ...]
    columns: int
    # Each row's norm is at most 2^bits, before its entries are rounded to integers.
    bits: int

    @property
    def sides(self) -> tuple[tuple[int, ...], ...]:
        return (self.left, self.right) if self.right else (self.left,)


@dataclass(frozen=True)
class ProductPlan:
    crew: Crew
    shape: ProductShape
    fields: tuple[PrimeField, ...]
    # The slots of the X workers that get a key instead of a share. Format 1 has none.
    seeded: tuple[int, ...] = ()

    @classmethod
    def of(cls, crew: Crew, shape: ProductShape, number: int) -> Self:
        """Return the plan of a format 2 study's round of that number. Workers take turns at getting keys."""
        rounded_norm = 2**shape.bits + isqrt(shape.columns) + 1
        collusion = crew.size.collusion
        seeded = tuple((number * collusion + at) % crew.size.workers for at in range(collusion))
        return cls(crew, shape, choose_fields(SCHEME, crew.size, 2 * rounded_norm**2), seeded)

    @cached_property
    def checks(self) -> int:
        """The number of check rows, k, that lets a wrong answer pass with probability below 2⁻⁴⁰."""
        return max(map(projection_size, self.fields))

    @property
    def rows(self) -> int:
        """The number of rows of L, t, without the check rows."""
        return sum(self.shape.left)

    @cached_property
    def codes(self) -> list[Code]:
        """The code in each field, in the form where a seeded worker's share is a block of noise itself."""
        codes = [code_for(SCHEME, field, self.crew.size) for field in self.fields]
        return [with_bare_noise(code, self.seeded) for code in codes] if self.seeded else codes

    @cached_property
    def weights(self) -> list[Array]:
        """The row of weights that turns the answers into the product, in each field."""
        return [cast(Array, decoding.weights(code, tuple(range(self.crew.size.workers)))) for code in self.codes]

    @cached_property
    def layout(self) -> Layout:
        """The sizes of a worker's stacked share, and of its answer and the addends."""
        left = self.rows + self.checks
        right = sum(self.shape.right)
        columns = ceil_div(self.shape.columns, self.crew.size.partitions)
        slab_columns = max(1, _SLAB_BYTES // (1024 * (left + right) * len(self.fields))) * 1024
        return Layout(self.fields, left, right or None, columns, slab_columns)

    def heights(self, owner: int) -> list[int]:
        """Return how many rows of each side the owner at that position shares, with its check rows."""
        left, *right = (side[owner] for side in self.shape.sides)
        return [left + self.checks if left else 0, *right]

    def own_rows(self, owner: int) -> slice:
        """Return the owner's rows of L, which are also its columns of U."""
        first = sum(self.shape.left[:owner])
        return slice(first, first + self.shape.left[owner])

    def slabs(self) -> Iterator[tuple[int, int]]:
        """Yield the first column and the width of each slab of a share."""
        layout = self.layout
        for start in range(0, layout.columns, layout.slab_columns):
            yield start, min(layout.slab_columns, layout.columns - start)

    def packed_bytes(self, entries: int) -> int:
        """Return the bytes of so many entries in every field."""
        return sum(field.packed_bytes(entries) for field in self.fields)

    def unpack(self, data: memoryview, *shape: int) -> list[Array]:
        """Return an array of that shape for each field."""
        entries = prod(shape)
        arrays = []
        for field in self.fields:
            size = field.packed_bytes(entries)
            arrays.append((field.unpack(data[:size], entries) if entries else field.array([])).reshape(shape))
            data = data[size:]
        return arrays
