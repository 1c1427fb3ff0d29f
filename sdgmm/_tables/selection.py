"""Name the columns, and resolve the names that the user types."""

import unicodedata
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass

from sdgmm._tables.model import Notify, Reading
from sdgmm._tables.wording import content, is_discreet, listing, quote
from sdgmm.common.errors import InputError


class NoSuchColumn(InputError):
    """The table has no column of the name that was asked for."""


@dataclass(frozen=True)
class Selection:
    """The chosen columns, as their positions in the file, counted from 0."""

    kept: list[int]
    # Asked for by name, so it is an error to leave one out.
    named: frozenset[int] = frozenset()
    required: tuple[int, ...] = ()


def unique_names(cells: Sequence[str], notify: Notify) -> list[str]:
    """Return a name for each column: V and its position if it has none, and .1, .2 ... after one that repeats."""
    given = [_tidy(cell) for cell in cells]
    taken = set(given)
    suffixes: dict[str, int] = {}
    names = []
    renamed = []
    for position, cell in enumerate(given, 1):
        name = stem = cell or f"V{position}"
        if stem in suffixes or (not cell and stem in taken):
            while name in taken:
                suffixes[stem] = suffixes.get(stem, 0) + 1
                name = f"{stem}.{suffixes[stem]}"
            renamed.append(name)
        suffixes.setdefault(stem, 0)
        taken.add(name)
        names.append(name)
    if renamed:
        notify(f"some names occur twice, so the repeats are called {content(renamed, listing(renamed))}")
    return names


def find_column(names: Sequence[str], wanted: str) -> int:
    """Return the index of the column that has this name, or else this position counted from 1."""
    for spelling in (wanted, _tidy(wanted)):
        if spelling in names:
            return names.index(spelling)
    if wanted.strip().isdecimal() and len(wanted) < 20:
        if 1 <= int(wanted) <= len(names):
            return int(wanted) - 1
        raise InputError(f"there is no column {wanted}; give a name, or a position from 1 to {len(names)}")
    raise _no_such_column(names, wanted)


def likely_name(names: Sequence[str], wanted: str) -> str | None:
    from difflib import get_close_matches

    folded = {name.casefold(): name for name in names}
    return next((folded[close] for close in get_close_matches(wanted.casefold(), folded, n=1)), None)


def _no_such_column(names: Sequence[str], wanted: str) -> NoSuchColumn:
    if close := likely_name(names, wanted):
        return NoSuchColumn(f"there is no column {quote(wanted)}; did you mean {quote(close)}?")
    if is_discreet():  # what was taken for the header may be a row of data
        return NoSuchColumn(f"there is no column {quote(wanted)}; check the header, or give --skip or --delimiter")
    return NoSuchColumn(f"there is no column {quote(wanted)}; choose from {listing(names)}")


def named_columns(
    names: Sequence[str], wanted: Sequence[str] | None, reading: Reading, unnamed: frozenset[int] = frozenset()
) -> dict[str, int]:
    """Return the position of each wanted name, or with None of every named column. A number is a name here."""
    positions = {name: at for at, name in enumerate(names)}
    if wanted is None:
        return {name: at for name, at in positions.items() if at not in unnamed}
    excluded = set(_resolve(names, reading.exclude))
    found = {}
    for name in wanted:
        if (at := positions.get(name, positions.get(_tidy(name)))) is None:
            raise _no_such_column(names, name)
        if at in excluded:
            raise InputError(f"column {quote(name)} is needed; take it out of --exclude")
        found[name] = at
    return found


def select(names: Sequence[str], reading: Reading, index: int = 0) -> Selection:
    """Return the chosen columns, in the order of --columns or else in the file's.

    The first `index` columns label the rows, and are kept only on request.
    """
    chosen = list(_resolve(names, reading.columns))
    excluded = set(_resolve(names, reading.exclude))
    required = tuple(find_column(names, name) for name in reading.required)
    if clash := excluded.intersection(required):
        raise InputError(f"column {quote(names[min(clash)])} is needed; take it out of --exclude")
    order = dict.fromkeys([*(chosen or range(index, len(names))), *required])
    kept = [column for column in order if column not in excluded]
    if not kept:
        raise InputError("no column is left; change --columns or --exclude")
    return Selection(kept, frozenset([*chosen, *required]) - excluded, required)


def _resolve(names: Sequence[str], entries: Iterable[str]) -> Iterator[int]:
    """Yield the position of each named column. Commas separate names, unless they are part of one."""
    for entry in entries:
        known = set(names)
        pieces = entry.split(",")
        while pieces:
            size = next((size for size in range(len(pieces), 1, -1) if _tidy(",".join(pieces[:size])) in known), 1)
            name, pieces = ",".join(pieces[:size]), pieces[size:]
            if name.strip() or not entry.strip(", "):
                yield find_column(names, name)


def _tidy(name: str) -> str:
    return unicodedata.normalize("NFC", " ".join(name.split()))
