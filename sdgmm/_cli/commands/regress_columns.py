"""Read the columns that a formula names from one owner's file. A column of text becomes a category."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from sdgmm._formulas import Columns, Levels
from sdgmm._tables import NumericTable, Reading, Wanted, read_cells
from sdgmm._tables.cells import Missing
from sdgmm._tables.grid.reader import explain
from sdgmm._tables.model import Notify, Progress
from sdgmm._tables.raw.columns import RawTable
from sdgmm._tables.raw.meaning import labels_of, parse_column
from sdgmm._tables.sentinels import point_out_sentinels
from sdgmm._tables.wording import count, listing, quote
from sdgmm.common.arrays import Array
from sdgmm.common.errors import InputError


def read_columns(
    path: str, names: Sequence[str], reading: Reading, notify: Notify, progress: Progress
) -> tuple[Columns, Levels]:
    """Return the complete rows of these columns, and each category's levels: the labels in those rows, sorted."""
    table = read_cells(path, Wanted(names), reading, notify, progress)
    try:
        columns, labels = _values(table, reading, notify)
        kept = _complete_rows(table, columns, reading.missing, notify)
    except InputError as error:
        raise InputError(f"{'standard input' if path == '-' else path}: {error}") from None
    columns = {name: values[kept] for name, values in columns.items()}
    levels = {}
    for name, own in labels.items():
        present, indices = np.unique(columns[name], return_inverse=True)
        levels[name] = [own[int(at)] for at in present]
        columns[name] = indices.astype(float)
    return columns, levels


def _values(table: RawTable, reading: Reading, notify: Notify) -> tuple[dict[str, Array], dict[str, list[str]]]:
    """Return the numbers and then the categories, as indices into their labels, and those labels."""
    missing = Missing(reading.na, table.mark)
    numbers = {}
    categories = {}
    labels = {}
    tallies = {}
    for name, column in table.columns.items():
        parsed = parse_column(table, name, missing)
        if parsed.is_text(name, table):
            labels[name], categories[name] = labels_of(column, missing)
            continue
        parsed.refuse_mixed_styles(name, table.unit)
        if (infinite := np.isinf(parsed.values)).any():
            raise InputError(
                f"{table.place(np.argmax(infinite))}, column {quote(name)} is infinite or beyond 1.8e308; correct it, "
                "or give --na inf to drop such rows"
            )
        if parsed.rounded:
            notify(f"rounded {count(parsed.rounded, 'integer')} beyond 2^53 in {quote(name)} to float64")
        point_out_sentinels(NumericTable([name], parsed.values[None]), notify)
        numbers[name] = parsed.values
        tallies[name] = parsed.tally
    explain(tallies, table.mark, replace(reading, columns=tuple(tallies)), table.unit, notify)
    return numbers | categories, labels


def _complete_rows(table: RawTable, columns: dict[str, Array], on_missing: str, notify: Notify) -> Array:
    gaps = {name: np.isnan(values) for name, values in columns.items()}
    kept = ~np.any(list(gaps.values()), axis=0)
    if culprits := [name for name, gap in gaps.items() if gap.any()]:
        if on_missing == "error":
            place = f"{table.place(gaps[culprits[0]].argmax())}, column {quote(culprits[0])}"
            raise InputError(f"{place} has no value; fill it in, or give --missing drop")
        if not kept.any():
            raise InputError(f"every row has a missing value in {listing(culprits)}; take one out of the formula")
        notify(f"dropped {(~kept).sum():,} of {count(len(kept), 'row')} for missing values in {listing(culprits)}")
    return np.asarray(kept)
