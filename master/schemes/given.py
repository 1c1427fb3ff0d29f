"""The scheme of a generator matrix that the user gave. Nothing is assumed of it: all is proved, or it is refused."""

from collections.abc import Collection
from functools import cached_property, lru_cache
from itertools import combinations, islice
from math import comb

import numpy as np

from sdgmm.common.algebra.fields import FiniteField
from sdgmm.common.errors import PlanError, count_of
from sdgmm.master.codes import decoding, linear
from sdgmm.master.codes.code import ENUMERABLE, Code, UnsuitableField, hides_data
from sdgmm.master.generator import Generator
from sdgmm.master.schemes.base import ExactScheme, Size

# The most sets of stragglers that are tried. Each is a linear system of its own.
_STRAGGLER_SETS = 5_000


class Given(ExactScheme):
    """The scheme of a user's generator matrix. Workers take its columns in order, and spare columns go unused."""

    name = "linear"

    def __init__(self, generator: Generator) -> None:
        self._field = generator.field
        self._partitions = generator.partitions
        self._collusion = generator.collusion
        self._matrix = np.stack([self._field.array(row) for row in generator.rows])
        self._columns = self._matrix.shape[1]
        self._needed: dict[int, int] = {}

    def least_partitions(self, collusion: int) -> int:
        return self._partitions

    @cached_property
    def _code(self) -> Code:
        """The code on all of the generator's columns, once it is proved to be private and to decode."""
        if not hides_data(self._field, self._matrix[self._partitions :]):
            raise PlanError(self._why_not_private())
        code = Code(self._field, self._partitions, (self._matrix,), checked=True)
        if clash := decoding.clash(code, self._field):
            raise PlanError(
                f"this generator does not decode, even from all {self._columns} answers: no weights keep each data "
                f"block's product with itself and cancel all others. These products of its rows, counting from 0, "
                f"clash: {clash}"
            )
        return code

    def _why_not_private(self) -> str:
        field = self._field
        x = self._collusion
        if x > self._columns:
            return f"this generator has {x} noise rows but only {self._columns} columns; a column stands for a worker"
        if (sets := comb(self._columns, x)) > ENUMERABLE:
            return (
                f"this generator cannot be shown private: there are {sets:,} sets of {x} of its {self._columns} "
                f"workers, too many to check (the limit is {ENUMERABLE:,}). Use fewer, or Vandermonde noise rows"
            )
        dependent = linear.dependent_column_sets(field, self._matrix[self._partitions :])
        for workers in islice(dependent, _STRAGGLER_SETS):
            shares = self._matrix[:, workers]
            if linear.rank(field, shares) > linear.rank(field, shares[self._partitions :]):
                return f"this generator is not private: {_named(workers)} would learn something about the data"
        return (
            f"this generator cannot be shown private: the noise of {_named(dependent[0])} is not independent; "
            "leave out columns that are zero or follow from others"
        )

    def _decodes(self, slots: Collection[int]) -> bool:
        return bool(slots) and decoding.weights(self._code, tuple(sorted(slots))) is not None

    def threshold(self, partitions: int, collusion: int) -> int:
        """Return how many of the first workers decode. Which other sets do shows when they have answered."""
        return self.workers_needed(partitions, collusion, 0)

    def workers_needed(self, partitions: int, collusion: int, stragglers: int) -> int:
        if (partitions, collusion) != (self._partitions, self._collusion):
            raise PlanError(f"this generator is for p = {self._partitions} and collusion {self._collusion}")
        if stragglers not in self._needed:
            self._needed[stragglers] = self._fewest_that_can_spare(stragglers)
        return self._needed[stragglers]

    def _fewest_that_can_spare(self, stragglers: int) -> int:
        fewest = self.threshold(self._partitions, self._collusion) if stragglers else 1
        needed = tuple(range(min(stragglers, self._columns)))
        tried = 0
        for count in range(fewest + stragglers, self._columns + 1):
            if (sets := comb(count, stragglers)) + tried > _STRAGGLER_SETS:
                raise PlanError(
                    f"this generator cannot be shown to decode without any {stragglers} of {count} workers: there are "
                    f"{sets:,} such sets, too many to check (the limit is {_STRAGGLER_SETS:,}); lower stragglers"
                )
            for needed in combinations(range(count), stragglers):
                tried += 1
                if not self._decodes(set(range(count)).difference(needed)):
                    break
            else:
                return count
        lack = "has no columns to spare" if not tried else f"does not decode without {_named(needed)}"
        raise PlanError(f"this generator cannot allow for {count_of(stragglers, 'straggler')}: it {lack}")

    def workers_used(self, partitions: int, collusion: int, offered: int) -> int:
        return min(offered, self._columns)

    def promises(self, size: Size, slots: Collection[int]) -> bool:
        return self._decodes(slots)

    def check_field(self, field: FiniteField, size: Size) -> None:
        if field != self._field:
            raise UnsuitableField("has a generator over another field")

    def build_finite(self, field: FiniteField, size: Size) -> Code:
        self.check_field(field, size)
        return Code(field, self._partitions, (self._code.generators[0][:, : size.workers],), checked=True)


def _named(workers: Collection[int]) -> str:
    return f"worker{'s' if len(workers) > 1 else ''} {', '.join(map(str, workers))} (its columns, counting from 0)"


@lru_cache(maxsize=32)
def scheme_of(generator: Generator) -> Given:
    return Given(generator)
