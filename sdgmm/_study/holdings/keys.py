"""An owner's keys, as `terms/codes.py` compares them. No message here holds a key."""

import re
from collections.abc import Callable, Iterable
from typing import Any

from sdgmm._study.rounds.matching import MOST_KEYS
from sdgmm._study.terms.codes import WHOLE, as_text, canonical_key
from sdgmm._tables.cells import Missing
from sdgmm.common.errors import InputError

_ROUNDED = re.compile(r"-?\d\.\d+[eE]\+\d+|\de\+\d+")
_GROUPED = re.compile(r"-?[1-9]\d{0,2}([,.'’\s]\d{3})+")
_PADDED = re.compile(r"-?\d+\.\d*[1-9]0+")


def canonical_keys(values: Iterable[Any], name: str, say: Callable[[str], None], na: Iterable[str] = ()) -> list[str]:
    rows: dict[str, int] = {}
    trimmed = zeros = grouped = padded = 0
    missing = Missing([*na, "NaT"])
    for row, value in enumerate(values, 1):
        key = (text := as_text(value)).strip()
        if _ROUNDED.fullmatch(key):
            raise InputError(f"the key {name!r} in row {row} is a long number that may be rounded; store it as text")
        if text != text.strip():
            trimmed += 1
        if _GROUPED.fullmatch(key):
            grouped += 1
        if (whole := WHOLE.fullmatch(key)) and whole.start(2) > len(whole[1]):
            zeros += 1
        if _PADDED.fullmatch(key):
            padded += 1
        key = canonical_key(key)
        if key in missing:
            raise InputError(f"the key {name!r} is empty in row {row} of the data; fill it in, or remove the row")
        if rows.setdefault(key, row) != row:
            raise InputError(
                f"the key {name!r} is repeated, in rows {rows[key]} and {row} of the data; spaces around a key and "
                "leading zeros of a number do not count"
            )
        if row > MOST_KEYS:
            raise InputError(f"there are more than {MOST_KEYS:,} keys, which is the limit")
    if trimmed:
        say(f"{trimmed:,} keys have spaces around them, which do not count")
    if zeros:
        say(f"{zeros:,} keys are whole numbers with leading zeros, which do not count: such a key matches its number")
    if grouped:
        say(f"{grouped:,} keys seem to have thousands separators; remove them, or the keys may miss or match wrongly")
    if padded:
        say(f"{padded:,} keys are decimals that end in 0, which counts: they will not match a spreadsheet's numbers")
    return list(rows)
