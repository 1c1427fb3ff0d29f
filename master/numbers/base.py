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
    """How the rows of a matrix become integers of at most 2^bits in magnitude.

    Floats are multiplied by 2^exponent of their row and rounded. Integers have no exponents, and stay as they are.
    """

    exponents: Array | None
    bits: int


class Numbers(ABC):
    """One way to represent a matrix's entries in a job.

    A job calls `measure` once, and `adapt` for each choice of primes. Then it calls `read` to encode, and at last
    `recombine` and `finish` to get the result.
    """

    # What the primes must hold. Before `measure`, it is the most that data of this shape and dtype could need.
    demand: Demand
    # The dtype of the result. Integers become Python's if they do not fit.
    dtype: np.dtype[Any] = np.dtype(np.int64)
    # How many rows are encoded for each of the user's: 2 where a complex row is sent as its two parts.
    stack = 1

    def __init__(self, sides: tuple[Matrix, ...]) -> None:
        # The matrix A of a Gram matrix, or the factors A and Bᵀ of a product.
        self.sides = sides

    @property
    def shape(self) -> tuple[int, int]:
        return self.sides[0].rows, self.sides[-1].rows

    @abstractmethod
    def measure(self, watch: Watch) -> None:
        """Read the data once, and refuse it now if it cannot be used."""

    def adapt(self, blueprint: Blueprint) -> None:
        """Prepare for the primes and the partitions of this plan."""
        self._blueprint = blueprint

    def read(self, side: int, start: int, stop: int) -> Array:
        """Return columns `start:stop` of the matrix that is encoded, which has as many rows as `demand` says."""
        return self.sides[side].read(start, stop)

    def scaling(self, side: int) -> Scaling | None:
        """Return how the columns from `read` become integers, or None if they are the field's elements already."""
        return None

    @abstractmethod
    def recombine(self, elements: list[Array]) -> Array:
        """Return one vector of numbers, given its vector of elements in each field."""

    @abstractmethod
    def finish(self, band: Array, top: int, left: int) -> Array:
        """Return the part of the result that starts at row `top` and column `left`, given its recombined numbers."""

    def error_bound(self, slots: tuple[int, ...]) -> float:
        """Return the relative error that is guaranteed when the workers in `slots` are decoded."""
        return 0.0


def demand_of(sides: tuple[Matrix, ...], capacity: int = 0, field: FiniteField | None = None, stack: int = 1) -> Demand:
    right_rows = stack * sides[1].rows if len(sides) == 2 else None
    return Demand(stack * sides[0].rows, right_rows, sides[0].columns, capacity, (field,) if field else ())


def narrow(integers: Array) -> Array:
    """Return the integers as int64, or as Python integers if that would overflow."""
    if integers.dtype == np.int64:
        return integers
    fits = int(integers.min()) >= -(2**63) and int(integers.max()) < 2**63
    return integers.astype(np.int64 if fits else object, copy=False)
