"""Tell the character encoding of a text file."""

import codecs
import re
from typing import IO

from sdgmm._tables.model import Notify
from sdgmm.common.errors import InputError

# UTF-32 comes first because its little-endian mark begins with that of UTF-16.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_CODE_PAGES = [
    "cp1252",
    "cp1250",
    "cp1251",
    "cp1253",
    "cp1254",
    "cp1255",
    "cp1256",
    "cp932",
    "gb18030",
    "cp949",
    "cp950",
]
_SAMPLE = 1 << 16
_STEP = 1 << 20


def choose_encoding(file: IO[bytes], declared: str | None, notify: Notify) -> tuple[str, str]:
    """Return the codec, and what it does with bytes that it cannot decode."""
    if declared:
        try:
            "".encode(declared)
        except (LookupError, ValueError):
            raise InputError(f"there is no encoding {declared!r}; try utf-8, utf-16 or cp1252") from None
        return declared, "strict"
    file.seek(0)
    start = file.read(_SAMPLE)
    for mark, name in _MARKS.items():
        if start.startswith(mark):
            return name, "strict"
    # Digits and delimiters in UTF-16 have a zero in every other byte.
    even, odd = start[::2].count(0), start[1::2].count(0)
    if max(even, odd) > len(start) / 4 + 2 * min(even, odd) and b"\n" in start.replace(b"\r", b"\n"):
        return "utf-16-be" if even > odd else "utf-16-le", "strict"
    if len(re.findall(rb"[\x00-\x08\x0e-\x19]", start.rstrip(b"\0"))) > len(start) / 50:
        raise InputError("the file is not text; save the table as CSV, .xlsx, Parquet or .npy, or give --encoding")
    sample = _first_that_is_not_utf8(file)
    if not sample:
        return "utf-8", "strict"
    name = "utf-8" if start.startswith(codecs.BOM_UTF8) else _guess(sample)
    how = "its stray bytes were replaced" if name == "utf-8" else f"it was read as {name}"
    notify(f"the file is not valid UTF-8, so {how}; if names look wrong, give --encoding")
    # A replaced byte is text, so it cannot pass for part of a number.
    return name, "replace"


def _first_that_is_not_utf8(file: IO[bytes]) -> bytes:
    file.seek(0)
    decoder = codecs.getincrementaldecoder("utf-8")()
    try:
        while data := file.read(_STEP):
            if not data.isascii() or decoder.getstate()[0]:
                decoder.decode(data)
        decoder.decode(b"", final=True)
    except UnicodeDecodeError as error:
        return error.object
    return b""


def _guess(sample: bytes) -> str:
    words = b" ".join(word for word in re.split(rb"[\r\n\t,;]", sample) if not word.isascii())[:_SAMPLE]
    text = words.decode("utf-8", "replace")
    if len(re.findall("[^\x00-\x7f\ufffd]", text)) > 2 * text.count("\ufffd"):
        return "utf-8"
    # Accents and signs stand among ASCII, and statistics on so few bytes do worse than the commonest code page.
    if len(re.findall(rb"[\x80-\xff]{3}", words)) * 10 < len(re.findall(rb"[\x80-\xff]", words)):
        return "cp1252"
    from charset_normalizer import from_bytes

    best = from_bytes(words, cp_isolation=_CODE_PAGES).best()
    return best.encoding if best else "cp1252"
