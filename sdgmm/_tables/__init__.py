"""Read a table from a file as people save it. docs/files.md says how each thing is decided."""

import errno
import os
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from pathlib import Path

import numpy as np

from sdgmm._tables.formats.hierarchies import is_zarr, read_hdf5, read_zarr
from sdgmm._tables.formats.npy import read_npy
from sdgmm._tables.formats.parquet import read_parquet, read_raw_parquet
from sdgmm._tables.formats.parquet_folder import ParquetPart, parts_in
from sdgmm._tables.formats.preambles import without_preamble
from sdgmm._tables.formats.signatures import format_of
from sdgmm._tables.formats.source import open_source
from sdgmm._tables.formats.text import TextGrid, check_lines
from sdgmm._tables.grid.reader import read_grid
from sdgmm._tables.model import Grid, Notify, NumericTable, Progress, Reading
from sdgmm._tables.raw.columns import RawColumn, RawTable, Wanted
from sdgmm._tables.raw.grid import read_raw_grid
from sdgmm._tables.selection import NoSuchColumn, find_column, named_columns
from sdgmm._tables.spool import Spool
from sdgmm.common.errors import InputError

__all__ = ["NumericTable", "Reading", "Wanted", "find_column", "read_cells", "read_table"]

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


# An opened file: cells that have yet to be read, the parts of a Parquet table, or an array that is a table already.
_Source = Grid | list[ParquetPart] | NumericTable


def read_table(path: str, reading: Reading, notify: Notify, progress: Progress) -> NumericTable:
    """Read the numbers in the file or folder at `path`, or standard input for "-". Every failure is an InputError."""
    with _explaining_failures(path), ExitStack() as stack:
        return _numbers(*_open(path, reading, stack, notify, progress), notify, progress)


def read_cells(path: str, wanted: Wanted, reading: Reading, notify: Notify, progress: Progress) -> RawTable:
    """Read some columns of the same files as `read_table`, whatever they hold, and with every row's line number."""
    names = tuple(wanted.names or ())
    # An array holds only numbers, and so must a table whose variables are its rows.
    as_numbers = replace(reading, columns=names, required=names, missing="pairwise")
    with _explaining_failures(path), ExitStack() as stack:
        source, as_numbers = _open(path, as_numbers, stack, notify, progress)
        if isinstance(source, NumericTable) or reading.variables == "rows":
            return _as_raw(_numbers(source, as_numbers, notify, progress), wanted)
        if isinstance(source, list):
            table = read_raw_parquet(source, wanted, as_numbers, notify, progress)
        else:
            table = read_raw_grid(source, wanted, as_numbers, notify)
        if not len(table.lines):
            raise InputError("the file has no rows of data; check the step that wrote it")
        return table


def _as_raw(table: NumericTable, wanted: Wanted) -> RawTable:
    places = named_columns(table.names, wanted.names, Reading())
    columns = {name: RawColumn(np.asarray(table.data[at : at + 1])[0]) for name, at in places.items()}
    if any(column.numbers.dtype.kind == "c" for column in columns.values()):
        raise InputError("the array holds complex numbers, but only real ones can be used here")
    return RawTable(columns, np.arange(table.data.shape[1]) + 1, "observation")


@contextmanager
def _explaining_failures(path: str) -> Iterator[None]:
    name = "standard input" if path == "-" else path
    try:
        yield
    except InputError as error:
        raise (NoSuchColumn if isinstance(error, NoSuchColumn) else InputError)(f"{name}: {error}") from None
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


def _numbers(source: _Source, reading: Reading, notify: Notify, progress: Progress) -> NumericTable:
    if isinstance(source, NumericTable):
        return source
    with tempfile.TemporaryFile() as file:
        if isinstance(source, list):
            return read_parquet(source, reading, Spool(file), notify, progress)
        return read_grid(source, reading, Spool(file), notify)


def _open(path: str, reading: Reading, stack: ExitStack, notify: Notify, progress: Progress) -> tuple[_Source, Reading]:
    """Return the opened source, and the user's choices together with those that the file declares."""
    if path != "-" and os.path.isdir(path):
        if is_zarr(Path(path)):
            _check_flags("zarr", reading)
            return read_zarr(Path(path), reading, notify), reading
        parts = parts_in(Path(path), notify)
        _check_flags("parquet", reading)
        return parts, reading
    file = open_source(path, stack, progress)
    kind = format_of(file)
    _check_flags(kind, reading)
    if kind == "npy":
        return read_npy(file, reading), reading
    if kind == "hdf5":
        return read_hdf5(file, reading, notify), reading
    if kind == "parquet":
        return [ParquetPart(file)], reading
    if kind == "workbook":
        from sdgmm._tables.formats.sheets import SheetGrid  # text files should not wait for calamine

        return SheetGrid(file, reading.sheet, notify, progress), reading
    check_lines(file)
    if plain := without_preamble(file, stack, notify):
        file, delimiter = plain
        reading = replace(reading, delimiter=reading.delimiter or delimiter, header=True)
    return TextGrid(file, reading, notify, progress), reading
