"""How the user's numbers become elements of a job's fields, and its decoded elements become the result."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any

import numpy as np

from sdgmm.common.algebra.fields import FiniteField
from sdgmm.common.arrays import Array
from sdgmm.master.matrix import Matrix
from sdgmm.master.plans.blueprint import Blueprint, Demand
from sdgmm.master.watch import Watch


@dataclass(frozen=True)
class Scaling:
    """Integers, or floats times 2^exponent of their row and rounded. Either way they are at most 2^bits."""

    exponents: Array | None
    bits: int


class Numbers(ABC):
    """A job calls `measure` once and `adapt` for each choice of primes. Then it reads, and at last it recombines."""

    # Known before `measure`, as the most that data of this shape and dtype could need.
    demand: Demand
    # Of the result. Integers become Python's if they do not fit.
    dtype: np.dtype[Any] = np.dtype(np.int64)
    # The rows that are encoded for each of the user's.
    stack = 1

    def __init__(self, sides: tuple[Matrix, ...]) -> None:
        # A, or A and Bᵀ.
        self.sides = sides

    @property
    def shape(self) -> tuple[int, int]:
        return self.sides[0].rows, self.sides[-1].rows

    @abstractmethod
    def measure(self, watch: Watch) -> None:
        """Read the data once, and refuse it now if it cannot be used."""

    def adapt(self, blueprint: Blueprint) -> None:
        self._blueprint = blueprint

    def read(self, side: int, start: int, stop: int) -> Array:
        """Some columns of the matrix that is encoded, which has the rows that `demand` says."""
        return self.sides[side].read(start, stop)

    def scaling(self, side: int) -> Scaling | None:
        """How what `read` gives is reduced modulo primes. None if it consists of the field's elements already."""
        return None

    @abstractmethod
    def recombine(self, elements: list[Array]) -> Array:
        """One vector of numbers from a vector in each field."""

    @abstractmethod
    def finish(self, band: Array, top: int, left: int) -> Array:
        """The part of the result that starts at row `top` and column `left`, from its recombined numbers."""

    def error_bound(self, slots: tuple[int, ...]) -> float:
        return 0.0


def demand_of(sides: tuple[Matrix, ...], capacity: int = 0, field: FiniteField | None = None, stack: int = 1) -> Demand:
    right_rows = stack * sides[1].rows if len(sides) == 2 else None
    return Demand(stack * sides[0].rows, right_rows, sides[0].columns, capacity, (field,) if field else ())


def narrow(integers: Array) -> Array:
    """int64, or Python integers where that would overflow."""
    if integers.dtype == np.int64:
        return integers
    fits = int(integers.min()) >= -(2**63) and int(integers.max()) < 2**63
    return integers.astype(np.int64 if fits else object, copy=False)
