"""A degree table, as the paper draws it."""

from typing import Any

from sdgmm._statistics.fitting.printing import aligned
from sdgmm.common.errors import PlanError
from sdgmm.master.schemes.analog import Analog
from sdgmm.master.schemes.base import Scheme
from sdgmm.master.schemes.degree_table import PolynomialScheme, sums


def describe(scheme: Scheme, partitions: int, collusion: int) -> dict[str, Any]:
    if isinstance(scheme, Analog):
        tables: tuple[tuple[int, ...], ...] = (scheme.exponents(partitions, collusion),)
    elif isinstance(scheme, PolynomialScheme):
        tables = scheme.tables(partitions, collusion)
    else:
        raise PlanError(
            f"{scheme.name} has no degree table; name a scheme that has, such as --scheme sdgmm2 or table:0,1,3,7,8"
        )
    left = tables[0]
    right = tables[-1]
    blocks = range(partitions)
    useful = [[a, b] for a in blocks for b in blocks if a == b or scheme.outer]
    degrees = sums(left, right)
    return {"rows": left, "columns": right, "useful": useful, "degrees": degrees, "threshold": len(degrees)}


def draw(table: dict[str, Any]) -> str:
    left = table["rows"]
    right = table["columns"]
    useful = set(map(tuple, table["useful"]))
    cells = [
        [f"{a} |", *(f"[{a + b}]" if (i, j) in useful else f"{a + b} " for j, b in enumerate(right))]
        for i, a in enumerate(left)
    ]
    header, *lines = aligned(["+ |", *(f"{b} " for b in right)], cells, left=0).splitlines()
    rule = "-" * header.index("|") + "+" + "-" * (max(map(len, lines)) - header.index("|") - 1)
    notes = [
        "Useful degrees are in brackets.",
        f"H = {{{', '.join(map(str, table['degrees']))}}}, so the threshold is {table['threshold']}.",
    ]
    return "\n".join([header, rule, *lines, "", *notes])
