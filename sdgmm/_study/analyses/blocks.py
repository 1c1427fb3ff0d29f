"""Inner products of real rows that two owners hold, split by variables.

A row runs over people and, for each person, over some terms: it is a multiplier of that person times each term. The
owner tells the analyst one power of two for a whole panel of rows, which bounds their norms, and scales them by it.
"""

import asyncio
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from sdgmm._study.analyses.exchange import Follower, Leader, ProductShape
from sdgmm._study.terms import Terms
from sdgmm.common.arrays import Array, ceil_div
from sdgmm.common.errors import ProtocolError
from sdgmm.master.matrix import Matrix

_CHUNK_ENTRIES = 1 << 19
_LARGEST_EXPONENT = 500


@dataclass(frozen=True)
class Panel:
    """Both functions take a slice of the people."""

    rows: int
    # Returns rows × people.
    multipliers: Callable[[slice], Array]
    # Returns people × terms. With None there is one term, which is 1.
    terms: Callable[[slice], Array] | None = None

    @classmethod
    def of(cls, values: Array) -> Self:
        return cls(len(values), lambda some: values[:, some])

    def exponent(self, people: int, terms: int) -> int:
        """Return the least e for which every row's norm is below 2^e."""
        squares = np.zeros(self.rows)
        step = max(256, _CHUNK_ENTRIES // max(self.rows, terms))
        with np.errstate(all="ignore"):
            for start in range(0, people, step):
                some = slice(start, min(start + step, people))
                sizes = (self.terms(some) ** 2).sum(axis=1) if self.terms else np.ones(some.stop - start)
                squares += self.multipliers(some) ** 2 @ sizes
        if not squares.max(initial=0) < 4.0 ** (_LARGEST_EXPONENT - 1):
            raise ProtocolError("its coefficients lead to numbers that are out of range")
        return max(int(np.frexp(np.sqrt(squares.max(initial=0)) * (1 + 2.0**-20))[1]), -_LARGEST_EXPONENT)


@dataclass(frozen=True)
class RealProduct:
    """The public sizes of one rectangular product. Each side lists its panels' owners and rows."""

    left: tuple[tuple[str, int], ...]
    right: tuple[tuple[str, int], ...]
    terms: int
    bits: int

    def shape(self, terms: Terms, people: int) -> ProductShape:
        left, right = (
            tuple(sum(rows for holder, rows in side if holder == owner) for owner in terms.owners)
            for side in (self.left, self.right)
        )
        return ProductShape(left, right, people * self.terms, self.bits)


def _check_exponents(exponents: Array) -> None:
    if np.abs(exponents).max() > _LARGEST_EXPONENT:
        raise ProtocolError("its scales are out of range")


async def lead(leader: Leader, block: RealProduct) -> tuple[Array, Array]:
    """Return each left row's inner product with each right row, in the panels' order, and its likely rounding error."""
    owners = leader.terms.owners
    scales = []
    places = []
    for side in (block.left, block.right):
        heights = [rows for _, rows in side]
        powers = [(await leader.hear(owner, 1, _check_exponents))[0] for owner, _ in side]
        scales.append(np.repeat(np.array(powers, int), heights) - block.bits)
        # The round stacks rows by owner.
        places.append(
            np.argsort(np.argsort(np.repeat([owners.index(owner) for owner, _ in side], heights), stable=True))
        )
    product = await leader.product(block.shape(leader.terms, leader.observations))
    exponents = scales[0][:, None] + scales[1]
    # Each entry is off by less than one unit, at random, and meets a row whose norm is below 2^bits units.
    return np.ldexp(product[np.ix_(*places)].astype(float), exponents), np.ldexp(2.0, exponents + block.bits)


async def follow(
    follower: Follower, block: RealProduct, shape: ProductShape, sides: Sequence[Sequence[Panel]], **about: Any
) -> None:
    """Contribute this owner's panels of the left and of the right side, in the order of the block."""
    people = shape.columns // block.terms
    matrices: list[Matrix | None] = []
    for panels in sides:
        exponents = [await asyncio.to_thread(panel.exponent, people, block.terms) for panel in panels]
        for exponent in exponents:
            await follower.tell([exponent], "a power of two that bounds the size of some rows")
        matrices.append(_rounded(panels, exponents, block, people) if panels else None)
    await follower.product(shape, matrices, **about)


def _rounded(panels: Sequence[Panel], exponents: list[int], block: RealProduct, people: int) -> Matrix:
    """Return the rows as integers, rounded up or down at random so that equal people's errors do not add up."""
    rows = sum(panel.rows for panel in panels)
    generator = np.random.default_rng()

    def read(start: int, stop: int) -> Array:
        some = slice(start // block.terms, ceil_div(stop, block.terms))
        values = np.empty((rows, some.stop - some.start, block.terms))
        top = 0
        for panel, exponent in zip(panels, exponents, strict=True):
            terms = np.ldexp(panel.terms(some) if panel.terms else 1.0, block.bits - exponent)
            np.multiply(panel.multipliers(some)[:, :, None], terms, out=values[top : top + panel.rows])
            top += panel.rows
        wanted = values.reshape(rows, -1)[:, start - some.start * block.terms :][:, : stop - start]
        if block.bits < 52:  # beyond that, the sum would itself be rounded
            wanted += generator.random(stop - start)
        return np.asarray(np.floor(wanted, out=wanted) if block.bits < 52 else np.rint(wanted, out=wanted))

    return Matrix(rows, people * block.terms, np.dtype(np.float64), read)
