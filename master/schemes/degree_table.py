"""Schemes that evaluate a polynomial: F[a,i] = αᵢ^φₐ.

The product of two such polynomials has one term for each distinct sum of two exponents. The paper calls that set H,
and |H| answers decode if the points are chosen well.
"""

import random
from abc import abstractmethod
from collections.abc import Iterator
from contextlib import suppress
from itertools import count, pairwise
from math import comb

from sdgmm.common.algebra.fields import FiniteField
from sdgmm.common.arrays import Array
from sdgmm.common.errors import PlanError
from sdgmm.master.codes import decoding, linear
from sdgmm.master.codes.code import ENUMERABLE, Code, UnsuitableField
from sdgmm.master.schemes.base import ExactScheme, Size, code_for, first_points

Exponents = tuple[int, ...]

# A set of points is good if none of n determinants happens to vanish: about once in e^(n/q) tries.
_ODDS = 5
_TRIES = 1500
_CHECKED_QUORUMS = 20_000


def sums(left: Exponents, right: Exponents) -> Exponents:
    """Return the distinct entries of the degree table, which the paper calls H."""
    return tuple(sorted({a + b for a in left for b in right}))


def with_noise(data: Exponents, collusion: int) -> Exponents:
    """Append consecutive noise exponents, as low as leaves each data exponent's double alone in the table.

    They lie above all data exponents, so only the sum of one of them and a data exponent could equal a double.
    """
    barred = {2 * a - b for a in data for b in data}
    runs = (range(offset, offset + collusion) for offset in count(data[-1] + 1))
    return (*data, *next(run for run in runs if barred.isdisjoint(run)))


def is_progression(exponents: Exponents) -> bool:
    return len({b - a for a, b in pairwise(exponents)}) <= 1


class PolynomialScheme(ExactScheme):
    @abstractmethod
    def tables(self, partitions: int, collusion: int) -> tuple[Exponents, ...]:
        """Return the exponents of each share: p for the data, and then X for the noise."""

    def degrees(self, partitions: int, collusion: int) -> Exponents:
        tables = self.tables(partitions, collusion)
        return sums(tables[0], tables[-1])

    def threshold(self, partitions: int, collusion: int) -> int:
        return len(self.degrees(partitions, collusion))

    def _quorums_to_check(self, size: Size) -> int:
        """Return how many sets of |H| points have to be shown to decode.

        Where H has gaps, some such sets are singular. All of them are checked if they are few, and otherwise none.
        """
        degrees = self.degrees(size.partitions, size.collusion)
        quorums = comb(size.workers, len(degrees))
        return quorums if not is_progression(degrees) and quorums <= _CHECKED_QUORUMS else 0

    def smallest_prime(self, size: Size) -> int:
        tables = self.tables(size.partitions, size.collusion)
        coalitions = comb(size.workers, size.collusion)
        irregular = sum(not is_progression(table[size.partitions :]) for table in tables)
        if irregular and coalitions > ENUMERABLE:
            raise PlanError(
                f"{self.name} cannot be shown private against {size.collusion} of {size.workers} workers, as there "
                "are too many such sets to check; use lagrange or orthogonal"
            )
        return (self._quorums_to_check(size) + irregular * coalitions) // _ODDS + 1

    def check_field(self, field: FiniteField, size: Size) -> None:
        degrees = self.degrees(size.partitions, size.collusion)
        if len({degree % (field.order - 1) for degree in degrees}) < len(degrees):  # x^(q−1) = 1
            raise UnsuitableField(f"needs a field of at least {max(degrees[-1] + 2, self.field_size(size))} elements")
        super().check_field(field, size)
        code_for(self, field, size)  # only the search for points can tell

    def build_finite(self, field: FiniteField, size: Size) -> Code:
        tables = self.tables(size.partitions, size.collusion)
        degrees = self.degrees(size.partitions, size.collusion)
        check_quorums = 0 < self._quorums_to_check(size) <= _ODDS * field.order
        everyone = tuple(range(size.workers))
        # In a small field that the user chose, there may be no points at which every quorum decodes. Then the master
        # waits for one more answer where it must.
        for strict in (True, False) if check_quorums else (False,):
            for points in _candidate_points(field, size.workers):
                if strict and not linear.column_sets_independent(field, linear.powers(field, points, degrees)):
                    continue
                with suppress(UnsuitableField):
                    generators = tuple(linear.powers(field, points, table) for table in tables)
                    code = Code(field, size.partitions, generators, self.outer)
                    if degrees[-1] < len(degrees) or decoding.weights(code, everyone) is not None:
                        return code
        enough = max(self.smallest_prime(size), 2 * field.order)
        raise UnsuitableField(f"found no points that work there; try a field of at least {enough} elements")


def _candidate_points(field: FiniteField, workers: int) -> Iterator[Array]:
    """Yield sets of evaluation points to try. They are public, so a fixed seed makes a plan the same every time."""
    yield first_points(field, workers)
    generator = random.Random(field.order)
    for _ in range(_TRIES):
        yield field.array(generator.sample(range(1, min(field.order, 1 << 62)), workers))


class SymmetricScheme(PolynomialScheme):
    """The paper's construction, in which each worker gets one share that is made with the exponents φ."""

    @abstractmethod
    def exponents(self, partitions: int, collusion: int) -> Exponents: ...

    def tables(self, partitions: int, collusion: int) -> tuple[Exponents, ...]:
        return (self.exponents(partitions, collusion),)
