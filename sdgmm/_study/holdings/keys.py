"""An owner's keys, as `terms/codes.py` compares them. No message here holds a key."""

import re
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np

from sdgmm._study.rounds.matching import MOST_KEYS
from sdgmm._study.terms.codes import WHOLE, as_text, canonical_key
from sdgmm._tables.cells import Missing
from sdgmm._tables.raw.columns import RawTable, is_empty
from sdgmm._tables.wording import count, listing
from sdgmm.common.arrays import Array
from sdgmm.common.errors import InputError

_ROUNDED = re.compile(r"-?\d\.\d+[eE]\+\d+|\de\+\d+")
_GROUPED = re.compile(r"-?[1-9]\d{0,2}([,.'’\s]\d{3})+")
_PADDED = re.compile(r"-?\d+\.\d*[1-9]0+")
_GAPS = Missing(["NaT"])


class _Spellings:
    """Gives each key its one spelling, and counts those whose owner should hear about theirs."""

    def __init__(self) -> None:
        self._trimmed = 0
        self._zeros = 0
        self._grouped = 0
        self._padded = 0

    def canonical(self, value: Any) -> str | None:
        """Return the key, or None if it is a long number that may have been rounded."""
        key = (text := as_text(value)).strip()
        if _ROUNDED.fullmatch(key):
            return None
        if text != key:
            self._trimmed += 1
        if _GROUPED.fullmatch(key):
            self._grouped += 1
        if (whole := WHOLE.fullmatch(key)) and whole.start(2) > len(whole[1]):
            self._zeros += 1
        if _PADDED.fullmatch(key):
            self._padded += 1
        return canonical_key(key)

    def report(self, say: Callable[[str], None]) -> None:
        notices = [
            (self._trimmed, "have spaces around them, which do not count"),
            (self._zeros, "are whole numbers with leading zeros, which do not count: such a key matches its number"),
            (self._grouped, "seem to have thousands separators; remove them, or the keys may miss or match wrongly"),
            (self._padded, "are decimals that end in 0, which counts: they will not match a spreadsheet's numbers"),
        ]
        for number, notice in notices:
            if number:
                say(f"{number:,} keys {notice}")


def _may_be_rounded(name: str, place: str) -> InputError:
    return InputError(f"the key {name!r} in {place} is a long number that may be rounded; store it as text")


def _check_count(keys: int) -> None:
    if keys > MOST_KEYS:
        raise InputError(f"there are more than {MOST_KEYS:,} keys, which is the limit")


def canonical_keys(values: Iterable[Any], name: str, say: Callable[[str], None], na: Iterable[str] = ()) -> list[str]:
    """Return the keys of a format 1 study, in which every row must have one of its own."""
    rows: dict[str, int] = {}
    spellings = _Spellings()
    missing = Missing([*na, "NaT"])
    for row, value in enumerate(values, 1):
        if (key := spellings.canonical(value)) is None:
            raise _may_be_rounded(name, f"row {row}")
        if key in missing:
            raise InputError(f"the key {name!r} is empty in row {row} of the data; fill it in, or remove the row")
        if rows.setdefault(key, row) != row:
            raise InputError(
                f"the key {name!r} is repeated, in rows {rows[key]} and {row} of the data; spaces around a key and "
                "leading zeros of a number do not count"
            )
        _check_count(row)
    spellings.report(say)
    return list(rows)


def keyed_rows(
    table: RawTable, names: Sequence[str], filled: Array, say: Callable[[str], None]
) -> tuple[Array, list[str]]:
    """Return the rows of a format 2 study that stand for a person, and their keys.

    `filled` says which rows have a value in any of the study's variables. Only one such row may have each key.
    """
    spellings = _Spellings()
    parts = [_key_column(table, name, spellings) for name in names]
    # Each part's length stands before it, so that ("ab", "c") is not ("a", "bc").
    keys = parts[0] if len(parts) == 1 else [_joined(own) for own in zip(*parts, strict=True)]
    rows: dict[str, int] = {}
    for row, key in enumerate(keys):
        if key and (first := rows.setdefault(key, row)) != row and filled[row]:
            if filled[first]:
                raise InputError(
                    f"the key {listing(names)} is repeated, in {table.place(first)} and {table.place(row)}, and both "
                    "have values of the study's variables; keep one row for each person, or add a column to the key. "
                    "Spaces around a key and leading zeros of a number do not count"
                )
            rows[key] = row
    _check_count(len(rows))
    if not rows:
        raise InputError(f"no row has a key in {listing(names)}; check that this is the column that matches rows")
    spellings.report(say)
    if keyless := keys.count(""):
        say(f"left out {count(keyless, 'row')} without a key, from {table.place(keys.index(''))}")
    if further := len(keys) - keyless - len(rows):
        say(f"left out {count(further, 'further row')} with a repeated key and no value in the study's variables")
    kept = sorted(rows.values())
    return np.array(kept), [keys[row] for row in kept]


def _joined(parts: Sequence[str]) -> str:
    return "".join(f"{len(part)}:{part}" for part in parts) if all(parts) else ""


def _key_column(table: RawTable, name: str, spellings: _Spellings) -> list[str]:
    """Return each row's key, or "" if it has none."""
    cells, indices = table.columns[name].distinct()
    keys = [""] * len(cells)
    for at in np.unique(indices).tolist():
        key = "" if is_empty(cells[at]) else spellings.canonical(cells[at])
        if key is None:
            raise _may_be_rounded(name, table.place(np.argmax(indices == at)))
        # Na, Nan and Null are people's names, unlike NA, NaN and NULL.
        if key not in _GAPS or (key.isalpha() and key.istitle()):
            keys[at] = key
    return [keys[at] for at in indices.tolist()]
