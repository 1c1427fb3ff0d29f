"""Delimited text as a grid of cells."""

import csv
import io
import re
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from itertools import chain, islice
from typing import IO

import numpy as np

from sdgmm._tables import limits
from sdgmm._tables.formats.delimiter import choose_delimiter, split
from sdgmm._tables.formats.encoding import choose_encoding
from sdgmm._tables.formats.source import size_of
from sdgmm._tables.model import SPACES, Batch, GridRow, Notify, Progress, Reading
from sdgmm.common.errors import InputError

# As Python strings, a batch's cells take some thirty times this. The first are smaller, as they are read several times.
BATCH_CHARACTERS = 2_000_000
_FIRST_BATCH = 1 << 14
_SAMPLE_LINES = 200
_SAMPLE_WIDTH = 2000


def check_lines(file: IO[bytes]) -> None:
    """Refuse a file with a line beyond the limit, before any line is read whole."""
    file.seek(0)
    length = 0
    while data := file.read(1 << 20):
        end = data.rfind(b"\n") if b"\n" in data else data.rfind(b"\r")
        length = length + len(data) if end < 0 else len(data) - end
        if length > limits.LINE_BYTES:
            raise InputError(f"a line is longer than {limits.LINE_BYTES >> 20} MiB, which is the limit; is it a table?")


def _lines(chunk: str) -> list[str]:
    return io.StringIO(chunk, "\n").readlines()


def _survey(chunk: str) -> tuple[int, bool]:
    """Return the number of lines, and whether each has an even number of quotes."""
    characters = np.frombuffer((chunk if chunk.endswith("\n") else chunk + "\n").encode(errors="replace"), np.uint8)
    is_end = characters == ord("\n")
    if '"' not in chunk:
        return int(np.count_nonzero(is_end)), True
    ends = np.flatnonzero(is_end)
    return len(ends), not (np.searchsorted(np.flatnonzero(characters == ord('"')), ends) % 2).any()


class TextGrid:
    unit = "line"

    def __init__(self, file: IO[bytes], reading: Reading, notify: Notify, progress: Progress) -> None:
        self._file = file
        self._progress = progress
        self._encoding, self._errors = choose_encoding(file, reading.encoding, notify)
        with self._open() as text:
            declared = re.fullmatch(r'"?sep=(.)"?[,;\s]*', text.readline(), re.IGNORECASE)
        self._hidden = 1 if declared else 0
        self._delimiter = (
            reading.delimiter or (declared and declared[1]) or choose_delimiter(self._sample(reading.skip), notify)
        )
        self.delimiter: str | None = self._delimiter

    def batches(self, after: int) -> Iterator[Batch]:
        after = max(after, self._hidden)
        size = size_of(self._file)
        with self._open() as text:
            first = 1 + sum(1 for _ in islice(iter(text.readline, ""), after))
            wanted = min(_FIRST_BATCH, BATCH_CHARACTERS)
            while chunk := text.read(wanted):
                wanted = min(4 * wanted, BATCH_CHARACTERS)
                chunk += text.readline()
                self._progress("reading", self._file.tell(), size)
                count, closed = _survey(chunk)
                self._check_widths(first, chunk)
                if closed:
                    yield Batch(first, partial(self._plain_rows, first, chunk), chunk, count)
                else:
                    lines = _lines(chunk)
                    yield Batch(first, self._rows(first, lines, text).copy)
                    count = len(lines)
                first += count

    def _check_widths(self, first: int, chunk: str) -> None:
        """Refuse a line with too many columns. It has at least that many characters, so such steps find it."""
        delimiter = None if self._delimiter == SPACES else self._delimiter
        end = -1
        while (at := end + limits.COLUMNS) < len(chunk):
            start = chunk.rfind("\n", 0, at) + 1
            end = chunk.find("\n", at)
            end = len(chunk) if end < 0 else end
            if len(chunk[start:end].split(delimiter, limits.COLUMNS)) > limits.COLUMNS:
                number = first + chunk.count("\n", 0, start)
                raise InputError(
                    f"line {number} has more than {limits.COLUMNS:,} columns, which is the limit; use .npy"
                )

    def _plain_rows(self, first: int, chunk: str) -> list[GridRow]:
        return self._rows(first, _lines(chunk), None)

    def _rows(self, first: int, lines: list[str], text: IO[str] | None) -> list[GridRow]:
        """Split lines into rows. A last row that ends inside quotes takes more lines from `text` into `lines`."""

        def rest() -> Iterator[str]:
            while text and (line := text.readline()):
                lines.append(line)
                yield line
            # An open quote takes this line too, which shows below as a row of several lines.
            yield "\n"

        rows: list[GridRow] = []
        reader = split(chain(lines.copy(), rest()), self._delimiter)
        done = 0
        try:
            while done < len(lines):
                rows.append(GridRow(first + done, next(reader)))
                if reader.line_num > done + 1:
                    # Lenient parsing forgives spaces after a quote, but would let a stray quote swallow rows.
                    list(split(lines[done : reader.line_num], self._delimiter, strict=True))
                done = reader.line_num
        except csv.Error:
            raise InputError(
                f"line {first + done} has a quote that is never closed, or a field of more than "
                f"{csv.field_size_limit():,} characters; correct the line, or give --delimiter"
            ) from None
        return rows

    def _sample(self, skip: int) -> list[str]:
        with self._open() as text:
            lines = (line[:_SAMPLE_WIDTH].rstrip("\n") for line in islice(text, skip, None))
            return list(islice((line for line in lines if line.strip() and line[:2] != "# "), _SAMPLE_LINES))

    @contextmanager
    def _open(self) -> Iterator[IO[str]]:
        self._file.seek(0)
        text = io.TextIOWrapper(self._file, self._encoding, self._errors)
        try:
            if text.read(1) != "\ufeff":
                text.seek(0)
            yield text
        except UnicodeError:
            raise InputError(f"the file is cut short or is not in {self._encoding}; give its --encoding") from None
        finally:
            if not self._file.closed:
                text.detach()  # or the wrapper would close the file
