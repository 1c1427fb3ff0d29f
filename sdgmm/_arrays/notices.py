"""Warnings to the user."""

import sys
import warnings
from collections.abc import Sequence
from typing import Any


def warn(message: str) -> None:
    """Issue a warning in the name of the first caller outside this package."""
    frame = sys._getframe()
    level = 1
    while frame.f_back and frame.f_globals.get("__name__", "").partition(".")[0] == "sdgmm":
        frame = frame.f_back
        level = level + 1
    warnings.warn(message, RuntimeWarning, stacklevel=level)


def some_of(names: Sequence[Any]) -> str:
    """Return the first ten names as text for a warning."""
    listed = ", ".join(map(repr, names[:10]))
    return f"{listed}, …" if len(names) > 10 else listed
