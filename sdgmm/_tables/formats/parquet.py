"""Read Parquet, a batch of rows at a time."""

import errno
import mmap
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from itertools import chain, pairwise
from pathlib import Path
from typing import Any

import numpy as np

from sdgmm._tables.assemble import Columns, assemble, key_column, wanted_columns
from sdgmm._tables.cells import Missing
from sdgmm._tables.formats.parquet_folder import ParquetPart
from sdgmm._tables.formats.source import is_disk_fault
from sdgmm._tables.model import Notify, NumericTable, Progress, Reading
from sdgmm._tables.raw.arrow import from_arrow
from sdgmm._tables.raw.columns import RawColumn, RawTable, Wanted
from sdgmm._tables.selection import named_columns, unique_names
from sdgmm._tables.spool import EXACT_LIMIT, Block, Spool, exact_code
from sdgmm._tables.wording import listing, quote
from sdgmm.common.arrays import Array
from sdgmm.common.errors import InputError

_BATCH_CELLS = 1 << 18
# A row group of more bytes than this is read so many columns at a time.
_GROUP_BYTES = 64 << 20
_COLUMNS_AT_ONCE = 32
_INDEX_NAMES = ("__index_level_", "__null_dask_index__")


def read_parquet(
    parts: list[ParquetPart], reading: Reading, spool: Spool, notify: Notify, progress: Progress
) -> NumericTable:
    """Read the rows of all parts, one part after another."""
    return assemble(spool, _spool(parts, reading, spool, notify, progress), reading, notify)


def read_raw_parquet(
    parts: list[ParquetPart], wanted: Wanted, reading: Reading, notify: Notify, progress: Progress
) -> RawTable:
    stored, _, rows = _survey(parts, notify)
    names = unique_names(stored + [name for name in parts[0].partition if name not in stored], notify)
    places = named_columns(names, wanted.names, reading)
    pieces: dict[str, list[RawColumn]] = {name: [] for name in places}
    done = 0
    for batch in _rows(parts, stored):
        for name in list(pieces):
            try:
                pieces[name].append(from_arrow(batch[places[name]]))
            except TypeError:
                if wanted.names is not None:
                    raise InputError(f"column {quote(name)} holds lists or records; choose another column") from None
                del pieces[name]
        progress("reading", done := done + len(batch[0]), rows)
    return RawTable({name: RawColumn.joined(own) for name, own in pieces.items()}, np.arange(done) + 1)


@contextmanager
def _opened(part: ParquetPart) -> Iterator[Any]:
    import pyarrow
    import pyarrow.parquet

    try:
        with open(part.file, "rb") if isinstance(part.file, Path) else nullcontext(part.file) as file:
            yield pyarrow.parquet.ParquetFile(file, buffer_size=1 << 16, pre_buffer=False)
    except (pyarrow.ArrowException, OSError, UnicodeError) as error:
        if is_disk_fault(error):
            raise
        raise InputError(f"{part.called} is damaged or cut short ({str(error).strip()}); write it again") from None


def _survey(parts: list[ParquetPart], notify: Notify) -> tuple[list[str], list[set[Any]], int]:
    """Return the stored columns' names, the types that each has in any part, and the number of rows."""
    from pyarrow import types

    names: list[str] = []
    kinds: list[set[Any]] = []
    rows = 0
    for part in parts:
        with _opened(part) as source:
            schema = source.schema_arrow
            rows += source.metadata.num_rows
        if part is parts[0]:
            # pandas and dask store an unnamed index under such a name.
            names = [name for name in schema.names if not name.startswith(_INDEX_NAMES)]
            kinds = [set() for _ in names]
            if len(names) < len(schema):
                notify("left out the unnamed index")
        for own, at in zip(kinds, _places(names, schema.names, part, parts[0]), strict=True):
            kind = schema.field(at).type
            own.add(kind.value_type if types.is_dictionary(kind) else kind)
    return names, kinds, rows


def _places(names: list[str], own: list[str], part: ParquetPart, first: ParquetPart) -> list[int]:
    """Find where a part keeps each of the first part's columns."""
    places = [at for at, name in enumerate(own) if not name.startswith(_INDEX_NAMES)]
    found = [own[at] for at in places]
    if found == names:
        return places
    by_name = dict(zip(found, places, strict=True))
    if sorted(found) != sorted(names) or len(by_name) < len(found):
        differing = listing(sorted(set(found) ^ set(names)) or found)
        raise InputError(f"{part.called} and {first.called} differ in the columns {differing}; write all parts alike")
    return [by_name[name] for name in names]


def _batches(source: Any, size: int) -> Iterator[list[Any]]:
    """Yield a part's rows, as lists of all its columns."""
    names = source.schema_arrow.names
    groups = range(source.num_row_groups)
    largest = max((source.metadata.row_group(group).total_byte_size for group in groups), default=0)
    # Arrow picks columns by name, and takes a dot for a step into a nested one.
    can_pick = len(set(names)) == len(names) and not {name.partition(".")[0] for name in names if "." in name} & {
        *names
    }
    if largest <= _GROUP_BYTES or len(names) <= _COLUMNS_AT_ONCE or not can_pick:
        yield from (batch.columns for batch in source.iter_batches(size, use_threads=False))
        return
    for group in groups:
        yield from _wide_batches(source, group, size)


def _wide_batches(source: Any, group: int, size: int) -> Iterator[list[Any]]:
    """Yield a row group's batches by way of a temporary file, since Arrow holds a page or two of each open column."""
    import pyarrow

    if not source.metadata.row_group(group).num_rows:
        return
    names = source.schema_arrow.names
    ends = [0]
    with tempfile.TemporaryFile() as file:
        for left in range(0, len(names), _COLUMNS_AT_ONCE):
            batches = source.iter_batches(size, [group], names[left : left + _COLUMNS_AT_ONCE], use_threads=False)
            first = next(batches)
            with pyarrow.ipc.new_stream(file, first.schema) as writer:
                for batch in chain([first], batches):
                    writer.write_batch(batch)
            ends.append(file.tell())
        file.flush()
        stored = pyarrow.py_buffer(mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ))
    # Mapped, so this copies nothing.
    tables = [pyarrow.ipc.open_stream(stored[start:stop]).read_all() for start, stop in pairwise(ends)]
    for top in range(0, len(tables[0]), size):
        yield [column.combine_chunks() for table in tables for column in table.slice(top, size).columns]


def _rows(parts: list[ParquetPart], stored: list[str]) -> Iterator[list[Any]]:
    """Yield batches of the stored columns, followed by those that the names of the parts' folders give."""
    import pyarrow
    from pyarrow import types

    for part in parts:
        with _opened(part) as source:
            places = _places(stored, source.schema_arrow.names, part, parts[0])
            for batch in _batches(source, max(64, _BATCH_CELLS // max(1, len(stored)))):
                own = [batch[at] for at in places]
                own = [cells.dictionary_decode() if types.is_dictionary(cells.type) else cells for cells in own]
                constants = [value for name, value in part.partition.items() if name not in stored]
                yield own + [pyarrow.repeat(value, len(batch[0])) for value in constants]


def _spool(parts: list[ParquetPart], reading: Reading, spool: Spool, notify: Notify, progress: Progress) -> Columns:
    import pyarrow
    from pyarrow import types

    stored, kinds, rows = _survey(parts, notify)
    added = [name for name in parts[0].partition if name not in stored]
    kinds += [{pyarrow.scalar(part.partition[name]).type for part in parts} for name in added]
    names = unique_names(stored + added, notify)
    columns = Columns(names, wanted_columns(names, 0, reading), "row")
    kept = columns.wanted.kept
    numeric = (types.is_integer, types.is_floating, types.is_boolean, types.is_decimal)
    for column in kept:
        filled = kinds[column] - {pyarrow.null()}
        numbers = [kind for kind in filled if any(test(kind) for test in numeric)]
        if 0 < len(numbers) < len(filled):
            raise InputError(
                f"column {quote(names[column])} holds numbers in some parts and not in others; write all parts alike, "
                "or --exclude it"
            )
        if filled and not numbers:
            columns.text.add(column)
        if filled == {pyarrow.float32()}:
            columns.float32.add(column)
    if booleans := [names[column] for column in kept if pyarrow.bool_() in kinds[column]]:
        notify(f"read true as 1 and false as 0 in {listing(booleans)}")
    if partitions := [names[column] for column in kept if column >= len(stored) and column not in columns.text]:
        notify(f"took {listing(partitions)} from the names of the folders; --exclude can leave that out")
    columns.empty.update(set(kept) - columns.text)
    if 8 * rows * len(kept) > shutil.disk_usage(tempfile.gettempdir()).free:
        raise OSError(errno.ENOSPC, "no room")
    codes = Missing(reading.na).values

    for batch in _rows(parts, stored):
        values = np.full((len(batch[0]), len(kept)), np.nan, order="F")
        exact = np.zeros(values.shape, np.int64)
        for at, column in enumerate(kept):
            cells = batch[column]
            if column in columns.text or types.is_null(cells.type):
                continue
            found = _floats(cells)
            with np.errstate(over="ignore"):
                coded = np.isin(found, np.array(codes, np.float32 if types.is_float32(cells.type) else np.float64))
            values[:, at] = np.where(coded, np.nan, found)
            if not types.is_floating(cells.type):
                for row in np.flatnonzero(np.abs(found) >= EXACT_LIMIT).tolist():
                    number = cells[row].as_py()
                    exact[row, at] = exact_code(int(number)) if number == int(number) else 0
            if not np.isnan(values[:, at]).all():
                columns.empty.discard(column)
        if reading.variables == "rows" and 0 in columns.text:
            columns.labels.extend("" if label is None else str(label) for label in batch[0].to_pylist())
        if (key := key_column(names, reading)) is not None:
            keys = batch[key]  # a float keeps its type, which tells how far it is exact
            columns.keys.extend(
                keys.to_numpy(zero_copy_only=False) if types.is_floating(keys.type) else keys.to_pylist()
            )
        spool.append(Block(np.arange(len(values)) + spool.rows + 1, values, exact if exact.any() else None))
        progress("reading", spool.rows, rows)
    return columns


def _floats(cells: Any) -> Array:
    from pyarrow import types

    if types.is_decimal(cells.type):  # Arrow's own cast is not correctly rounded
        return np.array([np.nan if cell is None else float(cell) for cell in cells.to_pylist()])
    return np.asarray(cells.cast("float64", safe=False).to_numpy(zero_copy_only=False))
