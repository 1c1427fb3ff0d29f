"""The plan of one attempt, which every party works out from its own study file."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from math import prod
from typing import Self, cast

from sdgmm._study.numbers import NORM_BITS, WIDE_PRIME
from sdgmm._study.terms import Terms
from sdgmm.common.algebra.prime_field import PrimeField
from sdgmm.common.arrays import Array, ceil_div
from sdgmm.common.errors import ProtocolError
from sdgmm.common.layout import Layout
from sdgmm.master.codes import decoding
from sdgmm.master.codes.code import Code
from sdgmm.master.plans.moduli import choose_fields
from sdgmm.master.schemes.base import Size, code_for
from sdgmm.master.schemes.orthogonal import Orthogonal
from sdgmm.master.shares.checking import projection_size

MOST_OBSERVATIONS = 10**9

_SCHEME = Orthogonal()
_SLAB_BYTES = 4 << 20


@dataclass(frozen=True)
class Plan:
    # By slot.
    workers: tuple[str, ...]
    size: Size
    fields: tuple[PrimeField, ...]
    variables: int  # t
    checks: int  # k
    # The matched rows, or 0 if no shares are sent.
    observations: int

    @classmethod
    def of(cls, terms: Terms, lost: Sequence[str], observations: int) -> Self:
        """Any 2X + 1 of the listed workers keep the data private, so only whom to leave out is taken on trust."""
        workers, x = [name for name in terms.workers if name not in lost], terms.rules.collusion
        by_variables = terms.rules.by_variables
        possible = 0 < observations <= MOST_OBSERVATIONS if by_variables else observations == 0
        if len(workers) <= 2 * x or len(workers) + len(lost) != len(terms.workers) or not possible:
            raise ProtocolError("it asked for an attempt that the study file does not allow")
        p = len(workers) - 2 * x if by_variables else 1
        if p % 4 == 2:  # half of the one-byte primes would not do
            p -= 1
        size = Size(p, x, p + 2 * x)
        fields = choose_fields(_SCHEME, size, 2 ** (2 * NORM_BITS + 1)) if by_variables else (PrimeField(WIDE_PRIME),)
        checks = max(map(projection_size, fields))
        # A site adds a row of ones, for the sums and the count.
        variables = len(terms.variables) if by_variables else len(terms.variables) + 1
        return cls(tuple(workers[: size.workers]), size, fields, variables, checks, observations)

    @cached_property
    def codes(self) -> list[Code]:
        return [code_for(_SCHEME, field, self.size) for field in self.fields]

    @cached_property
    def weights(self) -> list[Array]:
        """For each field, one row."""
        return [cast(Array, decoding.weights(code, tuple(range(self.size.workers)))) for code in self.codes]

    @cached_property
    def layout(self) -> Layout:
        """Of a worker's stacked share, and of its answer and the addends."""
        rows, columns = self.variables + self.checks, ceil_div(self.observations, self.size.partitions)
        return Layout(self.fields, rows, None, columns, max(1, _SLAB_BYTES // (1024 * rows * len(self.fields))) * 1024)

    @property
    def slabs(self) -> range:
        return range(0, self.layout.columns, self.layout.slab_columns)

    def width(self, start: int) -> int:
        return min(self.layout.slab_columns, self.layout.columns - start)

    def packed_bytes(self, entries: int) -> int:
        """Of so many entries in every field."""
        return sum(field.packed_bytes(entries) for field in self.fields)

    def unpack(self, data: memoryview, *shape: int) -> list[Array]:
        entries, arrays = prod(shape), []
        for field in self.fields:
            size = field.packed_bytes(entries)
            arrays.append(field.unpack(data[:size], entries).reshape(shape))
            data = data[size:]
        return arrays
