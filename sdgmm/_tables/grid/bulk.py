"""Parse a batch of lines at once, with NumPy's reader or Arrow's. Both round as `float` does.

Each gives up on a batch that holds anything but plain rows of data. That batch is then read cell by cell, which is also
what explains errors.
"""

import csv
import re
from functools import cached_property
from string import ascii_letters
from typing import Any

import numpy as np

from sdgmm._tables.cells import BOOLEANS, CURRENCY, NAN, parse
from sdgmm._tables.grid.convert import Converter, Tally
from sdgmm._tables.grid.layout import GridLayout
from sdgmm._tables.model import SPACES, UNDIVIDED, Batch, GridRow
from sdgmm._tables.spool import EXACT_LIMIT, Block, exact_code
from sdgmm.common.arrays import Array

# A shorter batch does not repay loading Arrow, and a wider one its cost for each column.
ARROW_CHARACTERS = 200_000
_ARROW_COLUMNS = 1000
_LONG_INTEGER = re.compile(r"(?<![.\d])\d{16}")
# No spelling of a number matches the first of these, unless it also matches the second or is a known word.
_TEXT = r"^[A-Za-z]|\d[-/:]\d|[abcf-qs-z_]"
_NOT_TEXT = rf"^\s*(?:{CURRENCY})|^\s*(?::|-?[\d.]+) [a-z]{{1,3}}\s*$"
_CURRENCY_CODES = [code.replace("\\", "") for code in CURRENCY.split("|")[1:]]
_WORDS = [*BOOLEANS, *(sign + word for sign in ("", "+", "-") for word in ("inf", "infinity"))]


class Bulk:
    def __init__(self, layout: GridLayout, delimiter: str | None, converter: Converter) -> None:
        self._layout = layout
        self._delimiter = delimiter
        self._converter = converter
        self._width = len(layout.names)
        # The columns that Arrow hands over as text: those that hold any, or numbers that it cannot read.
        self._texts = set(converter.columns) - layout.numeric
        self._headers = [self._numbers_in(header) for header in layout.repeatable if len(header) == self._width]

    def _numbers_in(self, header: tuple[str, ...]) -> dict[int, float]:
        numbers = (parse(header[column], self._converter.mark) for column in self._converter.columns)
        return {at: float(number.value) for at, number in enumerate(numbers) if number}

    def read(self, batch: Batch) -> Block | None:
        if not (text := batch.plain) or text.isspace():
            return None
        numbers = np.arange(batch.lines) + batch.first_line
        if fits_arrow(text, self._delimiter, self._width):
            return self._by_arrow(text, numbers)
        values = None if '"' in text else self._by_numpy(text.removesuffix("\n").split("\n"), text)
        if values is None or self._repeats_header(values):
            return None
        return self._converter.block(numbers, values, None)

    def _repeats_header(self, values: Array) -> bool:
        found = (values[:, list(header)] == list(header.values()) for header in self._headers if header)
        return any(equal.all(axis=1).any() for equal in found)

    def _by_numpy(self, lines: list[str], text: str) -> Array | None:
        if self._converter.mark == ",":
            if self._delimiter == "," or "." in text:
                return None
            lines = [line.replace(",", ".") for line in lines]
        try:
            delimiter = None if self._delimiter == SPACES else self._delimiter
            values = np.loadtxt(lines, delimiter=delimiter, comments=None, ndmin=2)
        except (ValueError, TypeError):
            return None
        if values.shape != (len(lines), self._width):
            return None
        if (np.abs(values) >= EXACT_LIMIT).any() and _LONG_INTEGER.search(text):
            return None
        return values[:, self._converter.columns]

    def _by_arrow(self, text: str, lines: Array) -> Block | None:
        if "#" in text and re.search(r'^[ "]*#(?!N/A|NV)', text, re.MULTILINE):
            return None
        columns = self._converter.columns
        table = self._parse(text, self._texts)
        if table is None and (strings := self._parse(text, set(columns))) is not None:
            self._texts |= {
                c for c, cells in zip(columns, strings.columns, strict=True) if self._as_floats(cells) is None
            }
            table = self._parse(text, self._texts)
        if table is None or len(table) != len(lines):
            return None

        values = np.full((len(columns), len(lines)), np.nan)
        surely_text: dict[int, Array] = {}
        for at, column in enumerate(columns):
            if column not in self._texts:
                values[at] = _floats(table[str(column)])
            elif (floats := self._as_floats(table[str(column)])) is not None:
                values[at] = floats
            else:
                surely_text[at] = self._surely_text(table[str(column)])
                if column in self._layout.numeric and surely_text[at].any():
                    return None
        # A row without a number may be blank, a note or a header.
        if np.isnan(values).all(axis=0).any() or self._repeats_header(values.T):
            return None
        for at, sure in surely_text.items():
            self._judge(table[str(columns[at])], sure, lines, values[at], self._converter.tallies[at])
        return self._converter.block(lines, values.T, self._exact(text, values))

    def _parse(self, text: str, texts: set[int]) -> Any:
        types = {column: "string" if column in texts else "float64" for column in self._converter.columns}
        return parse_by_arrow(text, self._delimiter, self._width, types, self._converter.mark, self._gaps())

    def _gaps(self) -> list[str]:
        return [spelling for word in self._converter.missing.words for spelling in (word, word.upper())]

    def _as_floats(self, cells: Any) -> Array | None:
        import pyarrow
        from pyarrow import compute

        if self._converter.mark == ",":
            if compute.any(compute.match_substring(cells, ".")).as_py():
                return None
            cells = compute.replace_substring(cells, ",", ".")
        try:
            cells.drop_null()[:1].cast("float64")  # Arrow would word an error for every cell of a column of text
            return _floats(cells.cast("float64"))
        except pyarrow.ArrowInvalid:
            return None

    @cached_property
    def _word_starts(self) -> Array:
        """A table that says, by a cell's first two bytes, whether it is a word that no number or gap starts like."""
        table = np.zeros((256, 256), bool)
        table[list(ascii_letters.encode()), 33:127] = True
        for word in (*self._converter.missing.words, *_WORDS, *_CURRENCY_CODES):
            if (start := word[:2]).isascii() and start:
                spellings = [[ord(letter.lower()), ord(letter.upper())] for letter in start]
                table[np.ix_(*spellings)] = False
        return table

    def _surely_text(self, cells: Any) -> Array:
        from pyarrow import compute

        array = cells.combine_chunks()
        offsets = np.frombuffer(array.buffers()[1], np.int32, len(array) + 1, 4 * array.offset)
        data = np.append(np.frombuffer(array.buffers()[2] or b"", np.uint8), np.zeros(2, np.uint8))
        sure = self._word_starts[data[offsets[:-1]], data[offsets[:-1] + 1]] & (np.diff(offsets) > 1)
        words = (*self._converter.missing.words, *_WORDS)
        if 50 * np.count_nonzero(~sure) < len(sure) or not all(map(str.isascii, words)):
            return np.asarray(sure)
        text = compute.match_substring_regex(cells, _TEXT)
        known = "|".join([NAN, *map(re.escape, words)])
        other = compute.match_substring_regex(cells, rf"{_NOT_TEXT}|(?i)^\s*(?:{known})\s*$")
        return np.asarray(_floats(compute.and_not(text, other).cast("float64")) == 1)

    def _judge(self, cells: Any, sure: Array, lines: Array, values: Array, tally: Tally) -> None:
        """Fill in a column's values and tally from the cells that may not be text, and two texts as examples."""
        from pyarrow import compute

        looked_at = ~sure
        if sure.any():
            differs = _floats(compute.not_equal(cells, cells[int(sure.argmax())]).cast("float64")) == 1
            looked_at[[sure.argmax(), (sure & differs).argmax()]] = True
        rows = np.flatnonzero(looked_at)
        chosen = [cells[row].as_py() for row in rows.tolist()] if 8 * len(rows) < len(sure) else None
        if chosen is None:
            chosen = [cell for cell, wanted in zip(cells.to_pylist(), looked_at, strict=True) if wanted]
        values[rows] = self._converter.cells([cell or "" for cell in chosen], lines[rows].tolist(), tally)
        tally.texts += len(sure) - len(rows)

    def _exact(self, text: str, values: Array) -> Array | None:
        """Return the exact values of the integers that the floats may have rounded, or None if there are none."""
        large = (values >= EXACT_LIMIT) | (values <= -EXACT_LIMIT)
        if not large.any():
            return None
        exact = np.zeros(values.shape, np.int64)
        converter = self._converter
        for at in np.flatnonzero(large.any(axis=1)).tolist():
            column = converter.columns[at]
            arguments = text, self._delimiter, self._width
            if (table := parse_by_arrow(*arguments, {column: "int64"}, converter.mark, self._gaps())) is not None:
                exact[at] = np.where(large[at], _buffer(table[0].combine_chunks(), np.int64), 0)
                continue
            cells = parse_by_arrow(*arguments, {column: "string"}, converter.mark, [])[0].to_pylist()
            for row in np.flatnonzero(large[at]).tolist():
                if (number := parse(cells[row], converter.mark)) and isinstance(number.value, int):
                    exact[at, row] = exact_code(number.value)
        return exact.T if exact.any() else None


def last_row(batch: Batch, delimiter: str | None, width: int) -> GridRow | None:
    """Return the last row of a plain batch, if it has the table's width."""
    if not batch.plain or delimiter is None:
        return None
    if len(line := batch.plain[batch.plain.rfind("\n", 0, -1) + 1 :]) > csv.field_size_limit():
        return None
    cells = next(csv.reader([line], delimiter=delimiter), [])
    return GridRow(batch.first_line, cells) if len(cells) == width else None


def fits_arrow(text: str, delimiter: str | None, width: int) -> bool:
    usable = delimiter not in (None, SPACES, UNDIVIDED) and str(delimiter).isascii()
    return usable and len(text) >= ARROW_CHARACTERS and width <= _ARROW_COLUMNS


def parse_by_arrow(
    text: str,
    delimiter: str | None,
    width: int,
    types: dict[int, str],
    mark: str,
    gaps: list[str],
    *,
    gaps_in_text: bool = True,
) -> Any:
    """Return the columns of `types`, named by their positions, or None if a row or a cell does not fit."""
    import pyarrow
    from pyarrow import csv as arrow_csv

    data = text.encode(errors="replace")
    quote = '"' if '"' in text else False  # which is parsed faster
    try:
        return arrow_csv.read_csv(
            pyarrow.BufferReader(data),
            arrow_csv.ReadOptions(
                use_threads=False, block_size=len(data) + 1, column_names=list(map(str, range(width)))
            ),
            arrow_csv.ParseOptions(delimiter=delimiter, quote_char=quote, ignore_empty_lines=False),
            arrow_csv.ConvertOptions(
                column_types={str(column): kind for column, kind in types.items()},
                include_columns=list(map(str, types)),
                null_values=gaps,
                strings_can_be_null=bool(gaps) and gaps_in_text,
                decimal_point=mark,
                check_utf8=False,
            ),
        )
    except pyarrow.ArrowInvalid:
        return None


def _buffer(array: Any, dtype: Any) -> Array:
    return np.frombuffer(array.buffers()[1], dtype, array.offset + len(array))[array.offset :]


def _floats(column: Any) -> Array:
    """Return an Arrow column as floats, with NaN for null. Arrow's own conversion would load pandas."""
    array = column.chunk(0) if column.num_chunks == 1 else column.combine_chunks()
    values = _buffer(array, np.float64)
    if not array.null_count:
        return values
    valid = np.unpackbits(np.frombuffer(array.buffers()[0], np.uint8), bitorder="little")
    return np.where(valid[array.offset : array.offset + len(array)], values, np.nan)
