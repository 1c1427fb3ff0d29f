"""The envelope of a result file: JSON with a kind, a format and a checksum. Whoever wrote it may be hostile."""

import hashlib
import json
import math
import os
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from sdgmm._running.files import whole_file
from sdgmm.common.errors import InputError

T = TypeVar("T")

KIND = "sdgmm results"
# A summary has an envelope of its own, whether it is a whole file or a part of a result file.
SUMMARY_KIND = "sdgmm summary"
FORMAT = 1

_FILE_BYTES = 2 << 30
_LARGEST_COUNT = 2**53


def sealed(content: dict[str, Any]) -> dict[str, Any]:
    """Return the document that holds this content. Its kind comes first, so that a file's first bytes tell it."""
    document = {"kind": KIND, "format": FORMAT, **plain(content)}
    return document | {"sha256": _checksum(document)}


def check_seal(document: dict[str, Any]) -> None:
    if document["kind"] != KIND:
        raise ValueError
    if (version := as_count(document["format"])) != FORMAT:
        raise InputError(
            f"its format is {version}, but this version of sdgmm reads results of format {FORMAT}; upgrade"
        )
    if document["sha256"] != _checksum(document):
        raise InputError("it is damaged or was edited: its content does not fit its checksum")


def _checksum(document: dict[str, Any]) -> str:
    content = {key: value for key, value in document.items() if key != "sha256"}
    return hashlib.sha256(json.dumps(content, allow_nan=False).encode()).hexdigest()


def write(document: dict[str, Any], path: str | os.PathLike[str]) -> None:
    """Write the file whole or not at all. Only its owner may read a new file, and an old one keeps its mode."""
    with whole_file(os.fspath(path), text=True) as file:
        if not Path(path).exists():
            os.chmod(file.fileno(), 0o600)
        file.write(json.dumps(document, indent=1, allow_nan=False) + "\n")


def read(path: str | os.PathLike[str], build: Callable[[Any], T], noun: str) -> T:
    """Return what `build` makes of the file's JSON. Any fault of shape or type in it becomes an InputError."""
    try:
        if os.path.getsize(path) > _FILE_BYTES:
            raise InputError(f"it is larger than {_FILE_BYTES >> 30} GiB, which is the limit")
        return build(json.loads(Path(path).read_bytes()))
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from None
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    except (ValueError, KeyError, TypeError, AttributeError, OverflowError, RecursionError):
        raise InputError(f"{path} is damaged, or is not the {noun} of a study") from None


def plain(value: Any) -> Any:
    """Return a copy made of JSON's own types, in which a number that is not finite is None."""
    if isinstance(value, np.ndarray | np.generic):
        return plain(value.tolist())
    if isinstance(value, dict):
        return {key: plain(each) for key, each in value.items()}
    if isinstance(value, list | tuple):
        return [plain(each) for each in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def as_type(value: Any, kind: type[T]) -> T:
    if type(value) is not kind:
        raise TypeError
    return value


def as_text(value: Any) -> str:
    return as_type(value, str)


def as_count(value: Any) -> int:
    if not 0 <= as_type(value, int) <= _LARGEST_COUNT:
        raise ValueError
    return int(value)


def as_number(value: Any) -> float:
    """Return a JSON number as a float, and null as NaN."""
    if value is None:
        return math.nan
    return float(value) if type(value) is int else as_type(value, float)


def as_tuple(value: Any, each: Callable[[Any], T]) -> tuple[T, ...]:
    return tuple(map(each, as_type(value, list)))


def optional(value: Any, convert: Callable[[Any], T]) -> T | None:
    return None if value is None else convert(value)
