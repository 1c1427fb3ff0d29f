"""Read Parquet, a batch of rows at a time."""

import errno
import shutil
import tempfile
from typing import IO, Any

import numpy as np

from sdgmm._tables.assemble import Columns, assemble, key_column, wanted_columns
from sdgmm._tables.cells import Missing
from sdgmm._tables.formats.source import is_disk_fault
from sdgmm._tables.model import Notify, Progress, Reading, Table
from sdgmm._tables.selection import unique_names
from sdgmm._tables.spool import EXACT_LIMIT, Block, Spool, exact_code
from sdgmm._tables.wording import listing
from sdgmm.common.arrays import Array
from sdgmm.common.errors import InputError

_BATCH_CELLS = 1 << 18


def read_parquet(file: IO[bytes], reading: Reading, spool: Spool, notify: Notify, progress: Progress) -> Table:
    import pyarrow
    import pyarrow.parquet

    try:
        source = pyarrow.parquet.ParquetFile(file, buffer_size=1 << 16, pre_buffer=False)
        columns = _spool(source, reading, spool, notify, progress)
    except (pyarrow.ArrowException, OSError, UnicodeError) as error:
        if is_disk_fault(error):
            raise
        raise InputError(f"the Parquet file is damaged or cut short ({str(error).strip()}); write it again") from None
    return assemble(spool, columns, reading, notify)


def _spool(source: Any, reading: Reading, spool: Spool, notify: Notify, progress: Progress) -> Columns:
    from pyarrow import types

    # pandas stores an unnamed index under such a name, after the columns.
    fields = [
        (at, field) for at, field in enumerate(source.schema_arrow) if not field.name.startswith("__index_level_")
    ]
    if len(fields) < len(source.schema_arrow):
        notify("left out the unnamed index")
    names = unique_names([field.name for _, field in fields], notify)
    columns = Columns(names, wanted_columns(names, 0, reading), "row")
    kept = columns.wanted.kept
    kinds = [field.type.value_type if types.is_dictionary(field.type) else field.type for _, field in fields]
    numeric = (types.is_integer, types.is_floating, types.is_boolean, types.is_decimal, types.is_null)
    columns.text.update(column for column in kept if not any(test(kinds[column]) for test in numeric))
    columns.float32.update(column for column in kept if types.is_float32(kinds[column]))
    if booleans := [names[column] for column in kept if types.is_boolean(kinds[column])]:
        notify(f"read true as 1 and false as 0 in {listing(booleans)}")
    columns.empty.update(set(kept) - columns.text)
    if 8 * source.metadata.num_rows * len(kept) > shutil.disk_usage(tempfile.gettempdir()).free:
        raise OSError(errno.ENOSPC, "no room")
    codes = Missing(reading.na).values

    for batch in source.iter_batches(max(64, _BATCH_CELLS // len(names)), use_threads=False):
        values = np.full((len(batch), len(kept)), np.nan)
        exact = np.zeros(values.shape, np.int64)
        for at, column in enumerate(kept):
            if column in columns.text or types.is_null(kinds[column]):
                continue
            cells = batch.column(fields[column][0]).cast(kinds[column])
            found = _floats(cells)
            with np.errstate(over="ignore"):
                coded = np.isin(found, np.array(codes, np.float32 if column in columns.float32 else np.float64))
            values[:, at] = np.where(coded, np.nan, found)
            if not types.is_floating(cells.type):
                for row in np.flatnonzero(np.abs(found) >= EXACT_LIMIT).tolist():
                    number = cells[row].as_py()
                    exact[row, at] = exact_code(int(number)) if number == int(number) else 0
            if not np.isnan(values[:, at]).all():
                columns.empty.discard(column)
        if reading.variables == "rows" and 0 in columns.text:
            columns.labels.extend("" if label is None else str(label) for label in batch.column(0).to_pylist())
        if (key := key_column(names, reading)) is not None:
            keys = batch.column(fields[key][0])  # a float keeps its type, which tells how far it is exact
            columns.keys.extend(
                keys.to_numpy(zero_copy_only=False) if types.is_floating(keys.type) else keys.to_pylist()
            )
        spool.append(Block(np.arange(len(batch)) + spool.rows + 1, values, exact if exact.any() else None))
        progress("reading", spool.rows, source.metadata.num_rows)
    return columns


def _floats(cells: Any) -> Array:
    from pyarrow import types

    if types.is_decimal(cells.type):  # Arrow's own cast is not correctly rounded
        return np.array([np.nan if cell is None else float(cell) for cell in cells.to_pylist()])
    return np.asarray(cells.cast("float64", safe=False).to_numpy(zero_copy_only=False))
