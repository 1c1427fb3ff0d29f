"""The rule by which two keys are the same. No message here holds a key.

Keys are text, compared exactly after trimming spaces. One that is a whole number is compared as that number, because a
spreadsheet turns 007 into 7, and a data frame with a gap turns 7 into 7.0. Likewise a date is its midnight.
"""

import re
import unicodedata
from collections.abc import Callable, Iterable
from decimal import Decimal
from numbers import Integral, Real
from typing import Any

import numpy as np

from sdgmm._study.matching import MOST_KEYS
from sdgmm._tables.cells import Missing
from sdgmm.common.errors import InputError

_WHOLE = re.compile(r"(-?)0*(\d+?)(?:\.0*)?", re.ASCII)
_ROUNDED = re.compile(r"-?\d\.\d+[eE]\+\d+|\de\+\d+")
_GROUPED = re.compile(r"-?[1-9]\d{0,2}([,.'’\s]\d{3})+")
_PADDED = re.compile(r"-?\d+\.\d*[1-9]0+")
_MOMENT = re.compile(r"(\d{4}-\d\d-\d\d)[ T](\d\d:\d\d)(:\d\d)?(?:\.0+)?", re.ASCII)


def _text(value: Any) -> str:
    if isinstance(value, bytes):
        return value.decode(errors="surrogateescape")
    if isinstance(value, Real) and not isinstance(value, Integral):
        # A spreadsheet keeps 15 digits, and a short float fewer.
        exact = 2.0 ** (np.finfo(value.dtype).nmant + 1) if isinstance(value, np.float16 | np.float32) else 1e15
        return f"{float(value):e}" if exact <= abs(float(value)) < float("inf") else str(value)
    return "" if value is None else format(value, "f" if isinstance(value, Decimal) else "")


def canonical_keys(values: Iterable[Any], name: str, say: Callable[[str], None], na: Iterable[str] = ()) -> list[str]:
    rows: dict[str, int] = {}
    trimmed = zeros = grouped = padded = 0
    missing = Missing([*na, "NaT"])
    for row, value in enumerate(values, 1):
        key = unicodedata.normalize("NFC", (text := _text(value)).strip())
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
        elif moment := _MOMENT.fullmatch(key):
            key = f"{moment[1]} {moment[2]}{moment[3] or ':00'}".removesuffix(" 00:00:00")
        elif _PADDED.fullmatch(key):
            padded += 1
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
