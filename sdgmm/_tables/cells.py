"""What one cell holds: a number in any common spelling, a missing value, or text."""

import math
import re
from collections.abc import Iterable
from typing import NamedTuple

from sdgmm._tables.model import Cell

MISSING = frozenset({"", "na", "n/a", "nan", "-nan", "?", "null", "<na>", "#n/a", "#nv", ".", "..", "...", ":"})
# As C's printf writes it, which on Windows is -nan(ind). NumPy's and Arrow's readers take these for NaN.
NAN = r"[+-]?nan(?:\([0-9a-z_]*\))?"
_NAN = re.compile(NAN)
# Styles other than these are a percent or currency sign.
PLAIN = ""
BOOLEAN = "boolean"
OTHER_MARK = {".": ",", ",": "."}

BOOLEANS = {"true": 1, "false": 0, "wahr": 1, "falsch": 0, "vrai": 1, "faux": 0}
_TYPOGRAPHY = str.maketrans(
    dict.fromkeys("\u00a0\u2007\u2009\u202f", " ")
    | dict.fromkeys("\u2212\u2013\u2011\uff0d", "-")
    | dict.fromkeys("\x00\x1a\u200b\u200e\u200f\ufeff", "")
    | {"\u2019": "'", "\uff0e": "."}
)
CURRENCY = r"[$€£¥₹₩₽]|R\$|US\$|CHF|Fr\.|EUR|USD|GBP"
_AFFIXES = re.compile(rf"([+-]?)(?:({CURRENCY}) ?)?([+-]?)([\d.,][\d.,' ]*?)(?:[eE]([+-]?\d+))? ?(%|{CURRENCY})?")
# Groups of three after any one separator, or the Indian 12,34,567.
_DIGITS = {
    mark: re.compile(rf"(\d*|[1-9]\d{{0,2}}([{other}' ])\d{{3}}(?:\2\d{{3}})*{indian})(?:[{mark}](\d*))?")
    for mark, other, indian in [(".", ",", r"|[1-9]\d?(?:,\d\d)+,\d{3}"), (",", ".", "")]
}
_FORTRAN = re.compile(r"(?<=\d)[dD](?=[+-]\d+$)")
# (1.50) and 1.50- are negative. Without a mark or a currency, (1) is likelier a footnote.
_ACCOUNTING = re.compile(rf"(?=.*(?:[.,]|{CURRENCY}))(?:\((.*)\)|(.*)-)")
_INFINITY = re.compile(r"[+-]?(inf|infinity|∞)")
# Two shortcuts for the commonest cells.
_WORD = re.compile(rf"(?!{CURRENCY})[^\W\d]")
_SIMPLE = re.compile(r"-?\d+([.,]\d+)?")
_DIGIT = re.compile(r"\d")
# Statistical offices write a few letters after a value that is provisional, estimated or the like.
_FLAGGED = re.compile(r"(:|-?[\d.]+) [bcdefimnprsuz]{1,3}")
_AMBIGUOUS = re.compile(r"\D*[1-9]\d{0,2}([.,])\d{3}\D*")


class Number(NamedTuple):
    # An int where it is written as one, so that no digit is lost.
    value: int | float
    style: str = PLAIN


def clean(cell: Cell) -> str:
    if not isinstance(cell, str):
        return repr(cell).removesuffix(".0")
    return cell.strip() if cell.isascii() and cell.isprintable() else cell.translate(_TYPOGRAPHY).strip()


def parse(cell: Cell, mark: str) -> Number | None:
    """Return the number in a cell, given the decimal mark. Rounding happens once, in float()."""
    if not isinstance(cell, str):
        return Number(cell)
    text = clean(cell)
    if not _DIGIT.search(text):
        word = text.lower()
        if _INFINITY.fullmatch(word):
            return Number(math.inf)
        return Number(BOOLEANS[word], BOOLEAN) if word in BOOLEANS else None
    if _WORD.match(text):
        return None
    if negative := _ACCOUNTING.fullmatch(text):
        text = "-" + (negative[1] or negative[2])
    if not (affixes := _AFFIXES.fullmatch(_FORTRAN.sub("e", text))):
        return None
    sign, before, inner_sign, body, exponent, after = affixes.groups("")
    digits = _DIGITS[mark].fullmatch(body)
    if not digits or not _DIGIT.search(body) or (sign and inner_sign) or (before and after):
        return None
    whole, fraction = sign + inner_sign + re.sub(r"\D", "", digits[1]), digits[3] or ""
    # An exponent may have any number of digits, which int() would not take.
    power = int(max(-1e9, min(float(exponent or 0), 1e9))) - (2 if after == "%" else 0)
    value = float(f"{whole}.{fraction}e{power}")
    # Beyond 400 digits a float is infinite anyway, and int() has a limit of its own.
    if digits[1] and not (exponent or power or fraction.strip("0")) and math.isfinite(value) and len(whole) < 400:
        return Number(int(whole) or value, before or after)  # the float keeps the sign of a zero
    return Number(value, before or after)


def is_number(cell: Cell) -> bool:
    """Return whether a cell is a number under either decimal mark."""
    return not isinstance(cell, str) or bool(_SIMPLE.fullmatch(cell) or parse(cell, ".") or parse(cell, ","))


def without_flag(cell: Cell) -> str | None:
    found = _FLAGGED.fullmatch(cell.strip()) if isinstance(cell, str) else None
    return found[1] if found else None


def ambiguous_mark(cell: Cell) -> str | None:
    """Return the mark in a number such as 1.234 or 1,234, which may be a decimal mark or separate thousands."""
    found = _AMBIGUOUS.fullmatch(cell) if isinstance(cell, str) else None
    return found[1] if found else None


class Missing:
    """The usual spellings of a missing value, and the user's. A number matches by value: -999 also means -999.0."""

    def __init__(self, extra: Iterable[str], mark: str = ".") -> None:
        self._mark = mark
        words = [word for entry in extra for word in ([entry] if parse(entry, mark) else [entry, *entry.split(",")])]
        self.words = MISSING | {clean(word).lower() for word in words}
        numbers = (parse(word, mark) or parse(word, ".") for word in words)
        self.values = [float(number.value) for number in numbers if number and number.style == PLAIN]
        if math.inf in self.values:
            self.values.append(-math.inf)

    def covers(self, cell: Cell) -> bool:
        """Return whether a cell is missing, by its spelling or by its value."""
        number = parse(cell, self._mark) if self.values else None
        return cell in self or bool(number and number.style == PLAIN and number.value in self.values)

    def __contains__(self, cell: Cell) -> bool:
        return isinstance(cell, str) and ((word := clean(cell).lower()) in self.words or bool(_NAN.fullmatch(word)))
