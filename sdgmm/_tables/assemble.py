"""Turn parsed blocks into the table: leave out columns, drop incomplete observations and choose the dtype."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from sdgmm._tables.model import Notify, NumericTable, Reading
from sdgmm._tables.selection import Selection, find_column, select, unique_names
from sdgmm._tables.sentinels import point_out_sentinels
from sdgmm._tables.spool import EXACT_LIMIT, ROUNDED, Block, Spool, mapped
from sdgmm._tables.wording import count, listing, quote
from sdgmm.common.arrays import Array
from sdgmm.common.errors import InputError


@dataclass(frozen=True)
class Columns:
    """The file's columns, by position. The spool holds those of `wanted.kept`, in that order."""

    names: list[str]
    wanted: Selection
    unit: str
    # The column that may label the rows, and whether it is an unnamed index.
    label: int = 0
    has_index: bool = False
    unnamed: frozenset[int] = frozenset()
    # The cells of the `label` column, when the rows are the variables.
    labels: list[str] = field(default_factory=list)
    keys: list[Any] = field(default_factory=list)
    text: set[int] = field(default_factory=set)
    empty: set[int] = field(default_factory=set)
    float32: set[int] = field(default_factory=set)


def wanted_columns(names: list[str], index: int, reading: Reading) -> Selection:
    # When the rows are the variables the user's names mean rows, which are known only at the end.
    if reading.key is not None and reading.variables == "rows":
        raise InputError("a key must be a column, so the variables cannot be in rows")
    wanted = select(names, Reading() if reading.variables == "rows" else reading, index)
    if (key := key_column(names, reading)) is None:
        return wanted
    return replace(wanted, kept=[column for column in wanted.kept if column != key])


def key_column(names: list[str], reading: Reading) -> int | None:
    return None if reading.key is None else find_column(names, reading.key)


def assemble(spool: Spool, columns: Columns, reading: Reading, notify: Notify) -> NumericTable:
    table = _assemble(spool, columns, reading, notify)
    point_out_sentinels(table, notify)
    return replace(table, keys=columns.keys)


def _assemble(spool: Spool, columns: Columns, reading: Reading, notify: Notify) -> NumericTable:
    if not spool.rows:
        raise InputError("the file has no rows of data; check the step that wrote it")
    by_rows = reading.variables == "rows"
    kept = _numeric(columns, by_rows, notify)
    numeric = set(kept)
    places = np.flatnonzero([column in numeric for column in columns.wanted.kept])
    names = [columns.names[column] for column in kept]
    single = numeric <= columns.float32
    if not by_rows:

        def blocks() -> Iterator[Block]:
            return (_part(block, slice(None), places) for block in spool)

        gaps, incomplete = _gaps(blocks(), names, columns.unit, reading)
        if reading.missing == "pairwise":
            incomplete = 0
        culprits = [name for name, gap in zip(names, gaps, strict=True) if gap]
        _report_drops(incomplete, spool.rows, "row", culprits, notify)

        def complete() -> Iterator[Block]:
            return (_part(block, np.asarray(~np.isnan(block.values).any(axis=1)), slice(None)) for block in blocks())

        chosen_blocks = complete if incomplete else blocks
        shape = (spool.rows - incomplete, len(names))
        data, exact = _write(chosen_blocks, shape, single, 0, notify)
        return NumericTable(names, data.T, tuple(kept.index(column) for column in columns.wanted.required), exact)

    labelled = (columns.has_index or columns.label in columns.text) and len(columns.labels) == spool.rows
    variables = unique_names(columns.labels if labelled else [""] * spool.rows, notify)
    chosen = select(variables, reading)
    order = sorted(chosen.kept)
    is_chosen = np.isin(np.arange(spool.rows), order)

    def rows(places: Array) -> Iterator[Block]:
        start = 0
        for block in spool:
            yield _part(block, is_chosen[start : start + len(block.lines)], places)
            start += len(block.lines)

    gaps, _ = _gaps(rows(places), names, columns.unit, reading)
    whole = places if reading.missing == "pairwise" else places[gaps == 0]
    _report_drops(len(places) - len(whole), len(names), "column", [], notify)
    data, exact = _write(lambda: rows(whole), (len(order), len(whole)), single, 1, notify)
    return NumericTable(
        [variables[row] for row in order], data, tuple(order.index(row) for row in chosen.required), exact
    )


def _numeric(columns: Columns, by_rows: bool, notify: Notify) -> list[int]:
    names = columns.names
    wanted = columns.wanted
    unusable = columns.text | columns.empty
    if needed := sorted(wanted.named & unusable):
        holds = "text or dates" if needed[0] in columns.text else "no values"
        raise InputError(f"column {quote(names[needed[0]])} is not numeric: it holds {holds}; choose another column")
    kept = [column for column in wanted.kept if column not in unusable]
    if not kept:
        raise InputError(
            f"no column is numeric among {listing([names[column] for column in wanted.kept])}; "
            "if the table was misjudged, give --delimiter, --decimal or --skip"
        )
    if columns.has_index and columns.label not in kept and not by_rows:
        notify(f"left out the unnamed column {columns.label + 1}, taken for row labels; --columns can select it")
    # With variables in rows, text in the first column is their names.
    if text := [names[column] for column in sorted(columns.text) if column != columns.label or not by_rows]:
        notify(f"left out {count(len(text), 'column')} of text or dates: {listing(text)}")
    if empty := [names[column] for column in sorted(columns.empty - columns.unnamed)]:
        notify(f"left out {count(len(empty), 'empty column')}: {listing(empty)}")
    return kept


def _part(block: Block, rows: Array | slice, columns: Array | slice) -> Block:
    if isinstance(columns, np.ndarray) and len(columns) and columns[-1] - columns[0] == len(columns) - 1:
        columns = slice(columns[0], columns[-1] + 1)  # which needs no copy
    exact = None if block.exact is None else block.exact[:, columns][rows]
    return Block(block.lines[rows], block.values[:, columns][rows], exact)


def _gaps(blocks: Iterable[Block], names: list[str], unit: str, reading: Reading) -> tuple[Array, int]:
    """Return the number of missing values in each column, and the number of rows that have any."""
    gaps = np.zeros(len(names), np.int64)
    incomplete = 0
    for lines, values, _ in blocks:
        absent = np.isnan(values)
        refused = ~np.isfinite(values) if reading.missing == "error" else np.isinf(values)
        if refused.any():
            row, column = np.argwhere(refused)[0]
            where = f"{unit} {lines[row]}, column {quote(names[column])}"
            if absent[row, column]:
                raise InputError(f"{where} has no value; fill it in, or give --missing drop")
            raise InputError(f"{where} is infinite or beyond 1.8e308; correct it, or give --na inf to drop such rows")
        columns, rows = np.divmod(np.flatnonzero(absent.T), len(lines) or 1)
        gaps += np.bincount(columns, minlength=len(names))
        incomplete += len(np.unique(rows))
    return gaps, incomplete


def _report_drops(dropped: int, total: int, noun: str, culprits: list[str], notify: Notify) -> None:
    where = f" in {listing(culprits)}" if culprits else ""
    if dropped == total:
        raise InputError(f"every {noun} has a missing value{where}; --exclude the variables that have the most")
    if dropped:
        notify(f"dropped {dropped:,} of {count(total, noun)} for missing values{where}")


def _write(
    blocks: Callable[[], Iterator[Block]], shape: tuple[int, int], single: bool, along: int, notify: Notify
) -> tuple[Array, dict[int, Array]]:
    """Return the numbers, and the variables that only int64 holds exactly. Observations run `along` that axis."""
    if not single and all(_whole(block).all() for block in blocks()):
        return mapped(map(_integers, blocks()), np.int64, shape), {}
    rounded = np.zeros(shape[1 - along], np.int64)

    def placed() -> Iterator[tuple[slice, Block]]:
        top = 0
        for block in blocks():
            yield slice(top, top := top + len(block.lines)) if along else slice(None), block

    def floats() -> Iterator[Array]:
        for place, block in placed():
            if block.exact is not None:
                with np.errstate(invalid="ignore"):
                    lost = (block.exact != 0) & (block.exact != block.values.astype(np.int64)) & ~np.isnan(block.values)
                rounded[place] += lost.sum(axis=along)
            yield block.values

    data = mapped(floats(), np.float32 if single else np.float64, shape)
    if not rounded.any():
        return data, {}
    whole = rounded > 0
    for place, block in placed():
        whole[place] &= (_whole(block) | np.isnan(block.values)).all(axis=along)
    if lost := int(rounded[~whole].sum()):
        notify(f"rounded {count(lost, 'integer')} beyond 2^53 to float64, because their variables do not fit in int64")
    if not whole.any():
        return data, {}
    pieces = (_integers(block).compress(whole[place], axis=1 - along) for place, block in placed())
    rows = np.flatnonzero(whole).tolist()
    exact = mapped(pieces, np.int64, (len(rows), shape[1]) if along else (shape[0], len(rows)))
    return data, dict(zip(rows, exact if along else exact.T, strict=True))


def _whole(block: Block) -> Array:
    small = (np.abs(block.values) < EXACT_LIMIT) & (np.trunc(block.values) == block.values)
    if block.exact is None:
        return np.asarray(small)
    return np.asarray(small | (~np.isin(block.exact, (0, ROUNDED)) & ~np.isnan(block.values)))


def _integers(block: Block) -> Array:
    """Return a block's values as int64. A value that is not a whole number comes out as anything."""
    with np.errstate(invalid="ignore"):
        integers = np.nan_to_num(block.values).astype(np.int64)
    return integers if block.exact is None else np.where(block.exact == 0, integers, block.exact)
