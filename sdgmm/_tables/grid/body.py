"""Sort the rows below the header into data, comments, repeated headers, a footer and further tables."""

import re

from sdgmm._tables.cells import Missing, clean, is_number
from sdgmm._tables.grid.head import is_blank, is_comment
from sdgmm._tables.grid.layout import GridLayout
from sdgmm._tables.model import SPACES, Grid, GridRow, Notify
from sdgmm._tables.wording import content, count
from sdgmm.common.errors import InputError

_TOTAL = re.compile(r"((grand )?totals?|sum|summe|gesamt|gesamtergebnis|insgesamt|somme|totale|total général):?", re.I)
_LONGEST_FOOTER = 100


class Body:
    def __init__(self, grid: Grid, layout: GridLayout, missing: Missing, in_order: bool) -> None:
        self._in_order = in_order
        self._grid = grid
        self._layout = layout
        self._missing = missing
        self._width = len(layout.names)
        self._comments = self._repeats = 0
        self._any_data = self._after_gap = False
        # Rows that are a footer if no data follows them, and whether any of them could not be an observation.
        self._held: list[GridRow] = []
        self._held_note = False
        # Where another table starts.
        self.next_table: int | None = None

    @property
    def undecided(self) -> bool:
        """Whether the meaning of the rows so far depends on the next row."""
        return bool(self._held) or self._after_gap

    def is_usual(self, row: GridRow) -> bool:
        """Return whether a row of the table's width, with numbers in it, is data whatever follows it."""
        return not self._may_be_footer(row, clean(row.cells[0]))

    def data(self, rows: list[GridRow]) -> list[GridRow]:
        """Return those of the rows that are data, each fitted to the table's width."""
        kept: list[GridRow] = []
        openings = {header[0] for header in self._layout.repeatable}
        for row in rows:
            cells = row.cells
            first = clean(cells[0]) if cells else ""
            usual = len(cells) == self._width and first[:1].isdigit() and cells[-1] != "" and first not in openings
            if not usual and self._set_aside(row, first, first in openings):
                if self.next_table:
                    break
                continue
            if self._held:
                kept += map(self._fit, self._held)
                self._held = []
                self._held_note = False
            kept.append(row if usual else self._fit(row))
            self._any_data = True
            self._after_gap = False
        return kept

    def last_rows(self, *, with_empty: bool = False) -> list[GridRow]:
        """Return the rows held back at the end that only lack their numbers, and so were no footer after all."""
        if self._held_note or self.next_table:
            return []
        rows, self._held = self._held, []
        while rows and is_blank(rows[-1]) and not with_empty:
            rows.pop()
        return [self._fit(row) for row in rows]

    def _set_aside(self, row: GridRow, first: str, may_repeat: bool) -> bool:
        if is_blank(row):
            if self._in_order and not any(map(clean, row.cells)):
                self._held.append(GridRow(row.line, [""] * self._width))
            self._after_gap = True
            return True
        if is_comment(row, self._width, self._grid.delimiter == SPACES):
            self._comments += 1
            return True
        if not self._any_data:
            return False
        repeats = may_repeat and tuple(map(clean, row.cells)) in self._layout.repeatable
        titled = self._held_note or (self._after_gap and not all(map(is_blank, self._held)))
        if (repeats and titled) or (not repeats and (titled or self._after_gap) and self._is_header(row)):
            self.next_table = row.line
        elif repeats:
            self._repeats += 1
        elif len(self._held) < _LONGEST_FOOTER and self._may_be_footer(row, first):
            self._held.append(row)
            self._held_note = True
        elif len(self._held) < _LONGEST_FOOTER and self._width > 1 and self._lacks_numbers(row):
            self._held.append(row)
            self._held_note = self._held_note or bool(self._words(row))
        else:
            return False
        return True

    def _words(self, row: GridRow) -> list[str]:
        """Return the text that stands in a row where the table has numbers."""
        cells = [row.cells[column] for column in self._layout.numeric if column < len(row.cells)]
        return [clean(cell) for cell in cells if cell not in self._missing and not is_number(cell)]

    def _is_header(self, row: GridRow) -> bool:
        words = [clean(cell) for cell in row.cells if cell not in self._missing]
        return len(set(words)) == len(words) > 1 and bool(self._words(row)) and not any(map(is_number, words))

    def _lacks_numbers(self, row: GridRow) -> bool:
        return self._fits(row) and not all(map(clean, row.cells)) and not any(map(is_number, row.cells))

    def note_data(self) -> None:
        """Record that rows of data were read without passing through `data`."""
        self._any_data = True

    def report(self, notify: Notify) -> None:
        if self._comments:
            notify(f"skipped {count(self._comments, 'comment')} beginning with # among the rows")
        if self._repeats:
            notify(f"skipped {count(self._repeats, self._grid.unit)} among the rows for repeating the header")
        if self.next_table:
            notify(
                f"read the first table only; another starts at {self._grid.unit} {self.next_table}, and "
                f"--skip {self.next_table - 1} reads that"
            )
        elif self._held:
            line, cells = self._held[0]
            notify(
                f"skipped {count(len(self._held), self._grid.unit)} of totals or notes below the table, "
                f"from {self._grid.unit} {line}: {content(' '.join(map(clean, cells)))}"
            )

    def _may_be_footer(self, row: GridRow, first: str) -> bool:
        cells = row.cells
        if self._width == 1:
            return False  # a note cannot be told from a mistyped number
        if _TOTAL.fullmatch(first):
            return True
        if re.fullmatch(r"[\W\d]*\d[\W\d]*", first):
            return False  # without a letter it is a damaged row
        if len(cells) != self._width and not self._fits(row):
            return not any(is_number(cell) for cell in (cells[:1] if first.endswith(":") else cells))
        alone = 0 in self._layout.numeric and not any(map(clean, cells[1:]))
        return alone and first not in self._missing and not is_number(first)

    def _fits(self, row: GridRow) -> bool:
        return len(row.cells) >= self._layout.least and not any(map(clean, row.cells[self._width :]))

    def _fit(self, row: GridRow) -> GridRow:
        if len(row.cells) == self._width:
            return row
        if not self._fits(row):
            raise InputError(
                f"{self._grid.unit} {row.line} has {count(len(row.cells), 'field')} where the table has {self._width}; "
                "correct it, or give --delimiter or --skip if the table was misjudged"
            )
        return GridRow(row.line, [*row.cells[: self._width], *[""] * (self._width - len(row.cells))])
