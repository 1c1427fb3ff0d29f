"""Text formats that describe their table above it, rewritten as plain tables. Every line keeps its number."""

import re
import tempfile
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack
from io import TextIOWrapper
from typing import IO

from sdgmm._tables.model import Notify
from sdgmm._tables.wording import listing
from sdgmm.common.errors import InputError

_START = 1 << 16
_ATTRIBUTE = re.compile(r"""@attribute\s+('(?:\\.|[^'\\])*'|"(?:\\.|[^"\\])*"|[^\s{]+)\s*(.*)""", re.IGNORECASE)
_QUOTED = re.compile(r"""'((?:\\.|[^'\\])*)'|"((?:\\.|[^"\\])*)\"""")


def _requoted(text: str) -> str:
    def quoted(found: re.Match[str]) -> str:
        return '"' + re.sub(r"\\(.)", r"\1", found[1] or found[2] or "").replace('"', '""') + '"'

    return _QUOTED.sub(quoted, text)


def _arff(lines: Iterable[str], notify: Notify) -> Iterator[str]:
    names = []
    coded = []
    in_data = False
    for number, line in enumerate(map(str.strip, lines), 1):
        if in_data and "{" in _QUOTED.sub("", line.partition("%")[0]):
            raise InputError(f"line {number} is sparse or weighted ARFF, which is not read; save the table as CSV")
        if in_data and not line.startswith("%"):
            yield _requoted(line)
            continue
        if attribute := _ATTRIBUTE.match(line):
            names.append(attribute[1] if attribute[1][0] in "'\"" else f"'{attribute[1]}'")
            if re.fullmatch(r"\{[-+\d\s.,'\"]*\}", attribute[2]):
                coded.append(names[-1][1:-1])
        starts = line.lower().startswith("@data")
        in_data = in_data or starts
        yield _requoted(",".join(names)) if starts else ""
    if coded:
        notify(f"read the categories of {listing(coded)} as the numbers that name them; --exclude leaves them out")


def _geo(lines: Iterable[str], _notify: Notify) -> Iterator[str]:
    tables = 0
    inside = False
    for line in lines:
        if re.match(r"!\w+_table_begin", line):
            tables = tables + 1
            inside = True
            if tables > 1:
                raise InputError("the GEO file holds several tables; use its series matrix instead")
        elif line.startswith("!"):
            inside = False
        yield line.rstrip("\n") if inside and not line.startswith("!") else ""


# The start of each format, how its lines become a table, and that table's delimiter.
_FORMATS: list[tuple[bytes, Callable[[Iterable[str], Notify], Iterator[str]], str]] = [
    (rb"(?i)(?:\s|%[^\r\n]*[\r\n])*+@relation\s", _arff, ","),
    (rb"\s*(?:!Series_|!Sample_|\^(?:DATABASE|DATASET|SAMPLE|SERIES|PLATFORM) =)", _geo, "\t"),
]


def without_preamble(file: IO[bytes], stack: ExitStack, notify: Notify) -> tuple[IO[bytes], str] | None:
    """Return the table without its preamble, and its delimiter, if the file is ARFF or a GEO series matrix."""
    file.seek(0)
    start = file.read(_START).removeprefix(b"\xef\xbb\xbf")
    for signature, rewrite, delimiter in _FORMATS:
        if re.match(signature, start):
            file.seek(0)
            copy = stack.enter_context(tempfile.TemporaryFile())  # noqa: SIM115
            with TextIOWrapper(file, "utf-8-sig", "surrogateescape") as text:
                copy.writelines(f"{line}\n".encode(errors="surrogateescape") for line in rewrite(text, notify))
            copy.flush()
            return copy, delimiter
    return None
