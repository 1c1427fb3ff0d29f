"""Map a .npy file. Only its header is parsed, so nothing in it is ever unpickled."""

import math
from collections.abc import Iterator
from tokenize import TokenError
from typing import IO, Any

import numpy as np
from numpy.lib import format as npy_format

from sdgmm._arrays.entries import check_dtype
from sdgmm._tables.formats.source import size_of
from sdgmm._tables.model import NumericTable, Reading
from sdgmm._tables.selection import select
from sdgmm._tables.spool import mapped
from sdgmm.common.arrays import Array
from sdgmm.common.errors import InputError

_STEP_CELLS = 1 << 18


def read_npy(file: IO[bytes], reading: Reading) -> NumericTable:
    return table_of_array(_map(file), reading)


def table_of_array(data: Any, reading: Reading) -> NumericTable:
    """Name the variables of a mapped or streamed array, and keep the chosen ones."""
    if data.ndim == 1:
        data = data[np.newaxis]
    elif reading.variables == "columns":
        data = data.T
    names = [f"V{position}" for position in range(1, len(data) + 1)]
    selection = select(names, reading)
    kept = selection.kept
    adjacent = kept == list(range(kept[0], kept[0] + len(kept)))
    if adjacent and isinstance(data, np.ndarray):
        data = data[kept[0] : kept[0] + len(kept)]
    elif not adjacent or len(kept) < len(names):
        data = mapped(_observations(data, kept), data.dtype, (data.shape[1], len(kept))).T
    return NumericTable([names[row] for row in kept], data, tuple(kept.index(row) for row in selection.required))


def _observations(data: Array, rows: list[int]) -> Iterator[Array]:
    step = max(1, _STEP_CELLS // len(rows if isinstance(data, np.ndarray) else data))
    return (data[:, start : start + step][rows].T for start in range(0, data.shape[1], step))


def _map(file: IO[bytes]) -> Array:
    try:
        major, _ = npy_format.read_magic(file)
        # Version 3 differs from 2 only in how the names of a structured array's fields are encoded.
        read_header = npy_format.read_array_header_1_0 if major == 1 else npy_format.read_array_header_2_0
        shape, fortran, dtype = read_header(file)
    except (ValueError, TypeError, SyntaxError, TokenError, RecursionError):
        raise InputError("the .npy header is damaged or cut short; save the array again") from None
    if dtype.names:
        raise InputError("the array is structured; save numpy.lib.recfunctions.structured_to_unstructured(array)")
    if dtype.hasobject:
        raise InputError("the array holds pickled Python objects, which are never loaded; save array.astype(float)")
    if dtype.kind not in "biufc":
        raise InputError(f"the array holds {dtype}, not numbers; save an array of numbers")
    check_dtype(dtype, "the array")
    if len(shape) not in (1, 2):
        raise InputError(f"the array has {len(shape)} dimensions; reshape it to variables by observations")
    if min(shape) < 1:
        raise InputError(f"the array is empty, with shape {shape}; check the step that wrote it")
    offset = file.tell()
    needed = math.prod(shape) * dtype.itemsize
    if (present := size_of(file) - offset) < needed:
        raise InputError(f"the array is cut short, with {present:,} of its {needed:,} bytes; copy the file again")
    return np.memmap(file, dtype, "r", offset, shape, "F" if fortran else "C")
