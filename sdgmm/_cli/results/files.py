"""Output files, which appear whole or not at all."""

import os
import secrets
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any

from sdgmm.common.errors import Error, InputError


def check_writable(name: str, suffixes: Collection[str], source: str | None = None) -> None:
    """Before the job, so that its result is not lost to a typing mistake."""
    path = Path(name)
    if path.suffix.lower() not in suffixes:
        raise InputError(f"cannot tell the format of {name}; end its name in {', '.join(suffixes)}")
    if not path.parent.is_dir():
        raise InputError(f"cannot write {name}: there is no folder {path.parent}")
    if path.is_dir() or not os.access(path.resolve().parent, os.W_OK):
        raise InputError(f"cannot write {name}: {'it is a folder' if path.is_dir() else 'permission denied'}")
    if source and path.exists() and Path(source).exists() and path.samefile(source):
        raise InputError(f"{name} is the input; choose another name for the output")


@contextmanager
def whole_file(name: str, *, text: bool = False) -> Iterator[IO[Any]]:
    path = Path(name).resolve()
    partial = path.with_name(f".{path.name[:100]}.{secrets.token_hex(4)}.partial")
    try:
        with open(partial, "x", encoding="utf-8", newline="") if text else open(partial, "xb") as file:
            if path.exists():
                partial.chmod(path.stat().st_mode)
            yield file
            file.flush()
            os.fsync(file.fileno())
        partial.replace(path)
    except OSError as error:
        raise Error(f"cannot write {name}: {error.strerror or error}") from None
    finally:
        partial.unlink(missing_ok=True)
