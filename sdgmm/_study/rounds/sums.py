"""A sum round adds one vector from each owner, by Shamir's sharing.

Each owner sends worker i the value at i + 1 of a uniform polynomial of degree X whose constant term is its vector, so
any X workers learn nothing. A worker adds what it gets. The receiver accepts only 2X + 1 or more answers that lie on
one polynomial of degree X. At least X + 1 of them are honest and fix that polynomial, so a lying worker is always
caught, even one that is also an owner. The analyst has nothing to choose.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from sdgmm._study.rounds.plan import Crew
from sdgmm._study.rounds.product import failed_check
from sdgmm.common.algebra.noise import Noise
from sdgmm.common.algebra.prime_field import PrimeField
from sdgmm.common.arrays import Array, Bytes

# Long vectors are sent in pieces of so many entries, which bounds everyone's memory. Each ends on a whole byte.
PIECE_ENTRIES = 1 << 13


class WideField(PrimeField):
    """A field of hundreds of bits. It multiplies in Python's integers, since limbs would take kilobytes an entry."""

    def matmul(self, a: Array, b: Array) -> Array:
        return np.asarray(a @ b % self.order)


WIDE_FIELD = WideField(2**521 - 1)
COUNT_FIELD = PrimeField(2**32 - 5)


def pieces(entries: int, most: int = PIECE_ENTRIES) -> Iterator[tuple[int, int]]:
    """Yield the first entry and the length of each piece."""
    return ((start, min(most, entries - start)) for start in range(0, entries, most))


@dataclass(frozen=True)
class SumPlan:
    crew: Crew
    field: PrimeField
    entries: int

    def _wide(self, elements: Array) -> Array:
        """Return the elements in a type that holds their product with a worker's number."""
        return elements if self.field.dtype == object else elements.astype(np.int64)

    def deal(self, piece: Array | None, length: int, noise: Noise) -> list[Bytes]:
        """Return each worker's share of some integers. For None, they are uniform, which blots out the whole sum."""
        field = self.field
        coefficients = self._wide(noise.draw(field, self.crew.size.collusion + 1, length))
        if piece is not None:
            coefficients[-1] = piece % field.order
        shares = []
        for point in range(1, self.crew.size.workers + 1):
            value = coefficients[0]
            for coefficient in coefficients[1:]:
                value = (value * point + coefficient) % field.order
            shares.append(field.pack(value))
        return shares

    def add(self, shares: Sequence[Array]) -> Bytes:
        return self.field.pack(np.sum([self._wide(share) for share in shares], axis=0) % self.field.order)

    def reveal(self, answers: Sequence[Array]) -> Array:
        """Return the sum as signed integers, if the answers lie on one polynomial of degree X.

        The points are 1, 2, 3 and so on. So that holds exactly when the differences of order X + 1 vanish, and the
        value at 0 is the alternating sum of the first difference of each lower order.
        """
        order = self.field.order
        differences = self._wide(np.stack(answers))
        total = np.zeros_like(differences[0])
        for degree in range(self.crew.size.collusion + 1):
            total = total - differences[0] if degree % 2 else total + differences[0]
            differences = (differences[1:] - differences[:-1]) % order
        if differences.any():
            raise failed_check(self.crew.workers)
        return np.asarray((total + order // 2) % order - order // 2)
