"""How the user's numbers become elements of a job's fields, and its decoded elements become the result."""

from abc import ABC, abstractmethod

import numpy as np

from sdgmm.common.algebra.fields import FiniteField
from sdgmm.common.arrays import Array
from sdgmm.master.matrix import Matrix
from sdgmm.master.plans.planning import Blueprint, Demand
from sdgmm.master.watch import Watch


class Numbers(ABC):
    """A job calls `measure` once, `adapt` for each attempt, `write` for each block, then `recombine` and `finish`."""

    # Known before `measure`, as the most that data of this shape and dtype could need.
    demand: Demand

    def __init__(self, sides: tuple[Matrix, ...]) -> None:
        # A, or A and Bᵀ.
        self.sides = sides

    @abstractmethod
    def measure(self, watch: Watch) -> None:
        """Read the data once, and refuse it now if it cannot be used."""

    def adapt(self, blueprint: Blueprint) -> None:
        self._blueprint = blueprint

    def read(self, side: int, start: int, stop: int) -> Array:
        """Some columns of the matrix that is encoded, which has the rows that `demand` says."""
        return self.sides[side].read(start, stop)

    @abstractmethod
    def write(self, side: int, block: Array, outs: list[Array]) -> None:
        """Put a block that `read` gave into one array for each field."""

    @abstractmethod
    def recombine(self, elements: list[Array]) -> Array:
        """One vector of numbers from a vector in each field."""

    @abstractmethod
    def finish(self, matrix: Array) -> Array: ...

    def error_bound(self, slots: tuple[int, ...]) -> float:
        return 0.0


def demand_of(sides: tuple[Matrix, ...], capacity: int = 0, field: FiniteField | None = None, stack: int = 1) -> Demand:
    right_rows = stack * sides[1].rows if len(sides) == 2 else None
    return Demand(stack * sides[0].rows, right_rows, sides[0].columns, capacity, field)


def narrow(integers: Array) -> Array:
    """int64, or Python integers where that would overflow."""
    fits = int(integers.min()) >= -(2**63) and int(integers.max()) < 2**63
    return integers.astype(np.int64 if fits else object, copy=False)
