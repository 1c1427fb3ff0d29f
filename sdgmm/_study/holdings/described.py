"""Read an owner's table as a format 2 study describes it."""

import os
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from sdgmm._study.holdings import values
from sdgmm._study.holdings.keys import keyed_rows
from sdgmm._study.holdings.table import OwnedTable
from sdgmm._study.terms import Terms, Variable
from sdgmm._study.terms.codes import number_of
from sdgmm._tables import Reading, Wanted, read_cells
from sdgmm._tables.cells import Missing
from sdgmm._tables.grid.reader import explain
from sdgmm._tables.raw.columns import RawTable
from sdgmm._tables.raw.frames import read_frame
from sdgmm._tables.selection import NoSuchColumn
from sdgmm._tables.wording import discreetly, listing
from sdgmm.common.arrays import Array
from sdgmm.common.errors import InputError

Say = Callable[[str], None]


def load(data: Any, terms: Terms, owner: str, reading: Reading, say: Say) -> OwnedTable:
    """Return the owner's variables and keys from a file's name or a frame. No message shows a cell or a key."""
    own_names = terms.parties[owner].columns
    sources = {name: own_names.get(name, name) for name in terms.columns_of(owner)}
    key = [own_names.get(name, name) for name in terms.rules.key]
    with discreetly():
        try:
            table = _cells(data, terms, sources, key, reading, say)
        except NoSuchColumn as error:
            advice = f"a table's own name for a variable goes under `columns` in [parties.{owner}]"
            raise InputError(f"{error} ({advice})") from None
        columns = _variables(table, terms, sources, reading, say)
    single = frozenset(name for name, source in sources.items() if table.columns[source].is_single)
    owned = OwnedTable(columns, table.lines, table.unit, None, single)
    if key:
        filled = np.zeros(owned.rows, bool)
        for column in columns.values():
            filled |= ~np.isnan(column)
        rows, keys = keyed_rows(table, key, filled, say)
        kept = columns if len(rows) == owned.rows else {name: column[rows] for name, column in columns.items()}
        owned = replace(owned, columns=kept, lines=table.lines[rows], keys=keys)
    _report_gaps(owned, reading, say)
    return owned


def _cells(data: Any, terms: Terms, sources: dict[str, str], key: list[str], reading: Reading, say: Say) -> RawTable:
    names = [*sources.values(), *key]
    if not isinstance(data, str | os.PathLike):
        return read_frame(data, names)
    categories = [source for name, source in sources.items() if name in terms.levels]
    codes = [code for name in sources for code in terms.described.get(name, Variable()).missing]
    gap_words = tuple(code for code in codes if number_of(code) is None)
    wanted = Wanted(names, frozenset([*categories, *key]), gap_words, empty_rows=True)
    in_order = terms.rules.by_variables and not key
    return read_cells(os.fspath(data), wanted, replace(reading, in_order=in_order), say, lambda *_: None)


def _variables(table: RawTable, terms: Terms, sources: dict[str, str], reading: Reading, say: Say) -> dict[str, Array]:
    missing = Missing(reading.na, table.mark)
    columns = {}
    tallies = {}
    for name, source in sources.items():
        variable = terms.described.get(name, Variable())
        if variable.levels:
            columns[name] = values.level_indices(table, source, name, variable, missing)
        else:
            parsed = values.numbers(table, source, name, variable, missing, say)
            columns[name] = parsed.values
            tallies[source] = parsed.tally
    explain(tallies, table.mark, replace(reading, columns=tuple(tallies)), table.unit, say)
    return columns


def _report_gaps(table: OwnedTable, reading: Reading, say: Say) -> None:
    incomplete = np.zeros(table.rows, bool)
    culprits = []
    for name, column in table.columns.items():
        if (gaps := np.isnan(column)).any():
            if reading.missing == "error":
                place = table.place(np.argmax(gaps))
                raise InputError(f"the variable {name!r} has no value in {place}; fill it in, or give --missing drop")
            incomplete |= gaps
            culprits.append(name)
    if culprits:
        say(f"{np.count_nonzero(incomplete):,} of {table.rows:,} rows have a missing value, in {listing(culprits)}")
