"""Pieces of notices and errors."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar

_LISTED = 6
_QUOTED = 60
_discreet = ContextVar("discreet", default=False)


def count(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def quote(text: object) -> str:
    """Return text in quotes, cut short and with control characters escaped, because it goes to a terminal."""
    shown = str(text).strip()
    return repr(shown if len(shown) <= _QUOTED else shown[:_QUOTED] + "...")


def listing(names: Sequence[str]) -> str:
    rest = f" and {len(names) - _LISTED:,} more" if len(names) > _LISTED else ""
    return ", ".join(map(quote, names[:_LISTED])) + rest


@contextmanager
def discreetly() -> Iterator[None]:
    """Keep what a cell holds out of every message that is worded inside this block."""
    token = _discreet.set(True)
    try:
        yield
    finally:
        _discreet.reset(token)


def is_discreet() -> bool:
    return _discreet.get()


def content(cell: object, shown: str | None = None) -> str:
    return "(not shown)" if is_discreet() else shown or quote(cell)
