"""The folder in which `resume` keeps finished passes, and the form of its files.

A file has a line that gives the version of this form, a line of JSON, a body, and the SHA-256 of all three. It gets
its name only when it is whole and on disk, so a job that is killed leaves either the old file or the new one.
"""

import errno
import fcntl
import hashlib
import json
import os
import re
import secrets
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import IO, Any

from sdgmm.common.arrays import Bytes
from sdgmm.common.errors import Error, InputError

_VERSION = 1
_FIRST_LINE = re.compile(rb"sdgmm passes (\d{1,9})\n")
# No file with another name is ever read or removed.
_OWN_NAME = re.compile(r"\d+-[0-9a-f]{32}-\d+\.(passes|[0-9a-f]{8}\.partial)")
_LONGEST_HEADER = 1 << 20
_CHECKSUM_BYTES = 32
_CHUNK_BYTES = 1 << 20


class DamagedFile(Exception):
    """A kept file is not as it was written, so its passes must run again."""


def prepare(folder: Path) -> None:
    """Make the folder if there is none, and make it private unless it also holds files of the user's."""
    try:
        if folder.exists() and not folder.is_dir():
            raise InputError(f"resume takes a folder, but {folder} is a file; name a new folder")
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        if not os.access(folder, os.R_OK | os.W_OK | os.X_OK):
            raise InputError(f"cannot keep passes in {folder}: permission denied; give resume another folder")
        if all(_OWN_NAME.fullmatch(name) for name in os.listdir(folder)):
            with suppress(PermissionError):  # a mounted volume may belong to someone else, and the files are private
                folder.chmod(0o700)
    except OSError as error:
        raise InputError(f"cannot keep passes in {folder}: {error.strerror}; give resume another folder") from None


@contextmanager
def _lock(folder: Path) -> Iterator[bool]:
    """Yield whether the folder is free. The system releases the lock however this process ends."""
    descriptor = os.open(folder, os.O_RDONLY)
    try:
        is_free = True
        try:
            fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except OSError as error:
            # Some network file systems have no locks. Two jobs can then remove each other's files, but not mix them.
            is_free = error.errno != errno.EWOULDBLOCK
        yield is_free
    finally:
        os.close(descriptor)


@contextmanager
def held(folder: Path) -> Iterator[None]:
    """Keep other jobs out of the folder, and clear away what a killed job left half written."""
    prepare(folder)
    with _lock(folder) as is_free:
        if not is_free:
            raise InputError(f"another job is using {folder}; wait for it, or give resume another folder")
        remove(own_files(folder, "*.partial"))
        yield


def empty(folder: Path) -> None:
    """Remove all kept passes, unless another job has taken the folder meanwhile."""
    with suppress(FileNotFoundError), _lock(folder) as is_free:
        if is_free:
            remove(own_files(folder, "*"))


def own_files(folder: Path, pattern: str) -> list[Path]:
    return sorted(path for path in folder.glob(pattern) if _OWN_NAME.fullmatch(path.name))


def remove(paths: Iterable[Path]) -> None:
    for path in paths:
        path.unlink(missing_ok=True)


def write(path: Path, header: dict[str, Any], body: Iterable[Bytes]) -> None:
    partial = path.with_suffix(f".{secrets.token_hex(4)}.partial")
    head = f"sdgmm passes {_VERSION}\n{json.dumps(header)}\n".encode()
    checksum = hashlib.sha256(head)
    try:
        with open(os.open(partial, os.O_CREAT | os.O_EXCL | os.O_WRONLY, 0o600), "wb") as file:
            file.write(head)
            for piece in body:
                checksum.update(piece)
                file.write(piece)
            file.write(checksum.digest())
            file.flush()
            os.fsync(file.fileno())
        partial.replace(path)
    except OSError as error:
        raise Error(
            f"cannot keep a pass in {path.parent}: {error.strerror}. The earlier ones are safe; mend that and run again"
        ) from None
    finally:
        partial.unlink(missing_ok=True)


def check(path: Path) -> None:
    """Raise DamagedFile unless the file is whole and is this user's own work."""
    try:
        folder = path.parent.stat()
        status = path.lstat()
        if folder.st_mode & 0o022 and status.st_uid != os.geteuid():  # anyone may have put it there
            raise DamagedFile
        with path.open("rb") as file:
            first_line = _FIRST_LINE.fullmatch(file.readline(64))
            if first_line and int(first_line[1]) > _VERSION:
                raise InputError(
                    f"{path.parent} holds passes in format {int(first_line[1])}, but this sdgmm reads format "
                    f"{_VERSION}; upgrade it, or give resume another folder"
                )
            file.seek(0)
            checksum = hashlib.sha256()
            for left in range(status.st_size - _CHECKSUM_BYTES, 0, -_CHUNK_BYTES):
                checksum.update(file.read(min(left, _CHUNK_BYTES)))
            if not first_line or file.read() != checksum.digest():
                raise DamagedFile
    except OSError:
        raise DamagedFile from None


@contextmanager
def opened(path: Path) -> Iterator[tuple[dict[str, Any], IO[bytes]]]:
    """Yield the header of a file that has passed `check`, and the file at the start of its body."""
    with path.open("rb") as file:
        file.readline()
        yield json.loads(file.readline(_LONGEST_HEADER)), file
