"""A degree table of the user's own: `table:0,1,3,7,8`. Its last X exponents are the noise's."""

import re
from functools import lru_cache
from itertools import combinations

from sdgmm.common.errors import PlanError, count_of
from sdgmm.master.schemes.degree_table import Exponents, SymmetricScheme

PREFIX = "table:"
_MOST_EXPONENTS = 100


class TableScheme(SymmetricScheme):
    def __init__(self, exponents: Exponents) -> None:
        self.name = PREFIX + ",".join(map(str, exponents))
        self._exponents = exponents

    def least_partitions(self, collusion: int) -> int:
        return max(1, len(self._exponents) - collusion)

    def exponents(self, partitions: int, collusion: int) -> Exponents:
        if partitions + collusion != len(self._exponents):
            raise PlanError(
                f"{self.name} has {count_of(len(self._exponents), 'exponent')}, but p = {partitions} and collusion "
                f"{collusion} need {partitions + collusion}: p for the data, and then one for each colluding worker"
            )
        if fault := _fault(self._exponents, partitions):
            raise PlanError(f"{self.name} {fault}")
        return self._exponents


@lru_cache(maxsize=128)
def _fault(exponents: Exponents, partitions: int) -> str | None:
    """Return a fault of the table that no choice of points could mend, or None.

    The rest is proved for each field, when its code is built.
    """
    if twice := [a for a in exponents[:partitions] if exponents.count(a) > 1]:
        return f"does not decode, as degrees clash: the exponent {twice[0]} is repeated"
    clashes = [
        f"the useful degree {2 * useful} = {useful} + {useful} is also {a} + {b}"
        for useful in exponents[:partitions]
        for a, b in combinations(exponents, 2)
        if a + b == 2 * useful
    ]
    if clashes:
        more = f"; and {len(clashes) - 5} more" if len(clashes) > 5 else ""
        return f"does not decode, as degrees clash: {'; '.join(clashes[:5])}{more}"
    noise = exponents[partitions:]
    if repeated := [a for a, b in combinations(noise, 2) if a == b]:
        return (
            f"is not private: the noise exponent {repeated[0]} is repeated, so any {len(noise)} workers could cancel "
            "the noise and learn something"
        )
    return None


@lru_cache(maxsize=128)
def table_named(name: str) -> TableScheme:
    parts = name.removeprefix(PREFIX).split(",")
    if len(parts) > _MOST_EXPONENTS:
        raise PlanError(f"this table has {len(parts):,} exponents; the limit is {_MOST_EXPONENTS}")
    if not all(re.fullmatch(r"[0-9]{1,6}", part.strip()) for part in parts):
        raise PlanError(
            f"{name[:200]!r} is not a degree table; list whole numbers from 0 to 999999, as in table:0,1,3,7,8"
        )
    return TableScheme(tuple(map(int, parts)))
