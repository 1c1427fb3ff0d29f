"""One `timeout` for all that a function does: reading the data, its job, and the work on the result."""

import threading
from collections.abc import Callable, Iterator
from concurrent.futures import Future, wait
from contextlib import contextmanager
from contextvars import ContextVar
from typing import TypeVar

from sdgmm.common.errors import QuorumError
from sdgmm.master.options import positive
from sdgmm.master.watch import Deadline

T = TypeVar("T")

_deadline: ContextVar[Deadline | None] = ContextVar("deadline", default=None)


@contextmanager
def time_limit(seconds: float | None) -> Iterator[None]:
    """Give the work in this block a deadline, unless a block around it has set one already."""
    if seconds is None or _deadline.get():
        yield
        return
    token = _deadline.set(Deadline(positive("timeout", seconds)))
    try:
        yield
    finally:
        _deadline.reset(token)


def current() -> Deadline | None:
    """Return the deadline of the enclosing `time_limit`, for a job's `Watch` to go on with."""
    return _deadline.get()


def check_time() -> None:
    """Raise QuorumError if the deadline has passed."""
    if (deadline := _deadline.get()) and deadline.has_passed:
        raise QuorumError(f"the work on this machine did not finish within the timeout of {deadline.seconds:g} s")


def in_time(work: Callable[[], T]) -> T:
    """Return `work()`, or raise QuorumError when the deadline passes.

    This is for a call into LAPACK, which cannot be stopped. Past the deadline it is left to finish on its own thread.
    """
    if not _deadline.get():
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
