"""Turn rows of cells into blocks of numbers, and keep count of what each column held."""

import re
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, field

import numpy as np

from sdgmm._tables.cells import OTHER_MARK, PLAIN, Missing, Number, ambiguous_mark, clean, parse
from sdgmm._tables.model import SPACES, Batch, Cell, Row
from sdgmm._tables.spool import EXACT_LIMIT, Block, exact_code
from sdgmm.common.arrays import Array

# float() alone would also take 1_000.
_PLAIN = {mark: re.compile(rf"[0-9eE+\- {mark}]*") for mark in ".,"}
_COMMON_GAPS = dict.fromkeys(["", "NA", "NaN", "nan", "?"], "nan")
_LONG_INTEGER = re.compile(r"(?<![.\d])\d{16}")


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


class Converter:
    def __init__(self, columns: list[int], width: int, mark: str, missing: Missing) -> None:
        self._columns, self._width, self._mark, self._missing = columns, width, mark, missing
        self.tallies = [Tally() for _ in columns]
        self.numbers = np.zeros(len(columns), np.int64)
        self.nonzero = np.zeros(len(columns), np.int64)

    def bulk(self, batch: Batch, delimiter: str | None) -> Block | None:
        """All lines at once, or None if any of them needs a closer look."""
        if not (lines := batch.plain) or not lines[0].strip():
            return None
        if self._mark == ",":
            if delimiter == "," or any("." in line for line in lines):
                return None
            lines = [line.replace(",", ".") for line in lines]
        try:
            values = np.loadtxt(lines, delimiter=None if delimiter == SPACES else delimiter, comments=None, ndmin=2)
        except ValueError:
            return None
        if values.shape != (len(lines), self._width):
            return None
        if (np.abs(values) >= EXACT_LIMIT).any() and _LONG_INTEGER.search("".join(lines)):
            return None
        return self._block(np.arange(len(lines)) + batch.first_line, values[:, self._columns], None)

    def rows(self, rows: list[Row]) -> Block:
        lines = [row.line for row in rows]
        cells = list(zip(*(row.cells for row in rows), strict=True))
        values = np.empty((len(rows), len(self._columns)))
        for at, column in enumerate(self._columns):
            plain = self._plain(cells[column])
            values[:, at] = self._any(cells[column], lines, self.tallies[at]) if plain is None else plain
        exact = None
        for row, at in np.argwhere(np.abs(values) >= EXACT_LIMIT).tolist():
            number = parse(cells[self._columns[at]][row], self._mark)
            if number and isinstance(number.value, int):
                exact = np.zeros(values.shape, np.int64) if exact is None else exact
                exact[row, at] = exact_code(number.value)
        return self._block(np.array(lines), values, exact)

    def _block(self, lines: Array, values: Array, exact: Array | None) -> Block:
        if self._missing.values:
            values[np.isin(values, self._missing.values)] = np.nan
        self.numbers += (~np.isnan(values)).sum(axis=0)
        self.nonzero += (np.abs(values) > 0).sum(axis=0)
        return Block(lines, values, exact)

    def _plain(self, cells: Sequence[Cell]) -> list[float] | None:
        texts = [cell for cell in cells if isinstance(cell, str)]
        if not texts:
            return list(map(float, cells))
        filled = "".join([text for text in texts if text not in _COMMON_GAPS])
        if len(texts) == len(cells) and _PLAIN[self._mark].fullmatch(filled):
            if self._mark == ",":
                texts = [text.replace(",", ".") for text in texts]
            with suppress(ValueError):
                return list(map(float, map(_COMMON_GAPS.get, texts, texts)))
        return None

    def _any(self, cells: Sequence[Cell], lines: list[int], tally: Tally) -> list[float]:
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
        """A cell's number, whether it is text, and whether that text is a number under the other decimal mark."""
        if cell in self._missing:
            return None, False, False
        if number := parse(cell, self._mark):
            if number.style != PLAIN:
                tally.styles.setdefault(number.style, (line, cell))
            if not tally.thousands and ambiguous_mark(cell) == OTHER_MARK[self._mark]:
                tally.thousands = line, cell
            return number, False, False
        tally.first_text = tally.first_text or (line, cell)
        tally.one_text &= clean(cell) == clean(tally.first_text[1])
        return None, True, bool(parse(cell, OTHER_MARK[self._mark]))
