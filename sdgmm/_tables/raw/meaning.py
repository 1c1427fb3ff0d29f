"""Read a raw column as numbers or as labels, by the rules of `grid/`."""

import unicodedata
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from sdgmm._tables.cells import Missing, clean, parse
from sdgmm._tables.grid.convert import Converter, Tally
from sdgmm._tables.grid.reader import refuse_mixed_styles, refuse_stray_text
from sdgmm._tables.model import Cell
from sdgmm._tables.raw.columns import NO_WORD, RawColumn, RawTable, is_empty
from sdgmm._tables.spool import EXACT_LIMIT
from sdgmm.common.arrays import Array


@dataclass(frozen=True)
class ParsedColumn:
    # float64, with NaN for a missing value and for text.
    values: Array
    # What the column held besides plain numbers.
    tally: Tally
    # How many integers float64 does not hold exactly.
    rounded: int

    def refuse_mixed_styles(self, name: str, unit: str) -> None:
        if self.tally.styles:
            refuse_mixed_styles(self.tally, int(np.count_nonzero(np.nan_to_num(self.values))), name, unit)

    def is_text(self, name: str, table: RawTable) -> bool:
        """Return whether the column is one of text, and refuse one of numbers that has some text among them."""
        refuse_stray_text(self.tally, int(np.count_nonzero(~np.isnan(self.values))), name, table.mark, table.unit)
        return bool(self.tally.texts)


def as_cell(word: Any) -> Cell:
    if is_empty(word):
        return ""
    if isinstance(word, bytes):
        return word.decode(errors="replace")
    return float(word) if isinstance(word, float | np.floating) else str(word)


def parse_column(
    table: RawTable, name: str, missing: Missing, is_gap: Callable[[Any], bool] = lambda word: False
) -> ParsedColumn:
    """Return a column's numbers. `is_gap` says which other words stand for a missing value in this column."""
    column = table.columns[name]
    values = column.numbers.astype(float)
    tally = Tally()
    rounded = _rounded_numbers(column)
    if column.which is not None:
        rows = np.flatnonzero(column.which != NO_WORD)
        cells = ["" if is_gap(word) else as_cell(word) for word in column.words]
        converter = Converter([], table.mark, missing, table.flagged)
        which = column.which[rows]
        values[rows] = converter.cells([cells[at] for at in which.tolist()], table.lines[rows].tolist(), tally)
        for at in which[np.abs(values[rows]) >= EXACT_LIMIT].tolist():
            number = parse(cells[at], table.mark)
            rounded += bool(number and float(number.value) != number.value)
    blank_codes(values, missing.values, column)
    return ParsedColumn(values, tally, rounded)


def in_stored_precision(numbers: Any, column: RawColumn) -> Array:
    """Return numbers as the column would store them, so that -9.9 equals a float32 -9.9."""
    with np.errstate(over="ignore"):
        return np.array(numbers, column.numbers.dtype if column.is_single else float).astype(float)


def blank_codes(values: Array, codes: list[float], column: RawColumn) -> None:
    """Put NaN in place of the values that equal a code."""
    for code in in_stored_precision(codes, column):
        values[values == code] = np.nan


def _rounded_numbers(column: RawColumn) -> int:
    if column.numbers.dtype.kind not in "iu" or column.numbers.dtype.itemsize < 8:
        return 0
    numbers = column.numbers if column.which is None else column.numbers[column.which == NO_WORD]
    return sum(float(each) != each for each in numbers[np.abs(numbers.astype(float)) >= EXACT_LIMIT].tolist())


def labels_of(column: RawColumn, missing: Missing) -> tuple[list[str], Array]:
    """Return the sorted labels that occur, and for each row the index of its own, or NaN if it has none."""
    words, indices = column.distinct()
    texts = {at: clean(as_cell(words[at])) for at in np.unique(indices).tolist()}
    found = {at: unicodedata.normalize("NFC", text) for at, text in texts.items() if not missing.covers(text)}
    labels = sorted(set(found.values()))
    places = {label: at for at, label in enumerate(labels)}
    lookup = np.full(len(words), np.nan)
    lookup[list(found)] = [places[label] for label in found.values()]
    return labels, lookup[indices]
