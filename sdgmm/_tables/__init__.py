"""Read a table of numbers from a file as people save it. docs/files.md says how each thing is decided."""

import errno
import tempfile
from contextlib import ExitStack
from dataclasses import replace

from sdgmm._tables.formats.npy import read_npy
from sdgmm._tables.formats.parquet import read_parquet
from sdgmm._tables.formats.preambles import without_preamble
from sdgmm._tables.formats.signatures import format_of
from sdgmm._tables.formats.source import open_source
from sdgmm._tables.formats.text import TextGrid, check_lines
from sdgmm._tables.grid.reader import read_grid
from sdgmm._tables.model import Notify, Progress, Reading, Table
from sdgmm._tables.selection import find_column
from sdgmm._tables.spool import Spool
from sdgmm.common.errors import InputError

__all__ = ["Reading", "Table", "find_column", "read_table"]

# What each format is called, and the flags that mean nothing for it.
_FORMATS = {
    "text": ("a text file", ["sheet"]),
    "workbook": ("a workbook", ["delimiter", "encoding"]),
    "parquet": ("Parquet", ["delimiter", "encoding", "decimal", "header", "skip", "sheet"]),
    "npy": ("a .npy file", ["delimiter", "encoding", "decimal", "header", "skip", "sheet", "na", "key"]),
}


def read_table(path: str, reading: Reading, notify: Notify, progress: Progress) -> Table:
    """Read the file at `path`, or standard input if it is "-". Every failure is an InputError."""
    name = "standard input" if path == "-" else path
    try:
        with ExitStack() as stack:
            return _read(path, reading, stack, notify, progress)
    except InputError as error:
        raise InputError(f"{name}: {error}") from None
    except BrokenPipeError:  # from a notice, not from the file
        raise
    except OSError as error:
        if error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
            raise InputError(f"{tempfile.gettempdir()} has no room for {name}; set TMPDIR to a larger disk") from None
        raise InputError(f"cannot read {name}: {error.strerror or error}; check the path") from None


def _read(path: str, reading: Reading, stack: ExitStack, notify: Notify, progress: Progress) -> Table:
    file = open_source(path, stack, progress)
    kind = format_of(file)
    called, pointless = _FORMATS[kind]
    for flag in pointless:
        if getattr(reading, flag) != getattr(Reading(), flag):
            raise InputError(f"--{flag} does not apply to {called}; leave it out")
    if kind == "npy":
        return read_npy(file, reading)
    spool = Spool(stack.enter_context(tempfile.TemporaryFile()))  # noqa: SIM115
    if kind == "parquet":
        return read_parquet(file, reading, spool, notify, progress)
    if kind == "workbook":
        from sdgmm._tables.formats.sheets import SheetGrid  # text files should not wait for calamine

        return read_grid(SheetGrid(file, reading.sheet, notify, progress), reading, spool, notify)
    check_lines(file)
    if plain := without_preamble(file, stack, notify):
        file, reading = plain[0], replace(reading, delimiter=reading.delimiter or plain[1], header=True)
    return read_grid(TextGrid(file, reading, notify, progress), reading, spool, notify)
