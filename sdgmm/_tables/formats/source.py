"""Open a file or standard input as uncompressed bytes that can be read again."""

import errno
import lzma
import os
import sys
import tempfile
import zipfile
import zlib
from collections.abc import Callable
from contextlib import ExitStack
from importlib import import_module
from typing import IO

from sdgmm._tables import limits
from sdgmm._tables.formats.signatures import COMPRESSIONS, match, start_of
from sdgmm._tables.model import Progress
from sdgmm._tables.wording import listing
from sdgmm.common.errors import InputError

_STEP = 1 << 20
_LAYERS = 3
_WORKBOOK_MEMBERS = {"[Content_Types].xml", "mimetype", "xl/workbook.xml"}
# zipfile raises the last three for a password, an unknown method and a broken header.
DAMAGE = (EOFError, OSError, zlib.error, lzma.LZMAError, zipfile.BadZipFile, RuntimeError, ValueError, OverflowError)


def open_source(path: str, stack: ExitStack, progress: Progress) -> IO[bytes]:
    """Return a real file with the uncompressed content.

    A pipe is copied, since its end may decide how its start is read.
    """
    file: IO[bytes]
    if path != "-":
        file = stack.enter_context(open(path, "rb"))  # noqa: SIM115
    elif sys.stdin is None or sys.stdin.isatty():
        raise InputError("nothing is piped to standard input; pipe a table in, or name a file")
    else:
        file = sys.stdin.buffer
    if path == "-" or not file.seekable():
        file = _copy(file, stack, progress)
    packed = size_of(file)
    for _ in range(_LAYERS):
        if not (compression := match(COMPRESSIONS, start_of(file))):
            return file
        try:
            if (unpacked := _unpack(file, compression, packed, stack, progress)) is None:
                file.seek(0)
                return file
        except DAMAGE as error:
            if isinstance(error, InputError) or is_disk_fault(error):
                raise
            raise InputError(
                f"the compressed data is damaged, cut short or protected by a password ({error}); copy the file again"
            ) from None
        file = unpacked
    raise InputError(f"the file is compressed {_LAYERS} times or more; unpack it first")


def is_disk_fault(error: BaseException) -> bool:
    """Return whether the disk is at fault, and not a damaged archive that asks for a position before its start."""
    return getattr(error, "errno", None) not in (None, errno.EINVAL)


def _unpack(file: IO[bytes], compression: str, packed: int, stack: ExitStack, progress: Progress) -> IO[bytes] | None:
    """Return the unpacked content, or None for a workbook, which is an archive too."""

    def check(size: int) -> None:
        check_growth(size, packed * file.tell() // size_of(file))

    if compression != "zip":
        with import_module(compression).open(file) as expanded:
            return _copy(expanded, stack, progress, check)
    with zipfile.ZipFile(file) as archive:
        if _WORKBOOK_MEMBERS.intersection(archive.namelist()):
            return None
        names = [name for name in archive.namelist() if not _is_litter(name)]
        if len(names) != 1:
            raise InputError(f"the file is a zip archive of {listing(names) or 'nothing'}; unpack it and name one file")
        check_growth(archive.getinfo(names[0]).file_size, packed)
        with archive.open(names[0]) as expanded:
            return _copy(expanded, stack, progress, check)


def _is_litter(name: str) -> bool:
    return name.endswith("/") or name.startswith("__MACOSX/") or name.rpartition("/")[2].startswith(".")


def check_growth(unpacked: int, packed: int) -> None:
    if unpacked > max(limits.UNPACKED_BYTES, limits.UNPACKED_RATIO * packed):
        raise InputError(
            f"the file unpacks to more than {limits.UNPACKED_BYTES >> 20} MiB and {limits.UNPACKED_RATIO} times its "
            "size, which is the limit; if it is a real table, unpack it first"
        )


def size_of(file: IO[bytes]) -> int:
    return os.fstat(file.fileno()).st_size


def _copy(
    stream: IO[bytes], stack: ExitStack, progress: Progress, check: Callable[[int], None] = lambda size: None
) -> IO[bytes]:
    copy = stack.enter_context(tempfile.TemporaryFile())  # noqa: SIM115
    while data := stream.read(_STEP):
        copy.write(data)
        check(copy.tell())
        progress("reading", copy.tell(), 0)
    copy.seek(0)
    return copy
