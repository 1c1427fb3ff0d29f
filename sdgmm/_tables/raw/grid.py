"""Read chosen columns of delimited text or of a sheet, with the layout that `grid/` finds."""

import re
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from sdgmm._tables.cells import Missing, clean
from sdgmm._tables.grid.body import Body
from sdgmm._tables.grid.bulk import fits_arrow, last_row, parse_by_arrow
from sdgmm._tables.grid.convert import plain_numbers
from sdgmm._tables.grid.decimal_mark import choose_mark
from sdgmm._tables.grid.layout import GridLayout, find_layout
from sdgmm._tables.model import Batch, Cell, Grid, GridRow, Notify, Reading
from sdgmm._tables.raw.arrow import from_arrow
from sdgmm._tables.raw.columns import NO_WORD, RawColumn, RawTable, Wanted
from sdgmm._tables.selection import named_columns
from sdgmm.common.arrays import Array

# A number from here on may have more digits than a float holds, so it is kept as it is written.
_LONG = 1e15
_PLAIN_NUMBER = {mark: re.compile(rf"-?\d{{1,15}}(?:[{mark}]\d*)?", re.ASCII) for mark in ".,"}


def read_raw_grid(grid: Grid, wanted: Wanted, reading: Reading, notify: Notify) -> RawTable:
    keeps_empty_lines = reading.in_order
    reading = replace(reading, na=(*reading.na, *wanted.gap_words), in_order=reading.in_order or wanted.empty_rows)
    layout = find_layout(grid, reading, notify)
    # Columns without a name label the rows, unless the file has no header at all.
    unnamed = layout.unnamed if len(layout.unnamed) < len(layout.names) else frozenset()
    places = named_columns(layout.names, wanted.names, reading, unnamed)
    mark = reading.decimal or choose_mark(grid, layout, Missing(reading.na), notify)
    body = Body(grid, layout, Missing(reading.na, mark), reading.in_order)
    numeric = {at for name, at in places.items() if name not in wanted.verbatim and at in layout.numeric}
    pieces: dict[int, list[RawColumn]] = {at: [] for at in places.values()}
    lines: list[Array] = []
    empty_lines: set[int] = set()

    def keep(rows: list[GridRow]) -> None:
        if rows := [row for row in rows if row.line not in empty_lines]:
            lines.append(np.array([row.line for row in rows]))
            for at, own in pieces.items():
                cells = [row.cells[at] for row in rows]
                own.append(_mostly_numbers(cells, mark) if at in numeric else RawColumn.of_cells(cells))

    for batch in grid.batches(layout.above):
        last = last_row(batch, grid.delimiter, len(layout.names))
        usual = not body.undecided and last is not None and body.is_usual(last)
        if usual and (columns := _at_once(batch, grid, layout, list(pieces), numeric, mark)):
            lines.append(np.arange(batch.lines) + batch.first_line)
            for own, column in zip(pieces.values(), columns, strict=True):
                own.append(column)
            body.note_data()
            continue
        rows = batch.rows()
        if not keeps_empty_lines and len(layout.names) > 1:
            empty_lines.update(row.line for row in rows if len(row.cells) <= 1 and not any(map(clean, row.cells)))
        keep(body.data(rows))
        if body.next_table:
            break
    # A last line of delimiters alone is a row too, except where rows pair up in order and must be equally many.
    keep(body.last_rows(with_empty=not keeps_empty_lines and len(layout.names) > 1 and grid.delimiter is not None))
    body.report(notify)
    found = {name: RawColumn.joined(pieces[at]) for name, at in places.items()}
    return RawTable(found, np.concatenate(lines) if lines else np.empty(0, int), grid.unit, mark, layout.flagged)


def _mostly_numbers(cells: Sequence[Cell], mark: str) -> RawColumn:
    if (plain := plain_numbers(cells, mark)) is not None and not (np.abs(numbers := np.array(plain)) >= _LONG).any():
        return RawColumn(numbers)
    numbers = np.full(len(cells), np.nan)
    which = np.full(len(cells), NO_WORD)
    words: dict[Cell, int] = {}
    for row, cell in enumerate(cells):
        if not isinstance(cell, str):
            numbers[row] = cell
        elif _PLAIN_NUMBER[mark].fullmatch(cell):
            numbers[row] = float(cell.replace(",", "."))
        else:
            which[row] = words.setdefault(cell, len(words))
    return RawColumn(numbers, list(words), which)


def _at_once(
    batch: Batch, grid: Grid, layout: GridLayout, places: list[int], numeric: set[int], mark: str
) -> list[RawColumn] | None:
    """Return the columns as Arrow parses them, or None if the batch may hold anything but plain rows of data."""
    text = batch.plain
    width = len(layout.names)
    if not text or not numeric or not fits_arrow(text, grid.delimiter, width):
        return None
    if "#" in text and re.search(r'^[ "]*#', text, re.MULTILINE):
        return None
    types = {at: "float64" if at in numeric else "string" for at in places}
    table = parse_by_arrow(text, grid.delimiter, width, types, mark, ["", "NA"], gaps_in_text=False)
    if table is None or len(table) != batch.lines:
        return None
    columns = [from_arrow(table[str(at)]) for at in places]
    numberless = np.ones(batch.lines, bool)
    for at, column in zip(places, columns, strict=True):
        if at in numeric:
            filled = column.numbers if column.which is None else np.where(column.which < 0, column.numbers, np.nan)
            if (np.abs(filled) >= _LONG).any():
                return None
            numberless &= np.isnan(filled)
    # A row without a number may be blank or a note, and a header of numbers would pass for data.
    if numberless.any() or any(
        len(header) == width and all(plain_numbers([header[at]], mark) for at in numeric)
        for header in layout.repeatable
    ):
        return None
    return columns
