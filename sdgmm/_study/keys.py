"""The rule by which two keys are the same. No message here holds a key.

Keys are text, compared exactly after trimming spaces. One that is a whole number is compared as that number, because a
spreadsheet turns 007 into 7, and a data frame with a gap turns 7 into 7.0.
"""

import re
import unicodedata
from collections.abc import Callable, Iterable
from decimal import Decimal
from numbers import Integral, Real
from typing import Any

from sdgmm._study.matching import MOST_KEYS
from sdgmm.common.errors import InputError

_WHOLE = re.compile(r"(-?)0*(\d+?)(?:\.0*)?", re.ASCII)
_ROUNDED = re.compile(r"-?\d\.\d+[eE]\+\d+|\de\+\d+")
_GROUPED = re.compile(r"-?[1-9]\d{0,2}([,.'’\s]\d{3})+")
_ABSENT = {"", "NA", "N/A", "NaN", "nan", "NULL", "null", "<NA>", "NaT", "#N/A"}


def _text(value: Any) -> str:
    if isinstance(value, bytes):
        return value.decode(errors="surrogateescape")
    if isinstance(value, Real) and not isinstance(value, Integral):
        # A spreadsheet keeps 15 digits.
        return f"{float(value):e}" if 1e15 <= abs(float(value)) < float("inf") else repr(float(value))
    return "" if value is None else format(value, "f" if isinstance(value, Decimal) else "")


def canonical_keys(values: Iterable[Any], name: str, say: Callable[[str], None]) -> list[str]:
    rows: dict[str, int] = {}
    trimmed = zeros = grouped = 0
    for row, value in enumerate(values, 1):
        key = unicodedata.normalize("NFC", (text := _text(value)).strip())
        if key in _ABSENT:
            raise InputError(f"the key {name!r} is empty in row {row} of the data; fill it in, or remove the row")
        if _ROUNDED.fullmatch(key):
            raise InputError(f"the key {name!r} in row {row} is a long number that may be rounded; store it as text")
        if text != text.strip():
            trimmed += 1
        if _GROUPED.fullmatch(key):
            grouped += 1
        if whole := _WHOLE.fullmatch(key):
            if whole.start(2) > len(whole[1]):
                zeros += 1
            key = whole[1] + whole[2]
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
    return list(rows)
