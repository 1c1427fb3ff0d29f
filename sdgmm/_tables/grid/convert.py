"""Turn rows of cells into blocks of numbers, and keep count of what each column held."""

import re
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, field

import numpy as np

from sdgmm._tables.cells import OTHER_MARK, PLAIN, Missing, Number, ambiguous_mark, clean, parse, without_flag
from sdgmm._tables.model import Cell, GridRow
from sdgmm._tables.spool import EXACT_LIMIT, Block, exact_code
from sdgmm.common.arrays import Array

# float() alone would also take 1_000.
_PLAIN = {mark: re.compile(rf"[0-9eE+\- {mark}]*") for mark in ".,"}
_COMMON_GAPS = dict.fromkeys(["", "NA", "NaN", "nan", "?"], "nan")


@dataclass
class Tally:
    """What a column held besides plain numbers. An example is a line and its cell."""

    texts: int = 0
    first_text: tuple[int, Cell] | None = None
    one_text: bool = True
    # Of the texts, those that are numbers under the other decimal mark.
    foreign: int = 0
    styles: dict[str, tuple[int, Cell]] = field(default_factory=dict)
    styled: int = 0
    thousands: tuple[int, Cell] | None = None
    flagged: bool = False


def plain_numbers(cells: Sequence[Cell], mark: str) -> list[float] | None:
    """Return the cells' values if each is a plain number or a common gap, and otherwise None."""
    texts = [cell for cell in cells if isinstance(cell, str)]
    if not texts:
        return list(map(float, cells))
    filled = "".join([text for text in texts if text not in _COMMON_GAPS])
    if len(texts) == len(cells) and _PLAIN[mark].fullmatch(filled):
        if mark == ",":
            texts = [text.replace(",", ".") for text in texts]
        with suppress(ValueError):
            return list(map(float, map(_COMMON_GAPS.get, texts, texts)))
    return None


class Converter:
    def __init__(self, columns: list[int], mark: str, missing: Missing, flagged: bool) -> None:
        self.columns = columns
        self.mark = mark
        self.missing = missing
        self._flagged = flagged
        self.tallies = [Tally() for _ in columns]
        self.numbers = np.zeros(len(columns), np.int64)
        self.zeros = np.zeros(len(columns), np.int64)

    def rows(self, rows: list[GridRow]) -> Block:
        lines = [row.line for row in rows]
        cells = list(zip(*(row.cells for row in rows), strict=True))
        values = np.empty((len(rows), len(self.columns)))
        for at, column in enumerate(self.columns):
            plain = plain_numbers(cells[column], self.mark)
            values[:, at] = self.cells(cells[column], lines, self.tallies[at]) if plain is None else plain
        exact = None
        for row, at in np.argwhere(np.abs(values) >= EXACT_LIMIT).tolist():
            number = parse(cells[self.columns[at]][row], self.mark)
            if number and isinstance(number.value, int):
                exact = np.zeros(values.shape, np.int64) if exact is None else exact
                exact[row, at] = exact_code(number.value)
        return self.block(np.array(lines), values, exact)

    def block(self, lines: Array, values: Array, exact: Array | None) -> Block:
        if self.missing.values:
            values[np.isin(values, self.missing.values)] = np.nan
        self.numbers += np.count_nonzero(values == values, axis=0)
        self.zeros += np.count_nonzero(values == 0, axis=0)
        return Block(lines, values, exact)

    def cells(self, cells: Sequence[Cell], lines: list[int], tally: Tally) -> list[float]:
        known: dict[Cell, tuple[Number | None, bool, bool]] = {}
        values = []
        for line, cell in zip(lines, cells, strict=True):
            if cell not in known:
                known[cell] = self._meet(cell, line, tally)
            number, is_text, is_foreign = known[cell]
            if number:
                values.append(float(number.value))
                if number.style != PLAIN and number.value != 0:
                    tally.styled += 1
            else:
                values.append(np.nan)
                if is_text:
                    tally.texts += 1
                if is_foreign:
                    tally.foreign += 1
        return values

    def _meet(self, cell: Cell, line: int, tally: Tally) -> tuple[Number | None, bool, bool]:
        """Return a cell's number, whether it is text, and whether that is a number under the other decimal mark."""
        if self._flagged and (bare := without_flag(cell)):
            cell = bare
            tally.flagged = True
        if cell in self.missing:
            return None, False, False
        if number := parse(cell, self.mark):
            if number.style != PLAIN:
                tally.styles.setdefault(number.style, (line, cell))
            if not tally.thousands and ambiguous_mark(cell) == OTHER_MARK[self.mark]:
                tally.thousands = line, cell
            return number, False, False
        tally.first_text = tally.first_text or (line, cell)
        tally.one_text &= clean(cell) == clean(tally.first_text[1])
        return None, True, bool(parse(cell, OTHER_MARK[self.mark]))
