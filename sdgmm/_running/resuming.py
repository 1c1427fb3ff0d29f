"""Empty a resume folder at the right time: not when a job ends, but when all that is made from its result is safe."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

from sdgmm.master.options import folder_path
from sdgmm.master.shares import resume_folder

_is_kept: ContextVar[bool] = ContextVar("is_kept", default=False)


def release(folder: object) -> None:
    """Empty the folder, unless a `keeping` block around the caller still has work to do."""
    if folder is not None and not _is_kept.get():
        resume_folder.empty(folder_path(folder))


@contextmanager
def keeping(folder: object) -> Iterator[None]:
    """Keep the passes of all jobs in this block until it has ended well."""
    if folder is not None:
        resume_folder.prepare(folder_path(folder))
    token = _is_kept.set(True)
    try:
        yield
    finally:
        _is_kept.reset(token)
    release(folder)
