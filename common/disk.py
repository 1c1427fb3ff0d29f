"""Large arrays that are mapped from files.

A temporary file has no name and only its owner's permissions, so it is gone when its array is, even after a crash.
"""

import errno
import mmap
import os
import shutil
import tempfile
from math import prod
from typing import IO, Any

import numpy as np

from sdgmm.common.arrays import Array
from sdgmm.common.errors import LimitError
from sdgmm.common.memory import format_bytes, memory_limit

_HEAP_BYTES = 384 << 20


def is_large(size: int) -> bool:
    """Return whether an array of so many bytes belongs on disk, and not in memory."""
    return size > min(_HEAP_BYTES, memory_limit() // 8)


def free_space(folder: str | os.PathLike[str] | None = None) -> int:
    return shutil.disk_usage(folder or tempfile.gettempdir()).free


def map_file(file: IO[bytes], shape: tuple[int, ...], dtype: Any) -> Array:
    """Return an array of zeros that is mapped from the file, from its current position on.

    The disk blocks are reserved now, because writing to a map on a full disk kills the process.
    """
    file.flush()
    offset = file.tell()
    size = offset + prod(shape) * np.dtype(dtype).itemsize
    try:
        os.posix_fallocate(file.fileno(), 0, size)
    except (AttributeError, OSError) as error:
        if isinstance(error, OSError) and error.errno not in (errno.EOPNOTSUPP, errno.EINVAL):
            raise
        for at in range(offset, size, 1 << 20):
            file.write(bytes(min(1 << 20, size - at)))
        file.flush()
    return np.frombuffer(mmap.mmap(file.fileno(), size), dtype, offset=offset).reshape(shape)


def temporary(shape: tuple[int, ...], dtype: Any) -> Array:
    """Return an array of zeros that is mapped from a temporary file."""
    try:
        with tempfile.TemporaryFile() as file:
            return map_file(file, shape, dtype)
    except OSError as error:
        size = format_bytes(prod(shape) * np.dtype(dtype).itemsize)
        raise LimitError(f"the master cannot keep {size} in its TMPDIR: {error.strerror}") from None
