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
    """A family of codes, with one for each size and field. `schemes.SCHEMES` lists those that have a name."""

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
        """Return how many answers decode, whichever workers they come from. The paper calls this R."""

    def fewest_workers(self, partitions: int, collusion: int) -> int:
        """Return how many answers decode if they come from the first workers."""
        return self.threshold(partitions, collusion)

    def workers_needed(self, partitions: int, collusion: int, stragglers: int) -> int:
        """Return how many workers it takes to do without any `stragglers`, or raise PlanError if none would do."""
        if stragglers:
            return self.threshold(partitions, collusion) + stragglers
        return self.fewest_workers(partitions, collusion)

    def workers_used(self, partitions: int, collusion: int, offered: int) -> int:
        """Return how many of the offered workers get a share when the user has fixed the partitions."""
        return offered

    def promises(self, size: Size, slots: Collection[int]) -> bool:
        """Return whether the answers of the workers in `slots` are meant to decode."""
        p, x = size.partitions, size.collusion
        return len(slots) >= self.threshold(p, x) or all(slot in slots for slot in range(self.fewest_workers(p, x)))

    @abstractmethod
    def build(self, field: Field, size: Size) -> Code: ...


class ExactScheme(Scheme):
    """A scheme over finite fields, whose result has no rounding error."""

    def field_size(self, size: Size) -> int:
        """Return the fewest elements that a field for this scheme can have."""
        return size.workers + 1

    def check_field(self, field: FiniteField, size: Size) -> None:
        """Raise UnsuitableField if the scheme has no code there. This is all that planning asks, so it is quick."""
        if field.order < self.field_size(size):
            raise UnsuitableField(f"needs a field of at least {self.field_size(size)} elements")

    def smallest_prime(self, size: Size) -> int:
        """Return the size below which primes are not worth trying, when the master is free to choose."""
        return 0

    @abstractmethod
    def build_finite(self, field: FiniteField, size: Size) -> Code: ...

    def build(self, field: Field, size: Size) -> Code:
        return self.build_finite(cast(FiniteField, field), size)


@lru_cache(maxsize=1024)
def code_for(scheme: Scheme, field: Field, size: Size) -> Code:
    return scheme.build(field, size)


def first_points(field: FiniteField, count: int) -> Array:
    """Return the elements 1 to `count`, which are distinct and nonzero."""
    return field.array(range(1, count + 1))
