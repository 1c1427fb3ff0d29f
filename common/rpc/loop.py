"""The one event loop on which all of a process's gRPC traffic runs.

It has a thread of its own, so callers may be synchronous, on any thread, or inside another running loop. It is single
because grpc.aio has one poller per process, which serves several loops badly.
"""

import asyncio
import logging
import os
import threading
from collections.abc import Callable, Coroutine
from concurrent.futures import Future, wait
from typing import Any, TypeVar

import grpc

from sdgmm.common.errors import Error

T = TypeVar("T")

_THREAD_NAME = "sdgmm-network"

_lock = threading.Lock()
_running: tuple[int, asyncio.AbstractEventLoop] | None = None


def _report(loop: asyncio.AbstractEventLoop, context: dict[str, Any]) -> None:
    """Log what no task has caught, unless it is gRPC failing to send the end of a call to a peer that has gone."""
    if not isinstance(context.get("exception"), grpc.aio.InternalError):
        loop.default_exception_handler(context)


def _is_worth_logging(record: logging.LogRecord) -> bool:
    """Return False for the failure that `_report` ignores, which newer versions of gRPC log themselves.

    Other users of gRPC in this process keep their log.
    """
    error = record.exc_info[1] if record.exc_info else None
    return not (record.threadName == _THREAD_NAME and isinstance(error, grpc.aio.InternalError))


def get() -> asyncio.AbstractEventLoop:
    global _running
    with _lock:
        if _running is None:
            _running = os.getpid(), asyncio.new_event_loop()
            _running[1].set_exception_handler(_report)
            logging.getLogger("grpc._cython.cygrpc").addFilter(_is_worth_logging)
            # This reference is never given back. Otherwise gRPC shuts its poller down with the last channel, and blocks
            # the loop for as long as a write to a cut-off peer is pending.
            _running[1].call_soon(grpc.aio.init_grpc_aio)
            threading.Thread(target=_running[1].run_forever, name=_THREAD_NAME, daemon=True).start()
    if _running[0] != os.getpid():
        raise Error(
            "this process was forked from one that had already run a job, and gRPC does not survive a fork; "
            "use threads, or multiprocessing's 'spawn' start method"
        )
    return _running[1]


def submit(coroutine: Coroutine[Any, Any, T]) -> Future[T]:
    try:
        return asyncio.run_coroutine_threadsafe(coroutine, get())
    except Error:
        coroutine.close()
        raise


def run(coroutine: Coroutine[Any, Any, T], check: Callable[[], None] = lambda: None) -> T:
    """Wait for the result, calling `check` now and then. An error from it, or an interrupt, cancels the coroutine."""
    future = submit(coroutine)
    try:
        while not wait([future], timeout=0.05).done:
            check()
        return future.result()
    finally:
        future.cancel()
        del future  # or its error and this frame would keep each other, and the caller's connection, alive
