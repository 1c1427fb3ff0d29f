"""One variable's values, from a column of cells and its entry in [variables]. No message here holds a cell."""

from collections.abc import Callable, Iterable
from typing import Any

import numpy as np

from sdgmm._study.terms import Variable
from sdgmm._study.terms.codes import canonical_code, is_sas_zero, number_of
from sdgmm._tables.cells import OTHER_MARK, PLAIN, Missing, clean, parse
from sdgmm._tables.raw.columns import RawTable, is_empty
from sdgmm._tables.raw.meaning import ParsedColumn, as_cell, blank_codes, in_stored_precision, parse_column
from sdgmm._tables.sentinels import suspect_codes
from sdgmm._tables.wording import count, listing, quote
from sdgmm.common.arrays import Array
from sdgmm.common.errors import InputError

_UNLISTED = -1
_TRUTHS = {"true": "1", "false": "0"}


def called(name: str, column: str) -> str:
    """Return how a message names a variable that is read from this column."""
    return f"the variable {quote(name)}" + ("" if name == column else f" (column {quote(column)})")


def _places(table: RawTable, wrong: Array) -> str:
    others = int(np.count_nonzero(wrong)) - 1
    return table.place(np.argmax(wrong)) + (f" and in {count(others, 'other row')}" if others else "")


def level_indices(table: RawTable, column: str, name: str, variable: Variable, missing: Missing) -> Array:
    """Return the index of each row's level, or NaN. A listed code is never taken for a gap, even if it is "NA"."""

    def level_of(cell: Any) -> float:
        if is_empty(cell):
            return np.nan
        for code in _readings(cell, table.mark):
            if code in variable.codes:
                return variable.codes[code]
            if code in variable.missing:
                return np.nan
        return np.nan if missing.covers(as_cell(cell)) else _UNLISTED

    cells, indices = table.columns[column].distinct()
    values = np.array([level_of(cell) for cell in cells], float)[indices]
    if (unlisted := values == _UNLISTED).any():
        raise InputError(
            f"{called(name, column)} holds a value that is none of its codes, in {_places(table, unlisted)}. Its codes "
            f"are {listing(list(variable.codes))}; correct the data, or add this site's code to its levels or to its "
            "missing codes under [variables]"
        )
    return np.asarray(values)


def _readings(cell: Any, mark: str) -> Iterable[str]:
    """Yield the codes that a cell may stand for: first as it is written, and then as the number that it means."""
    yield (code := canonical_code(cell))
    if code in _TRUTHS:
        yield _TRUTHS[code]
    elif isinstance(cell, str):
        yield canonical_code(clean(cell))
        if (number := parse(cell, mark)) and number.style == PLAIN:
            yield canonical_code(number.value)


def numbers(
    table: RawTable, column: str, name: str, variable: Variable, missing: Missing, say: Callable[[str], None]
) -> ParsedColumn:
    source = table.columns[column]
    subject = called(name, column)
    if source.categorical:
        raise InputError(
            f"{subject} is stored as a categorical, so it is not a number; list its levels under [variables], or "
            "convert the column if it does hold numbers"
        )
    words = {code for code in variable.missing if number_of(code) is None}
    parsed = parse_column(table, column, missing, lambda cell: bool(words) and canonical_code(cell) in words)
    if parsed.tally.first_text:
        line, cell = parsed.tally.first_text
        remedy = "correct it, list it among the variable's missing codes, or list the levels if it is a category"
        if parse(cell, OTHER_MARK[table.mark]):
            remedy = f"the decimal mark is {table.mark!r}, so correct it, or give --decimal {OTHER_MARK[table.mark]}"
        raise InputError(f"{subject} is not a number in {table.unit} {line}; {remedy}")
    parsed.refuse_mixed_styles(column, table.unit)
    values = parsed.values
    sizes = np.abs(values)
    tiny = np.flatnonzero((sizes < 1e-78) & (sizes > 0))
    values[tiny[is_sas_zero(values[tiny])]] = 0
    blank_codes(values, [number for code in variable.missing if (number := number_of(code)) is not None], source)
    if (infinite := np.isinf(values)).any():
        raise InputError(f"{subject} is infinite or beyond 1.8e308 in {_places(table, infinite)}; correct it")
    if variable.range:
        least, most = in_stored_precision(variable.range, source)
        if (outside := (values < least) | (values > most)).any():
            raise InputError(
                f"{subject} lies outside its range, {variable.range[0]:g} to {variable.range[1]:g}, in "
                f"{_places(table, outside)}; check its unit, correct the data, or list a missing code under [variables]"
            )
    elif len(values) and suspect_codes(values[None], [name]):
        say(
            f"warning: {subject} has a value that looks like a code for missing and lies far from its others. It was "
            "read as a number; if it means missing, list it among the variable's missing codes"
        )
    if parsed.rounded:
        say(f"warning: rounded {count(parsed.rounded, 'integer')} beyond 2^53 in {subject} to float64")
    return parsed
