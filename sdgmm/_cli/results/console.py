"""What goes to standard error: notices, progress and the report."""

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from sdgmm._running.progress import on_progress, showing
from sdgmm.common.memory import format_bytes
from sdgmm.master.report import Report


def notice(message: str) -> None:
    print(f"sdgmm: {message}", file=sys.stderr)


def report(found: Report) -> None:
    accuracy = f"relative error at most {found.error_bound:.1e}" if found.error_bound else "exact"
    passes = f", {found.passes} passes" if found.passes > 1 else ""
    source = f"decoded from {len(found.responders)} workers" if found.responders else "decoded from kept passes"
    notice(
        f"{found.scheme}, p = {found.partitions}, X = {found.collusion}{passes}; "
        f"{source}; "
        f"upload {format_bytes(found.upload_bytes)}, download {format_bytes(found.download_bytes)}; "
        f"{accuracy}; {found.seconds:.2f} s"
    )
    if found.rejected:
        notice(f"rejected for a wrong answer: {', '.join(found.rejected)}")
    if absent := [address for address in found.missing if address not in found.rejected]:
        notice(f"no answer from {', '.join(absent)}")


@contextmanager
def progress_bar() -> Iterator[Callable[[str, int, int], None]]:
    """Show a bar on a terminal once the work has taken a while, and yield the function that moves it."""
    with showing(asked_for=False):
        yield on_progress.get()
