"""One `timeout` for all that a function does: reading the data, its job, and the work on the result."""

import threading
import time
from collections.abc import Callable, Iterator
from concurrent.futures import Future, wait
from contextlib import contextmanager
from contextvars import ContextVar
from typing import TypeVar

from sdgmm.common.errors import QuorumError
from sdgmm.master.options import positive

T = TypeVar("T")

# When the time began, and how long it is.
_limit: ContextVar[tuple[float, float] | None] = ContextVar("limit", default=None)


@contextmanager
def time_limit(seconds: float | None) -> Iterator[None]:
    if seconds is None or _limit.get():
        yield
        return
    token = _limit.set((time.monotonic(), positive("timeout", seconds)))
    try:
        yield
    finally:
        _limit.reset(token)


def started() -> float:
    limit = _limit.get()
    return limit[0] if limit else time.monotonic()


def check_time() -> None:
    if (limit := _limit.get()) and time.monotonic() - limit[0] > limit[1]:
        raise QuorumError(f"the work on this machine did not finish within the timeout of {limit[1]:g} s")


def in_time(work: Callable[[], T]) -> T:
    """For a call into LAPACK, which cannot be stopped: past the limit it is left to finish on its own thread."""
    if not _limit.get():
        return work()
    outcome: Future[T] = Future()

    def run() -> None:
        try:
            outcome.set_result(work())
        except BaseException as error:
            outcome.set_exception(error)

    threading.Thread(target=run, daemon=True).start()
    while not wait([outcome], timeout=0.05).done:
        check_time()
    return outcome.result()
