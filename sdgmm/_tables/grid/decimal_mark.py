"""Decide between a decimal point and a decimal comma.

The search runs until a number settles it, to the end of the file if need be. A later number with the other mark is
an error, not a different reading.
"""

import re
from collections import Counter
from itertools import zip_longest

from sdgmm._tables.cells import OTHER_MARK, Missing, ambiguous_mark, is_number, parse
from sdgmm._tables.grid.bulk import fits_arrow, parse_by_arrow
from sdgmm._tables.grid.head import is_comment
from sdgmm._tables.grid.layout import GridLayout
from sdgmm._tables.model import SPACES, Grid, GridRow, Notify
from sdgmm._tables.wording import content, quote
from sdgmm.common.errors import InputError

_MARKED = re.compile(r"[.,]\d")
_QUOTED_COMMA = re.compile(r'"[^",\n]*,\d(?<!",\d)')
_ENOUGH = 200


def choose_mark(grid: Grid, layout: GridLayout, missing: Missing, notify: Notify) -> str:
    doubts: dict[str, str] = {}
    for number, batch in enumerate(grid.batches(layout.above)):
        text = batch.plain or ""
        # Where commas delimit, only a quoted number can hold one. Points then matter only if such a number turns up.
        only_points = grid.delimiter == "," and batch.plain is not None and not _QUOTED_COMMA.search(text)
        if batch.plain is not None and ((only_points and number) or _has_no_mark(text, grid, layout)):
            continue
        rows = [row for row in batch.rows() if not is_comment(row, len(layout.names), grid.delimiter == SPACES)]
        if votes := _votes(rows, layout, missing, grid.unit, doubts):
            return max(".,", key=votes.__getitem__)
        if only_points and "." in doubts:
            return "."
    if not doubts:
        return "."
    if set(doubts) == {"."} and grid.delimiter not in (";", "\t"):
        return "."
    if grid.delimiter == ",":
        return "."  # each reading of a comma as thousands has its own notice
    if set(doubts) == {"," if grid.delimiter == ";" else "."}:
        ((mark, where),) = doubts.items()
        notify(f"{where}, read as a decimal; if {mark!r} separates thousands, give --decimal {OTHER_MARK[mark]}")
        return mark
    mark, where = next(iter(doubts.items()))
    raise InputError(
        f"{where}, and no other number shows whether {mark!r} marks decimals or thousands; "
        f"give --decimal {mark} for decimals or --decimal {OTHER_MARK[mark]} for thousands"
    )


def _has_no_mark(text: str, grid: Grid, layout: GridLayout) -> bool:
    if "." not in text and "," not in text:
        return True
    if not layout.numeric or not fits_arrow(text, grid.delimiter, len(layout.names)):
        return False
    types = dict.fromkeys(sorted(layout.numeric), "int64")
    return parse_by_arrow(text, grid.delimiter, len(layout.names), types, ".", ["", "NA"]) is not None


def _votes(
    rows: list[GridRow], layout: GridLayout, missing: Missing, unit: str, doubts: dict[str, str]
) -> Counter[str]:
    """Count the numbers that only one mark can read. Those that both can read are noted in `doubts`."""
    votes = Counter[str]()
    for name, cells in zip(layout.names, zip_longest(*(row.cells for row in rows), fillvalue=""), strict=False):
        marked = [at for at, cell in enumerate(cells) if isinstance(cell, str) and _MARKED.search(cell)]
        if not marked:
            continue
        # A version or a list in a column of text says nothing about the numbers.
        filled = [cell for cell in (cells[:_ENOUGH] + tuple(cells[at] for at in marked[:1])) if cell not in missing]
        if 2 * sum(map(is_number, filled)) < len(filled):
            continue
        found = 0
        for at in marked:
            if mark := ambiguous_mark(cells[at]):
                if mark not in doubts and is_number(cells[at]):
                    doubts[mark] = f"{unit} {rows[at].line}, column {quote(name)} holds {content(cells[at])}"
            elif len(readers := [mark for mark in ".," if parse(cells[at], mark)]) == 1:
                votes[readers[0]] += 1
                if (found := found + 1) == _ENOUGH:
                    break
        if votes.total() > 2 * _ENOUGH:
            break
    return votes
