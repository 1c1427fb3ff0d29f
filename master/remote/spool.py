"""Where the master service keeps a client's matrix while the job runs.

The file has no name and only its owner's permissions, so it is gone when the job ends, even if the process is killed.
"""

import asyncio
import mmap
import shutil
import tempfile
from collections.abc import AsyncIterator

import numpy as np

from sdgmm.common.arrays import Array
from sdgmm.common.errors import LimitError
from sdgmm.common.memory import format_bytes


def check_room(size: int, limit: int | None) -> None:
    if limit is not None and size > limit:
        raise LimitError(f"the input takes {format_bytes(size)}; the limit is {format_bytes(limit)} (--max-input)")
    if size > (free := shutil.disk_usage(tempfile.gettempdir()).free):
        raise LimitError(f"the input takes {format_bytes(size)}, but the master's TMPDIR has {format_bytes(free)} free")


async def spool(pieces: AsyncIterator[memoryview]) -> Array:
    """Write the pieces to a temporary file, and return its bytes mapped. The file lives as long as the array does."""
    with tempfile.TemporaryFile() as file:
        try:
            async for piece in pieces:
                await asyncio.to_thread(file.write, piece)
            file.flush()
        except TimeoutError:  # an idle client, though it is an OSError too
            raise
        except OSError as error:
            raise LimitError(f"the master cannot store the input: {error.strerror}") from None
        return np.frombuffer(mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ), np.uint8)
