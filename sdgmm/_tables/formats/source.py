"""Open a file or standard input as bytes that can be read again, and tell its format from them."""

import os
import re
import sys
import tempfile
import zlib
from contextlib import ExitStack
from importlib import import_module
from typing import IO

from sdgmm._tables.model import Progress
from sdgmm.common.errors import InputError

_COMPRESSIONS = {"gzip": rb"\x1f\x8b", "bz2": rb"BZh[1-9]1AY&SY", "lzma": rb"\xfd7zXZ\x00"}
_FORMATS = {"npy": rb"\x93NUMPY", "parquet": rb"PAR1[\x00-\x1f]", "workbook": rb"PK\x03\x04|\xd0\xcf\x11\xe0"}
_FOREIGN = {
    "a PDF document": rb"%PDF-",
    "a Python pickle, which is never loaded": rb"\x80[\x02-\x05]",
    "an HDF5 file": rb"\x89HDF",
    "an Arrow file": rb"ARROW1\x00",
    "compressed with Zstandard": rb"\x28\xb5\x2f\xfd",
    "JSON": rb'\s*(\{\s*"|\[\s*[\[{])',
    "HTML or XML": rb"(?i)\s*<(\?xml|!doctype|html|table)",
}
_STEP = 1 << 20


def open_source(path: str, stack: ExitStack, progress: Progress) -> IO[bytes]:
    """A real file with the uncompressed content. A pipe is copied, since its end may decide how its start is read."""
    file: IO[bytes]
    if path != "-":
        file = stack.enter_context(open(path, "rb"))  # noqa: SIM115
    elif sys.stdin is None or sys.stdin.isatty():
        raise InputError("nothing is piped to standard input; pipe a table in, or name a file")
    else:
        file = sys.stdin.buffer
    if path == "-" or not file.seekable():
        file = _copy(file, stack, progress)
    if compression := _match(_COMPRESSIONS, file):
        module = import_module(compression)
        try:
            with module.open(file) as expanded:
                return _copy(expanded, stack, progress)
        except (EOFError, OSError, zlib.error, getattr(module, "LZMAError", EOFError)) as error:
            if getattr(error, "errno", None):  # the disk's fault, not the file's
                raise
            raise InputError(f"the compressed data is damaged or cut short ({error}); copy the file again") from None
    return file


def format_of(file: IO[bytes]) -> str:
    if not size_of(file):
        raise InputError("the file is empty; check the step that wrote it")
    if foreign := _match(_FOREIGN, file):
        raise InputError(f"the file is {foreign}; save the table as CSV, .xlsx, Parquet or .npy")
    return _match(_FORMATS, file) or "text"


def size_of(file: IO[bytes]) -> int:
    return os.fstat(file.fileno()).st_size


def _match(signatures: dict[str, bytes], file: IO[bytes]) -> str | None:
    file.seek(0)
    start = file.read(64)
    file.seek(0)
    return next((name for name, signature in signatures.items() if re.match(signature, start)), None)


def _copy(stream: IO[bytes], stack: ExitStack, progress: Progress) -> IO[bytes]:
    copy = stack.enter_context(tempfile.TemporaryFile())  # noqa: SIM115
    while data := stream.read(_STEP):
        copy.write(data)
        progress("reading", copy.tell(), 0)
    copy.seek(0)
    return copy
