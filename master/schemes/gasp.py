"""GASP (D'Oliveira, El Rouayheb and Karpuk): p × p blocks of the result, each in a coefficient of its own."""

from math import comb

from sdgmm.master.codes.code import ENUMERABLE
from sdgmm.master.schemes.degree_table import Exponents, PolynomialScheme, is_progression, sums


class Gasp(PolynomialScheme):
    name = "gasp"
    shares = 2
    outer = True

    def tables(self, partitions: int, collusion: int) -> tuple[Exponents, ...]:
        p = partitions
        right = (*range(0, p * p, p), *range(p * p, p * p + collusion))
        # The left noise comes in runs of some length, p apart. Irregular exponents are private only at points that
        # have been checked, so they are taken only where the check can be made.
        choices = []
        for run in range(1, min(p, collusion) + 1):
            left = (*range(p), *(p * p + k // run * p + k % run for k in range(collusion)))
            threshold = len(sums(left, right))
            if (regular := is_progression(left[p:])) or comb(threshold, collusion) <= ENUMERABLE:
                choices.append((threshold, not regular, left))
        return min(choices)[-1], right
