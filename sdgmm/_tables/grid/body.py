"""Sort the rows below the header into data, comments and a footer."""

import re

from sdgmm._tables.cells import Missing, clean, is_number
from sdgmm._tables.grid.head import is_blank, is_comment
from sdgmm._tables.grid.layout import Layout
from sdgmm._tables.model import SPACES, Grid, Notify, Row
from sdgmm._tables.wording import count, quote
from sdgmm.common.errors import InputError

_TOTAL = re.compile(r"((grand )?totals?|sum|summe|gesamt|gesamtergebnis|insgesamt|somme|totale|total général):?", re.I)
_LONGEST_FOOTER = 100


class Body:
    def __init__(self, grid: Grid, layout: Layout, missing: Missing) -> None:
        self._grid, self._layout, self._missing = grid, layout, missing
        self._width = len(layout.names)
        self._comments = 0
        self._any_data = False
        # Rows that are a footer if no data follows them.
        self.held: list[Row] = []

    def data(self, rows: list[Row]) -> list[Row]:
        """The rows of data, each of the table's width."""
        kept: list[Row] = []
        for row in rows:
            cells = row.cells
            first = clean(cells[0]) if cells else ""
            usual = len(cells) == self._width and first[:1].isdigit() and cells[-1] != ""
            if not usual:
                if is_blank(row):
                    continue
                if is_comment(row, self._width, self._grid.delimiter == SPACES):
                    self._comments += 1
                    continue
                if self._any_data and len(self.held) < _LONGEST_FOOTER and self._may_be_footer(row, first):
                    self.held.append(row)
                    continue
            if self.held:
                kept += map(self._fit, self.held)
                self.held = []
            kept.append(row if usual else self._fit(row))
            self._any_data = True
        return kept

    def note_data(self) -> None:
        """Rows were read without passing through `data`."""
        self._any_data = True

    def report(self, notify: Notify) -> None:
        if self._comments:
            notify(f"skipped {count(self._comments, 'comment')} beginning with # among the rows")
        if self.held:
            line, cells = self.held[0]
            notify(
                f"skipped {count(len(self.held), self._grid.unit)} of totals or notes below the table, "
                f"from {self._grid.unit} {line}: {quote(' '.join(map(clean, cells)))}"
            )

    def _may_be_footer(self, row: Row, first: str) -> bool:
        cells = row.cells
        if self._width == 1:
            return False  # a note cannot be told from a mistyped number
        if _TOTAL.fullmatch(first):
            return True
        if re.fullmatch(r"[\W\d]*\d[\W\d]*", first):
            return False  # without a letter it is a damaged row
        if len(cells) != self._width and not self._fits(row):
            return not any(is_number(cell) for cell in (cells[:1] if first.endswith(":") else cells))
        alone = self._layout.starts_with_number and not any(map(clean, cells[1:]))
        return alone and first not in self._missing and not is_number(first)

    def _fits(self, row: Row) -> bool:
        return len(row.cells) >= self._layout.least and not any(map(clean, row.cells[self._width :]))

    def _fit(self, row: Row) -> Row:
        if len(row.cells) == self._width:
            return row
        if not self._fits(row):
            raise InputError(
                f"{self._grid.unit} {row.line} has {count(len(row.cells), 'field')} where the table has {self._width}; "
                "correct it, or give --delimiter or --skip if the table was misjudged"
            )
        return Row(row.line, [*row.cells[: self._width], *[""] * (self._width - len(row.cells))])
