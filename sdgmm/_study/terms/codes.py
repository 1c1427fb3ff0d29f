"""The rule by which two keys, or two codes of a variable, are the same.

They are text, compared exactly after trimming spaces. One that is a whole number is compared as that number, because a
spreadsheet turns 007 into 7, and a data frame with a gap turns 7 into 7.0. Likewise a date is its midnight.
"""

import re
import unicodedata
from decimal import Decimal
from numbers import Integral, Real
from typing import Any

import numpy as np

WHOLE = re.compile(r"(-?)0*(\d+?)(?:\.0*)?", re.ASCII)
_MOMENT = re.compile(r"(\d{4}-\d\d-\d\d)[ T](\d\d:\d\d)(:\d\d)?(?:\.0+)?", re.ASCII)
_DECIMAL = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d{1,3})?", re.ASCII)
# A SAS transport file spells zero as the smallest IBM float, 16⁻⁶⁵.
_SAS_ZERO = 16.0**-65


def is_sas_zero(values: Any) -> Any:
    return np.abs(np.abs(values) - _SAS_ZERO) < 1e-5 * _SAS_ZERO


def as_text(value: Any) -> str:
    """Return a cell as text. A float too large to be exact is written with an exponent, so that it can be refused."""
    if isinstance(value, str):
        return value
    if isinstance(value, bytes):
        return value.decode(errors="surrogateescape")
    if isinstance(value, Real) and not isinstance(value, Integral):
        # A spreadsheet keeps 15 digits, and a short float fewer.
        exact = 2.0 ** (np.finfo(value.dtype).nmant + 1) if isinstance(value, np.float16 | np.float32) else 1e15
        return f"{float(value):e}" if exact <= abs(float(value)) < float("inf") else str(value)
    return "" if value is None else format(value, "f" if isinstance(value, Decimal) else "")


def canonical_key(text: str) -> str:
    key = unicodedata.normalize("NFC", text.strip())
    if whole := WHOLE.fullmatch(key):
        return whole[1] + whole[2]
    if moment := _MOMENT.fullmatch(key):
        return f"{moment[1]} {moment[2]}{moment[3] or ':00'}".removesuffix(" 00:00:00")
    return key


def canonical_code(value: Any) -> str:
    """Return the one spelling of a code. Unlike keys, 1.5 and 1.50 are the same code, and so are true and TRUE."""
    code = canonical_key(as_text(value))
    if code.lower() in ("true", "false"):
        return code.lower()
    if not _DECIMAL.fullmatch(code):
        return code
    if float(code) == 0 or is_sas_zero(float(code)):
        return "0"
    return code if WHOLE.fullmatch(code) else canonical_key(repr(float(code)))


def number_of(code: str) -> float | None:
    """Return the number that a canonical code spells, or None if it is a word."""
    return float(code) if _DECIMAL.fullmatch(code) else None
