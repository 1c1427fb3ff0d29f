"""Read a table of numbers from a file as people save it. docs/files.md says how each thing is decided."""

import errno
import os
import tempfile
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path

from sdgmm._tables.formats.hierarchies import is_zarr, read_hdf5, read_zarr
from sdgmm._tables.formats.npy import read_npy
from sdgmm._tables.formats.parquet import read_parquet
from sdgmm._tables.formats.parquet_folder import ParquetPart, parts_in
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

_NOT_FOR_ARRAYS = ["delimiter", "encoding", "decimal", "header", "skip", "sheet", "na", "key"]
# What each format is called, and the flags that mean nothing for it.
_FORMATS = {
    "text": ("a text file", ["sheet", "dataset"]),
    "workbook": ("a workbook", ["delimiter", "encoding", "dataset"]),
    "parquet": ("Parquet", ["delimiter", "encoding", "decimal", "header", "skip", "sheet", "dataset"]),
    "npy": ("a .npy file", [*_NOT_FOR_ARRAYS, "dataset"]),
    "hdf5": ("an HDF5 file", _NOT_FOR_ARRAYS),
    "zarr": ("a Zarr array", _NOT_FOR_ARRAYS),
}


def read_table(path: str, reading: Reading, notify: Notify, progress: Progress) -> Table:
    """Read the file or folder at `path`, or standard input if it is "-". Every failure is an InputError."""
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


def _check_flags(kind: str, reading: Reading) -> None:
    called, pointless = _FORMATS[kind]
    for flag in pointless:
        if getattr(reading, flag) != getattr(Reading(), flag):
            raise InputError(f"--{flag} does not apply to {called}; leave it out")


def _read_folder(folder: Path, reading: Reading, notify: Notify, progress: Progress) -> Table:
    if is_zarr(folder):
        _check_flags("zarr", reading)
        return read_zarr(folder, reading, notify)
    parts = parts_in(folder, notify)
    _check_flags("parquet", reading)
    with tempfile.TemporaryFile() as file:
        return read_parquet(parts, reading, Spool(file), notify, progress)


def _read(path: str, reading: Reading, stack: ExitStack, notify: Notify, progress: Progress) -> Table:
    if path != "-" and os.path.isdir(path):
        return _read_folder(Path(path), reading, notify, progress)
    file = open_source(path, stack, progress)
    kind = format_of(file)
    _check_flags(kind, reading)
    if kind == "npy":
        return read_npy(file, reading)
    if kind == "hdf5":
        return read_hdf5(file, reading, notify)
    spool = Spool(stack.enter_context(tempfile.TemporaryFile()))  # noqa: SIM115
    if kind == "parquet":
        return read_parquet([ParquetPart(file)], reading, spool, notify, progress)
    if kind == "workbook":
        from sdgmm._tables.formats.sheets import SheetGrid  # text files should not wait for calamine

        return read_grid(SheetGrid(file, reading.sheet, notify, progress), reading, spool, notify)
    check_lines(file)
    if plain := without_preamble(file, stack, notify):
        file, reading = plain[0], replace(reading, delimiter=reading.delimiter or plain[1], header=True)
    return read_grid(TextGrid(file, reading, notify, progress), reading, spool, notify)
