"""Take stray cells out of an .xlsx file before it is loaded, since a sheet is loaded as a full rectangle."""

import re
import tempfile
import zipfile
from collections import Counter
from collections.abc import Iterator
from contextlib import ExitStack
from functools import reduce
from itertools import pairwise
from typing import IO

from sdgmm._tables import limits
from sdgmm._tables.formats.source import check_growth, size_of
from sdgmm._tables.model import Notify
from sdgmm._tables.wording import listing
from sdgmm.common.errors import InputError

# A cell is stray if it is one of a few that lie this far beyond all others.
_FEW = 20
_ROW_GAP = 1000
_COLUMN_GAP = 200
_CELL = rb'<(?:\w+:)?c [^<>]*?\br="([A-Z]{1,7})(\d{1,10})"[^<>]*(?<!/)>'
_STEP = 1 << 22


def _pieces(archive: zipfile.ZipFile, name: str) -> Iterator[bytes]:
    """Yield the bytes of a workbook's member in pieces that end between two cells."""
    rest = b""
    with archive.open(name) as member:
        while data := member.read(_STEP):
            head, end, rest = (rest + data).rpartition(b"c>")
            yield head + end
            if len(rest) > _STEP:
                yield rest
                rest = b""
    yield rest


def _column(letters: bytes) -> int:
    return reduce(lambda number, letter: 26 * number + letter - 64, letters, 0)


def _last_before_strays(counts: dict[int, int], gap: int) -> int:
    places = sorted(counts, reverse=True)
    beyond = 0
    total = sum(counts.values())
    last = places[0]
    for place, before in pairwise(places):
        beyond += counts[place]
        if beyond > _FEW or 2 * beyond >= total:
            break
        if place - before > gap:
            last = before
    return last


def _bounds(archive: zipfile.ZipFile, name: str) -> tuple[int, int] | None:
    """Return the last row and column of a sheet to keep, if that is not all of it."""
    letters, numbers = Counter[bytes](), Counter[bytes]()
    for piece in _pieces(archive, name):
        if cells := re.findall(_CELL, piece):
            letters.update(cell[0] for cell in cells)
            numbers.update(cell[1] for cell in cells)
    if not letters:
        return None
    rows, columns = {int(k): n for k, n in numbers.items()}, {_column(k): n for k, n in letters.items()}
    height, width = _last_before_strays(rows, _ROW_GAP), _last_before_strays(columns, _COLUMN_GAP)
    if height * width > limits.SHEET_CELLS:
        raise InputError(
            f"a sheet spans {height:,} rows and {width:,} columns; the limit is {limits.SHEET_CELLS:,} cells, so save "
            "the table as CSV"
        )
    return None if (height, width) == (max(rows), max(columns)) else (height, width)


def without_strays(file: IO[bytes], stack: ExitStack, notify: Notify) -> IO[bytes]:
    if not zipfile.is_zipfile(file):
        return file
    with zipfile.ZipFile(file) as archive:
        unpacked = sum(member.file_size for member in archive.infolist())
        check_growth(unpacked, size_of(file))
        if unpacked > limits.WORKBOOK_BYTES:
            raise InputError(f"the workbook unpacks to more than {limits.WORKBOOK_BYTES >> 30} GiB, which is the limit")
        sheets = [name for name in archive.namelist() if re.fullmatch(r"xl/worksheets/[^/]+\.xml", name)]
        bounds = {name: found for name in sheets if (found := _bounds(archive, name))}
        if not bounds:
            return file
        strays: list[str] = []
        copy = stack.enter_context(tempfile.TemporaryFile())  # noqa: SIM115
        with zipfile.ZipFile(copy, "w") as cleaned:
            for name in dict.fromkeys(archive.namelist()):
                with cleaned.open(name, "w") as member:
                    for piece in _pieces(archive, name):
                        member.write(_within(piece, *bounds[name], strays) if name in bounds else piece)
    notify(f"left out stray cells far from the table: {listing(strays)}")
    return copy


def _within(piece: bytes, height: int, width: int, strays: list[str]) -> bytes:
    def kept(cell: re.Match[bytes]) -> bytes:
        if int(cell[2]) <= height and _column(cell[1]) <= width:
            return cell[0]
        strays.append((cell[1] + cell[2]).decode())
        return b""

    piece = re.sub(rb"<(?:\w+:)?dimension [^<>]*/>", b"", piece)
    return re.sub(_CELL + rb"(?s:.*?)</(?:\w+:)?c>", kept, piece)
