"""Split lines into cells, and find the character to split them at.

csv.Sniffer looks at characters alone, so it takes decimal commas for delimiters. Here a delimiter is judged by
whether splitting at it yields numbers.
"""

import csv
from collections.abc import Iterable
from typing import TYPE_CHECKING

from sdgmm._tables.cells import is_number
from sdgmm._tables.model import SPACES, UNDIVIDED, Notify
from sdgmm._tables.wording import content

if TYPE_CHECKING:
    from _csv import Reader

# The likelier a character is to occur inside a cell, the later it comes.
_CANDIDATES = ["\t", ";", "|", ",", SPACES]


def split(lines: Iterable[str], delimiter: str, *, strict: bool = False) -> "Reader":
    if delimiter == SPACES:
        lines = (line.replace("\t", " ").strip() for line in lines)
    return csv.reader(lines, delimiter=delimiter, skipinitialspace=True, strict=strict)


def choose_delimiter(lines: list[str], notify: Notify) -> str:
    rows = {mark: [next(split([line], mark), []) for line in lines] for mark in _CANDIDATES}
    data = {mark: [at for at, row in enumerate(rows[mark]) if _has_numbers(row, mark)] for mark in _CANDIDATES}
    best = max(map(len, data.values()))
    numbers = [at for at, line in enumerate(lines) if is_number(line.strip('" '))]
    if not best:
        # No line has a number beside another cell: one column, or a table that begins with missing values.
        divided = (mark for mark in _CANDIDATES[:-1] if 2 * sum(len(row) > 1 for row in rows[mark]) > len(lines))
        return UNDIVIDED if numbers else next(divided, ",")
    # Spaces split titles and dates too, so half as many lines will do; but a tab in half the lines only aligns them.
    needed = dict.fromkeys(_CANDIDATES, best) | {"\t": best + 1}
    chosen = next(mark for mark in _CANDIDATES if 2 * len(data[mark]) >= needed[mark])

    if len(numbers) >= best:
        doubtful = [at for at in numbers if len(rows[chosen][at]) > 1]
        if not doubtful and data[chosen][-1] < numbers[0] and len(numbers) > best:
            return UNDIVIDED
        above = rows[chosen][numbers[0] - 1] if numbers[0] else None
        if doubtful and (len(above) == 1 if above else len(doubtful) < len(numbers)):
            flag = "space" if chosen == SPACES else chosen
            notify(f"read {content(lines[doubtful[0]])} as one number; if it is several, give --delimiter {flag}")
            return UNDIVIDED

    if chosen in ",\t" and _spaces_fit_better(chosen, rows[chosen], rows[SPACES], data[chosen]):
        if chosen == ",":
            notify("read the commas as parts of numbers between spaces; if they separate columns, give --delimiter ,")
        elif not data[chosen][0]:
            notify("read runs of tabs and spaces as one gap; if each tab starts a column, give --delimiter tab")
        return SPACES
    return chosen


def _has_numbers(row: list[str], mark: str) -> bool:
    if mark == "\t" and len(row) > 1 and "," in row[0] and not any(row[1:]):
        return False  # a stray tab after `1,2` does not make it one number
    return len(row) > 1 and any(map(is_number, row))


def _spaces_fit_better(mark: str, rows: list[list[str]], spaced: list[list[str]], data: list[int]) -> bool:
    """Return whether spaces separate the fields, as in `1,5 2,5` or in columns aligned with tabs and spaces."""
    widths = {len(spaced[at]) for at in data}
    if len(widths) > 1 or widths == {1}:
        return False
    above = rows[data[0] - 1] if data[0] else []
    if len(above) == len(rows[data[0]]) and len(spaced[data[0] - 1]) not in widths:
        return False  # the header agrees with the mark
    if mark == ",":
        return all(is_number(cell) and cell[-1] != "," != cell[0] for at in data for cell in spaced[at] if "," in cell)
    if len({len(rows[at]) for at in data}) > 1:
        return True
    glued = (cell for at in data for cell in rows[at] if len(cell.split()) > 1 and not is_number(cell))
    return any(all(map(is_number, cell.split())) for cell in glued)
