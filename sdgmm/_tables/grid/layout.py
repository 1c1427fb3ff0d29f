"""Find the header and the first row of data among titles, comments and units."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import chain, pairwise

from sdgmm._tables.cells import Missing, clean, is_number, parse
from sdgmm._tables.grid.head import Head, TextLine, read_head
from sdgmm._tables.grid.headers import evenly_spaced, looks_like_axis, stacked_header, values_of
from sdgmm._tables.model import SPACES, Cell, Grid, Notify, Reading
from sdgmm._tables.selection import unique_names
from sdgmm._tables.wording import content, count
from sdgmm.common.errors import InputError

_UNIT = re.compile(r"[(\[].*[)\]]|[%°$€].?|[µa-zA-Z]{1,4}/[a-zA-Z]{1,3}[23²³]?|[kmµ]?[gmsVAW]|cm|k?Pa|Hz|K|m[23²³]|-")
_UNNAMED = re.compile(r"|Unnamed: 0(\.\d+)?")


@dataclass(frozen=True)
class GridLayout:
    names: list[str]
    # How many leading columns have no name in a header: they label the rows.
    index: int
    # How many leading columns are empty in the first rows, as in a sheet whose table starts at C3.
    margin: int
    # The lines above the data.
    above: int
    # A row with fewer fields is ragged. It is less than the width if lines end in a delimiter.
    least: int
    unnamed: frozenset[int]
    # Judged from the first rows alone, so it only ever helps to tell a note from a row.
    numeric: frozenset[int]
    # The header's own rows, which may come again further down. Without those that data could equal.
    repeatable: frozenset[tuple[str, ...]]
    flagged: bool


def find_layout(grid: Grid, reading: Reading, notify: Notify) -> GridLayout:
    head = read_head(grid, reading.skip, Missing(reading.na))
    lines = head.lines
    at = None if reading.header is False else _header(head, grid, reading.header, notify)
    if at is None:
        start = next((at for at, line in enumerate(lines) if not _is_title(line, head, grid)), 0)
        cells = [] if reading.header is False else _commented_header(head, lines[start])
    else:
        at, start, cells = stacked_header(head, at)
    if titles := lines[: start if at is None else at]:
        shown = content(" ".join(map(clean, titles[0].cells)))
        notify(f"skipped {count(len(titles), grid.unit)} above the table, from {shown}; --skip says where it starts")
    if at is not None and start > at + 1 and _is_units(lines[start - 1], head):
        notify(f"skipped {grid.unit} {lines[start - 1].number}, which looks like units")
    elif at is not None and start > at + 1:
        notify(f"took {grid.unit}s {lines[at].number} to {lines[start - 1].number} for one header")
    elif at is not None and start < head.solid and _is_units(lines[start], head):
        notify(f"skipped {grid.unit} {lines[start].number}, which looks like units")
        start += 1
    if start == len(lines):
        raise InputError("the file has a header but no rows of data; check the step that wrote it")
    if cells and reading.header is None and looks_like_axis(head, start):
        _doubt_first_row(head, start, grid, notify)
    if not cells and reading.header is None:
        notify(
            f"found no header, so columns are V1, V2, ...; if {grid.unit} {lines[start].number} is one, give --header"
        )

    if cells and _labels_rows(len(cells), lines[start:], head):
        cells.insert(0, "")
    named = [column for column, cell in enumerate(cells) if not _UNNAMED.fullmatch(cell)]
    width = len(cells) or head.width
    unnamed = frozenset(range(width)).difference(named)
    names = unique_names(["" if column in unnamed else cells[column] for column in range(width)], notify)
    least = named[-1] + 1 if named else min(width, head.used)
    margin = min(min(line.numbers | line.texts, default=width - 1) for line in lines[start:])
    index = named[0] if named else 0
    own = [] if at is None else [line for line in lines[at:start] if line.texts or _are_years(line.cells)]
    repeatable = frozenset(tuple(map(clean, line.cells)) for line in own if line.used > 1 or line is own[0])
    above = (head.gaps[lines[start].number] if reading.in_order else lines[start].number) - 1
    numeric = head.numeric.intersection(range(width))
    return GridLayout(names, index, min(margin, width - 1), above, least, unnamed, numeric, repeatable, head.flagged)


def _doubt_first_row(head: Head, at: int, grid: Grid, notify: Notify) -> None:
    line = head.lines[at]
    doubt = f"{grid.unit} {line.number} holds numbers in order and unlike the rest, as wavelengths would be"
    remedy = f"if they are names, give --skip {line.number - 1} --header"
    if evenly_spaced(values_of(line, sorted(head.numeric))):
        raise InputError(f"{doubt}; {remedy}, and if they are data, --header alone")
    notify(f"{doubt}; it was read as data, but {remedy}")


def _header(head: Head, grid: Grid, wanted: bool | None, notify: Notify) -> int | None:
    lines = head.lines
    possible = [at for at, line in enumerate(lines[: head.solid + 1]) if not _is_title(line, head, grid)]
    if not head.numeric:
        return next(iter(possible), 0)

    def merit(at: int) -> tuple[int, bool, int]:
        words = len({lines[at].cells[column] for column in lines[at].texts & head.numeric})
        # Of two equal rows the lower is the header, unless one stray word in a row of data would explain it.
        return words, lines[at + 1].number == lines[at].number + 1, at if words > 1 else -at

    worded = [at for at in possible if at < head.solid and lines[at].texts & head.numeric]
    at = max(worded, key=merit) if worded else next(iter(possible), 0)
    if at - 1 in worded and _is_units(lines[at], head):
        at -= 1
    line = lines[at]
    words, numbers = line.texts & head.numeric, sorted(line.numbers & head.numeric)
    if wanted or (words and not numbers):
        return at
    labels = [line.cells[column] for column in numbers]
    if words:
        if len(words) <= len(numbers) and not (_are_years(labels) or (len(labels) > 2 and _is_series(labels))):
            raise InputError(
                f"{grid.unit} {line.number}, column {min(words) + 1} holds {content(line.cells[min(words)])} among "
                f"numbers; give --header if that {grid.unit} names the columns, or else correct it or give --na"
            )
    elif not _numbers_are_names(line, labels, lines[at + 1 :], numbers):
        if not looks_like_axis(head, at):
            return None
        if not evenly_spaced(values_of(line, numbers)):
            raise InputError(
                f"{grid.unit} {line.number} holds numbers in order and unlike the rest; give --header if they name the "
                "columns, or --no-header if they are data"
            )
    notify(f"took {grid.unit} {line.number} for the header although it holds numbers; if it is data, give --no-header")
    return at


def _numbers_are_names(line: TextLine, labels: list[Cell], below: list[TextLine], columns: list[int]) -> bool:
    """Return whether a row's numbers are years, or the 0, 1, 2 ... that pandas gives to columns without names."""
    others = [[row.cells[column] for column in columns if column in row.numbers] for row in below]
    if not others or not labels:
        return False
    if len(labels) > 1 and _are_years(labels):
        return not any(_are_years([cell]) for cell in others[0])
    if [clean(label) for label in labels] != [str(number) for number in range(len(labels))]:
        return False
    if not clean(line.cells[0]):
        return all(row.cells and clean(row.cells[0]) for row in below)
    return len(labels) > 1 and not any(clean(cell).lstrip("-").isdecimal() for cell in chain(*others))


def _are_years(cells: Sequence[Cell]) -> bool:
    years = [clean(cell) for cell in cells]
    ordered = years in (sorted(set(years)), sorted(set(years), reverse=True))
    return ordered and all(re.fullmatch(r"(18|19|20)\d\d|2100", year) for year in years)


def _is_series(cells: Sequence[Cell]) -> bool:
    values = [number.value for cell in cells if (number := parse(cell, "."))]
    steps = {after - before for before, after in pairwise(values)}
    return len(steps) == 1 and 0 not in steps


def _is_title(line: TextLine, head: Head, grid: Grid) -> bool:
    """Return whether a line is too sparse to be a header, or is prose that spaces split into too few or many words."""
    if not line.texts:
        return False
    named = 1 + sum(bool(clean(cell)) for cell in line.cells[1:])  # an index needs no name
    sparse = not line.numbers and (2 * named <= len(head.numeric) or line.used == 1 < head.used)
    prose = grid.delimiter == SPACES and len(line.cells) != head.width and len(line.texts) > len(line.numbers)
    if not (sparse or prose):
        return False
    # R's header also lacks a field, but it stands right above rows that have labels.
    below = next((other for other in head.lines if other.number == line.number + 1), None)
    return not (below and len(below.texts & head.numeric) == 0 and _labels_rows(len(line.cells), [], head))


def _is_units(line: TextLine, head: Head) -> bool:
    words = line.texts & head.numeric
    return len(words) > 1 and not line.numbers and all(_UNIT.fullmatch(clean(line.cells[at])) for at in words)


def _labels_rows(names: int, below: list[TextLine], head: Head) -> bool:
    """Return whether a header with so many fields leaves out a column of row names, as R's write.table does."""
    rows = [line for line in below or head.lines[head.solid :] if line.numbers]
    if head.used != names + 1 or any(len(line.cells) <= names for line in rows):
        return False
    labels = Counter(clean(line.cells[0]) for line in rows)
    return len(labels) == len(rows) and all(label.isdecimal() or not is_number(label) for label in labels)


def _commented_header(head: Head, first: TextLine) -> list[str]:
    """Return the names in the last comment above the data, where numpy.savetxt and gnuplot put them."""
    above = [row for row in head.comments if row.line < first.number]
    if not above:
        return []
    cells = [clean(cell) for cell in above[-1].cells]
    cells[0] = cells[0].lstrip("# ")
    cells = cells if cells[0] else cells[1:]
    return cells if len(cells) == head.width and not any(map(is_number, cells)) else []
