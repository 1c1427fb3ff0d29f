"""Show how far a job has come, on standard error: as a bar where a line can be redrawn, and as lines in a log."""

import logging
import os
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext, suppress
from contextvars import ContextVar
from datetime import timedelta
from typing import Any

# Whatever takes long calls this with its stage, the steps done, and the steps in all, or 0 if that is unknown.
on_progress: ContextVar[Callable[[str, int, int], None]] = ContextVar("on_progress", default=lambda *_: None)

# A bar that nobody asked for appears only after this long.
_QUIET_SECONDS = 1.0
# A log gets a line for each new task and each tenth of one, but no sooner than the first and no later than the second.
_LEAST_SECONDS = 1.0
_MOST_SECONDS = 60.0


def _can_redraw() -> bool:
    ipython = sys.modules.get("IPython")
    in_notebook = ipython is not None and hasattr(ipython.get_ipython(), "kernel")
    return in_notebook or (sys.stderr is not None and sys.stderr.isatty())


def _duration(seconds: float) -> str:
    return str(timedelta(seconds=round(seconds)))


class ProgressDisplay:
    """A bar, or lines in a log, for one task after another.

    A task goes on while its total stays the same and its count does not fall, whatever its stages are called. So all
    passes of a job are one task, and the time left is the job's.
    """

    def __init__(self) -> None:
        # Without this there are no lines, and a bar only for work that takes a while.
        self.asked_for = False
        self._redraws = _can_redraw()
        self._started = time.monotonic()
        self._bar: Any = None
        self._done = 0
        self._total: int | None = None
        # When the task was first seen, and its count then.
        self._origin = (self._started, 0)
        self._last_line_at = self._started - _MOST_SECONDS
        self._last_tenth: int | None = None

    def update(self, stage: str, done: int, total: int) -> None:
        now = time.monotonic()
        if total != self._total or done < self._done:
            self.close()
            self._origin = (now, done)
            self._last_tenth = None
        self._done = done
        self._total = total
        if self._redraws and (self.asked_for or now - self._started >= _QUIET_SECONDS):
            self._draw(stage, done, total)
        elif self.asked_for:
            self._log(stage, done, total, now)

    def say(self, message: str) -> None:
        if self._bar is not None:
            self._bar.clear()
        print(f"sdgmm: {message}", file=sys.stderr, flush=True)

    def finish(self) -> None:
        self.close()
        if self.asked_for:
            self.say(f"100% done after {_duration(time.monotonic() - self._started)}")

    def close(self) -> None:
        if self._bar is not None:
            self._bar.close()
        self._bar = None

    def _draw(self, stage: str, done: int, total: int) -> None:
        if self._bar is None:
            from tqdm import tqdm

            size: int | None = 70  # tqdm hides itself where it finds no size
            with suppress(OSError, ValueError):
                size = None if os.get_terminal_size(sys.stderr.fileno()).lines else size
            self._bar = tqdm(
                desc=stage,
                total=total or None,
                initial=done,
                leave=False,
                bar_format="{l_bar}{bar}| {elapsed}<{remaining}" if total else "{desc}: {elapsed}",
                miniters=0,
                ncols=size,
                nrows=size,
            )
        self._bar.desc = stage
        self._bar.update(done - self._bar.n)

    def _log(self, stage: str, done: int, total: int, now: float) -> None:
        tenth = 10 * done // total if total else 0
        if now - self._last_line_at < (_MOST_SECONDS if tenth == self._last_tenth else _LEAST_SECONDS):
            return
        self._last_line_at = now
        self._last_tenth = tenth
        line = f"{stage}: {100 * done // total}%" if total else stage
        line += f" after {_duration(now - self._started)}"
        began, first_count = self._origin
        if total and done > first_count:
            line += f", about {_duration((now - began) * (total - done) / (done - first_count))} left"
        self.say(line)


_display: ContextVar[ProgressDisplay | None] = ContextVar("display", default=None)


@contextmanager
def showing(asked_for: bool) -> Iterator[None]:
    """Show the progress of the work in this block. A block within another one shares its display."""
    if outer := _display.get():
        outer.asked_for |= asked_for
        try:
            yield
        finally:
            outer.close()  # so that what is printed next starts on an empty line
        return
    display = ProgressDisplay()
    display.asked_for = asked_for
    display_token = _display.set(display)
    progress_token = on_progress.set(display.update)
    try:
        yield
        display.finish()
    finally:
        on_progress.reset(progress_token)
        _display.reset(display_token)
        display.close()


def showing_if(asked_for: bool | None) -> AbstractContextManager[None]:
    """Show progress as a function does: only with `progress=True`."""
    return showing(asked_for=True) if asked_for else nullcontext()


def tell(message: str) -> None:
    """Pass on news that needs no action: beside the progress if that is shown, and otherwise to the log."""
    if display := _display.get():
        display.say(message)
    else:
        logging.getLogger("sdgmm").info(message)
