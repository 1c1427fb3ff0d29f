"""How a running job reports to its caller, and learns that it should stop."""

import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace


class Stopped(Exception):
    """The caller has gone, or the job's time is up."""


@dataclass(frozen=True)
class Deadline:
    """How many seconds some work may take, if there is a limit, and when they began."""

    seconds: float | None = None
    started: float = field(default_factory=time.monotonic)

    @property
    def elapsed(self) -> float:
        return time.monotonic() - self.started

    @property
    def has_passed(self) -> bool:
        return self.seconds is not None and self.elapsed > self.seconds


class Watch:
    """A job's line to its caller, for warnings and progress. It also holds the job's deadline."""

    def __init__(
        self,
        on_warning: Callable[[str], None],
        on_progress: Callable[[str, int, int], None] = lambda stage, done, total: None,
        on_news: Callable[[str], None] = lambda message: None,
        deadline: Deadline | None = None,
    ) -> None:
        self.warn = on_warning
        self.on_progress = on_progress
        self.tell = on_news
        self.cancelled = threading.Event()
        self._deadline = deadline or Deadline()

    @property
    def timeout(self) -> float | None:
        """The seconds that the job may take. They count from the start of its deadline, whenever they are set."""
        return self._deadline.seconds

    @timeout.setter
    def timeout(self, seconds: float | None) -> None:
        self._deadline = replace(self._deadline, seconds=seconds)

    @property
    def elapsed(self) -> float:
        return self._deadline.elapsed

    def check(self) -> None:
        """Raise Stopped if the job was cancelled, or if its time is up."""
        if self.cancelled.is_set():
            raise Stopped("the job was cancelled")
        if self._deadline.has_passed:
            raise Stopped(f"the job did not finish within its timeout of {self.timeout:g} s")

    def progress(self, stage: str, done: int, total: int) -> None:
        self.check()
        self.on_progress(stage, done, total)

    @contextmanager
    def turn(self, turns: threading.Semaphore) -> Iterator[None]:
        """Hold the semaphore for this block. The job can be stopped while it waits."""
        while not turns.acquire(timeout=0.05):
            self.check()
        try:
            yield
        finally:
            turns.release()


class PassWatch(Watch):
    """The watch of a pass on a thread of its own. It stops with its job, which reads its progress."""

    def __init__(self, job: Watch) -> None:
        super().__init__(job.warn)
        self._job = job
        self.latest = "sending", 0, 1
        # Sending and waiting count for half of the pass each.
        self.fraction_done = 0.0

    def check(self) -> None:
        super().check()
        self._job.check()

    def progress(self, stage: str, done: int, total: int) -> None:
        self.check()
        self.latest = stage, done, total

    def sending(self, columns: int, total: int) -> None:
        self.progress("sending", columns, total)
        self.fraction_done = columns / total / 2

    def waiting(self, answers: int, threshold: int) -> None:
        self.progress("waiting", answers, threshold)
        self.fraction_done = (1 + min(1, answers / threshold)) / 2
