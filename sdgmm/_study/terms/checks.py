"""Checks of a study file's keys and values, whose errors name the key and the likely spelling."""

from collections.abc import Collection, Iterable, Mapping
from difflib import get_close_matches
from typing import Any

from sdgmm._tables.wording import listing, quote
from sdgmm.common.errors import InputError

# For each key, the type of its value, or the types that it may have.
Keys = Mapping[str, type | tuple[type, ...]]

_KINDS = {
    int: "a whole number",
    float: "a number",
    str: "text in quotes",
    dict: "a table",
    bool: "true or false",
    list: "a list",
}


def is_text(value: object) -> bool:
    return isinstance(value, str) and bool(value.strip()) and value.isprintable()


def suggestion(word: str, known: Collection[str]) -> str:
    folded = {name.casefold(): name for name in known}
    close = get_close_matches(word.casefold()[:200], folded, n=1)
    return f"did you mean {quote(folded[close[0]])}?" if close else f"choose from {listing(list(known))}"


def check_keys(table: Any, required: Keys, optional: Keys, where: str) -> None:
    if not isinstance(table, dict):
        raise InputError(f"{where} must be a table")
    known = {**required, **optional}
    for key, value in table.items():
        if key not in known:
            close = get_close_matches(key.lower()[:200], known, n=1)
            hint = f"did you mean {close[0]!r}?" if close else f"its keys are {', '.join(known)}"
            raise InputError(f"{where} has no key {quote(key)}; {hint}")
        allowed = known[key]
        kinds = allowed if isinstance(allowed, tuple) else (allowed,)
        if type(value) not in kinds:
            raise InputError(f"{key} of {where} must be {' or '.join(_KINDS[kind] for kind in kinds)}")
        # A long formula or condition may run over several lines.
        if isinstance(value, str) and not is_text(" ".join(value.split()) if key in ("formula", "where") else value):
            raise InputError(f"{key} of {where} is empty, or holds a control character")
    if absent := [key for key in required if key not in table]:
        raise InputError(f"{where} lacks {absent[0]}")


def names_in(values: list[Any], what: str) -> tuple[str, ...]:
    if not all(map(is_text, values)):
        raise InputError(f"{what} must be names in quotes")
    return tuple(values)


def check_known(names: Iterable[str], known: Collection[str], where: str) -> None:
    listed = set(known)
    for name in names:
        if name not in listed:
            raise InputError(f"{where} names {quote(name)}, which no party lists; {suggestion(name, known)}")


def repeated(items: Iterable[Any]) -> Any:
    """Return the first item that occurs twice, or None."""
    seen = set()
    for item in items:
        if item in seen:
            return item
        seen.add(item)
    return None
