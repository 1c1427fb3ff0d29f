"""What a scheme has to say about itself. `master/codes/code.py` has the model that they all share."""

from abc import ABC, abstractmethod
from collections.abc import Collection
from dataclasses import dataclass
from functools import lru_cache
from typing import cast

from sdgmm.common.algebra.fields import Field, FiniteField
from sdgmm.common.arrays import Array
from sdgmm.master.codes.code import Code, UnsuitableField


@dataclass(frozen=True)
class Size:
    partitions: int  # p
    collusion: int  # X
    workers: int  # N


class Scheme(ABC):
    """A family of codes. This package's table lists the named ones."""

    name: str
    # How many shares each worker gets: one that it multiplies by its own transpose, or one of each factor.
    shares = 1
    # Whether blocks are groups of rows, each pair of which gives one block of the result, and not groups of columns.
    outer = False
    # Whether its shares have noise. A scheme without any runs only with collusion=0.
    has_noise = True
    # Whether its noise only limits what a worker learns, to the keyword `leakage`.
    takes_leakage = False

    def least_partitions(self, collusion: int) -> int:
        return 1

    @abstractmethod
    def threshold(self, partitions: int, collusion: int) -> int:
        """R: how many answers decode, whichever they are."""

    def fewest_workers(self, partitions: int, collusion: int) -> int:
        """This many decode if they are the first ones."""
        return self.threshold(partitions, collusion)

    def workers_needed(self, partitions: int, collusion: int, stragglers: int) -> int:
        """Raises PlanError if no number would do."""
        if stragglers:
            return self.threshold(partitions, collusion) + stragglers
        return self.fewest_workers(partitions, collusion)

    def workers_used(self, partitions: int, collusion: int, offered: int) -> int:
        return offered

    def promises(self, size: Size, slots: Collection[int]) -> bool:
        """Whether the answers of these workers are meant to decode."""
        p, x = size.partitions, size.collusion
        return len(slots) >= self.threshold(p, x) or all(slot in slots for slot in range(self.fewest_workers(p, x)))

    @abstractmethod
    def build(self, field: Field, size: Size) -> Code: ...


class ExactScheme(Scheme):
    def field_size(self, size: Size) -> int:
        """The fewest elements that a field can have."""
        return size.workers + 1

    def check_field(self, field: FiniteField, size: Size) -> None:
        """Raise UnsuitableField if the scheme has no code there. This is all that planning asks, so it is quick."""
        if field.order < self.field_size(size):
            raise UnsuitableField(f"needs a field of at least {self.field_size(size)} elements")

    def smallest_prime(self, size: Size) -> int:
        """Smaller primes are not worth trying when the master is free to choose."""
        return 0

    @abstractmethod
    def build_finite(self, field: FiniteField, size: Size) -> Code: ...

    def build(self, field: Field, size: Size) -> Code:
        return self.build_finite(cast(FiniteField, field), size)


@lru_cache(maxsize=1024)
def code_for(scheme: Scheme, field: Field, size: Size) -> Code:
    return scheme.build(field, size)


def first_points(field: FiniteField, count: int) -> Array:
    """Distinct nonzero elements."""
    return field.array(range(1, count + 1))
