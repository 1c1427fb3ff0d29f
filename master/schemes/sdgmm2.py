"""The paper's scheme II: the valid φ with the smallest largest exponent, found by depth-first search."""

from functools import cache
from itertools import count

from sdgmm.common.errors import PlanError
from sdgmm.master.schemes.degree_table import Exponents, SymmetricScheme, with_noise

MAX_PARTITIONS = 16


def _midpoint_bit(a: int, b: int) -> int:
    return 0 if (a + b) % 2 else 1 << (a + b) // 2


@cache
def shortest_table(length: int) -> Exponents:
    """Return the shortest list of so many exponents with no three in arithmetic progression.

    Of several such lists, it is the first in lexicographic order.
    """
    if length == 1:
        return (0,)
    # Any k consecutive exponents are themselves such a list, so they span at least spans[k].
    spans = [0, *(shortest_table(k)[-1] for k in range(1, length))]

    def extend(chosen: Exponents, mirrored: int, allowed: int, last: int) -> Exponents | None:
        """Return the first valid table that begins with `chosen` and ends with `last`, or None.

        Bit e of `allowed` is set if e may come next, and bit `last - e` of `mirrored` is set if e was chosen.
        """
        needed = length - 1 - len(chosen)
        if not needed:
            return (*chosen, last)
        latest = last - spans[needed + 1]
        while allowed.bit_count() >= needed and (exponent := (allowed & -allowed).bit_length() - 1) <= latest:
            allowed &= allowed - 1
            # Now 2·exponent − e would complete a progression with each chosen e, and so would the midpoint to `last`.
            barred = mirrored << 2 * exponent >> last | _midpoint_bit(exponent, last)
            if found := extend((*chosen, exponent), mirrored | 1 << last - exponent, allowed & ~barred, last):
                return found
        return None

    tables = (extend((0,), 1 << last, (1 << last) - 2 & ~_midpoint_bit(0, last), last) for last in count(spans[-1] + 1))
    return next(table for table in tables if table)


class Sdgmm2(SymmetricScheme):
    name = "sdgmm2"

    def exponents(self, partitions: int, collusion: int) -> Exponents:
        if partitions > MAX_PARTITIONS:
            raise PlanError(
                f"the search for sdgmm2's exponents takes exponential time and stops at {MAX_PARTITIONS} partitions, "
                f"but {partitions} were asked for; use sdgmm1, lagrange or orthogonal"
            )
        table = shortest_table(partitions + 1)
        return table if collusion == 1 else with_noise(table[:-1], collusion)
