"""A sample of the first rows, with each cell classed as number, text or missing."""

import re
from collections import Counter
from dataclasses import dataclass
from itertools import chain

from sdgmm._tables.cells import Missing, clean, is_number, without_flag
from sdgmm._tables.model import Cell, Grid, GridRow
from sdgmm.common.errors import InputError

_ROWS = 200
_CELLS = 20_000
_COMMENT = re.compile(r"#(\s(?!of\b)|#)")  # "# of items" is a name
_CORNER = re.compile(r"\w\\(time|geo)", re.IGNORECASE)
_RULE = re.compile(r"|:?[-=+]{3,}:?|```\w*")


@dataclass(frozen=True)
class TextLine:
    number: int
    cells: list[Cell]
    numbers: frozenset[int]
    texts: frozenset[int]
    # The fields up to the last that is not empty.
    used: int


@dataclass(frozen=True)
class Head:
    lines: list[TextLine]
    comments: list[GridRow]
    # The fields of a typical row of data, and how many of them are ever filled.
    width: int
    used: int
    numeric: frozenset[int]
    # The first of `lines` that has the look of data; any header is there or above.
    solid: int
    # Whether values may carry flags, as where `:` is missing or a corner cell reads `geo\time`.
    flagged: bool
    # By a line's number, where the empty rows just above it start, or that number.
    gaps: dict[int, int]


def is_blank(row: GridRow) -> bool:
    """Return whether a row is empty, or only ruled with dashes."""
    return all(_RULE.fullmatch(clean(cell)) for cell in row.cells)


def is_comment(row: GridRow, width: int, spaced: bool) -> bool:
    """Return whether a row is a comment.

    `#N/A,2`, `#1,2` and `#,name` are rows: without a space after the sign, only the wrong width makes a comment.
    """
    first = clean(row.cells[0]) if row.cells else ""
    if not first.startswith("#"):
        return False
    return bool(_COMMENT.match(first)) or (spaced and first == "#") or len(row.cells) != width


def read_head(grid: Grid, skip: int, missing: Missing) -> Head:
    rows: list[GridRow] = []
    gaps: dict[int, int] = {}
    gap = 0
    kept = cells = 0
    for row in chain.from_iterable(batch.rows() for batch in grid.batches(skip)):
        if is_blank(row):
            gap = 0 if any(map(clean, row.cells)) else gap or row.line
            continue
        rows.append(row)
        gaps[row.line] = gap or row.line
        gap = 0
        if not clean(row.cells[0]).startswith("# "):
            kept += 1
            cells += len(row.cells)
        if kept >= _ROWS or cells > max(_CELLS, 6 * len(row.cells)):
            break
    flagged = any(clean(cell) == ":" or without_flag(cell) == ":" for row in rows for cell in row.cells)
    flagged = flagged or (bool(rows) and bool(_CORNER.search(clean(rows[0].cells[0]))))
    every = _first_table([_classify(row, missing, flagged) for row in rows])
    unmarked = [line for line in every if not clean(line.cells[0]).startswith("#")] or every
    # Rows count by their numbers, so that a few rows of data outweigh a longer list of `key, value` details.
    widths = Counter[int]()
    for line in [line for line in unmarked if line.numbers] or unmarked:
        widths[len(line.cells)] += 2 if len(line.numbers) > 1 else 1
    width = max(widths, key=widths.__getitem__, default=0)
    comments = [row for row in rows if is_comment(row, width, grid.delimiter == " ")]
    commented = {row.line for row in comments}
    lines = [line for line in every if line.number not in commented]
    if not lines:
        raise InputError(f"there is nothing below {grid.unit} {skip}; lower --skip" if skip else "the file has no rows")

    data = [line for line in lines if line.numbers and len(line.cells) == width]
    votes = Counter(chain.from_iterable(line.numbers for line in data))
    against = Counter(chain.from_iterable(line.texts for line in data))
    numeric = frozenset(column for column in votes if votes[column] >= against[column])
    fullest = max((len(line.numbers & numeric) for line in data), default=0)
    solid = next((at for at, line in enumerate(lines) if len(line.numbers & numeric) == fullest), 0)
    used = max((line.used for line in data), default=width)
    return Head(lines, comments, width, used, numeric, solid, flagged, gaps)


def _first_table(lines: list[TextLine]) -> list[TextLine]:
    """Return the lines up to a second table, which is text that follows a header, rows of numbers and a gap."""
    header = None
    rows = 0
    for at, line in enumerate(lines):
        if not line.numbers:
            if rows >= 2 and line.texts and line.number > lines[at - 1].number + 1:
                return lines[:at]
            header = line
            rows = 0
        elif (
            header
            and len(line.numbers) > 1
            and len(line.cells) == len(header.cells)
            and line.numbers <= header.texts | {0}
        ):
            rows += 1
        elif rows < 2:
            header = None
            rows = 0
    return lines


def _classify(row: GridRow, missing: Missing, flagged: bool) -> TextLine:
    cells = [without_flag(cell) or cell for cell in row.cells] if flagged else row.cells
    filled = [column for column, cell in enumerate(cells) if clean(cell)]
    numbers = frozenset(column for column in filled if is_number(cells[column]))
    texts = frozenset(column for column in filled if column not in numbers and cells[column] not in missing)
    return TextLine(row.line, list(row.cells), numbers, texts, filled[-1] + 1)
