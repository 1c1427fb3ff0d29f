"""Public names."""

from typing import TypeVar

T = TypeVar("T", bound=type)


def public(kind: T) -> T:
    """Name the class `sdgmm.NAME` in pickles and tracebacks, so that its file is free to move."""
    kind.__module__ = "sdgmm"
    return kind
