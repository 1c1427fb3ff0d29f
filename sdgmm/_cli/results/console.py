"""What goes to standard error: notices, progress and the report."""

import os
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from sdgmm._running.jobs import on_progress
from sdgmm.common.memory import format_bytes
from sdgmm.master.report import Report

_QUIET_SECONDS = 1.0


def notice(message: str) -> None:
    print(f"sdgmm: {message}", file=sys.stderr)


def report(found: Report) -> None:
    accuracy = f"relative error at most {found.error_bound:.1e}" if found.error_bound else "exact"
    passes = f", {found.passes} passes" if found.passes > 1 else ""
    notice(
        f"{found.scheme}, p = {found.partitions}, X = {found.collusion}{passes}; "
        f"decoded from {len(found.responders)} workers; "
        f"upload {format_bytes(found.upload_bytes)}, download {format_bytes(found.download_bytes)}; "
        f"{accuracy}; {found.seconds:.2f} s"
    )
    if found.rejected:
        notice(f"rejected for a wrong answer: {', '.join(found.rejected)}")
    if absent := [address for address in found.missing if address not in found.rejected]:
        notice(f"no answer from {', '.join(absent)}")


@contextmanager
def progress_bar() -> Iterator[Callable[[str, int, int], None]]:
    """Shown only on a terminal, and only once the work has taken a while."""
    started = time.monotonic()
    bar: Any = None

    def update(stage: str, done: int, total: int) -> None:
        nonlocal bar
        if time.monotonic() - started < _QUIET_SECONDS or not sys.stderr.isatty():
            return
        if bar is not None and stage.startswith("pass ") and bar.desc.startswith("pass "):
            bar.desc = stage  # one bar for all passes, so that it shows the time left for the job
        elif bar is None or bar.desc != stage or done < bar.n:
            from tqdm import tqdm

            if bar is not None:
                bar.close()
            shape = "{l_bar}{bar}| {elapsed}<{remaining}" if total else "{desc}: {elapsed}"
            size = None if os.get_terminal_size(sys.stderr.fileno()).lines else 70  # tqdm hides in a sizeless terminal
            bar = tqdm(
                desc=stage,
                total=total or None,
                initial=done,
                leave=False,
                bar_format=shape,
                miniters=0,
                ncols=size,
                nrows=size,
            )
        bar.update(done - bar.n)

    token = on_progress.set(update)
    try:
        yield update
    finally:
        on_progress.reset(token)
        if bar is not None:
            bar.close()
