"""Clocks, inputs and the lines of the report."""

import re
import subprocess
import sys
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from typing import Any

import numpy as np
import psutil

import sdgmm
from sdgmm.common.arrays import Array

SDGMM = [sys.executable, "-m", "sdgmm"]
# Ratios of CPU times vary by a fifth, so those with a close target are the median of so many rounds.
ROUNDS = 5


def seconds(work: Callable[[], object]) -> float:
    started = time.perf_counter()
    work()
    return time.perf_counter() - started


def best_of(rounds: int, *works: Callable[[], object]) -> list[float]:
    """Return the least time of each work. They take turns, so that a busy neighbour slows them alike."""
    return list(np.min([[seconds(work) for work in works] for _ in range(rounds)], axis=0))


def show(what: str, ratio: float, detail: str, at_least: float | None = None, at_most: float | None = None) -> None:
    verdict = ""
    if at_least is not None:
        verdict = f"target ≥ {at_least:g}: {'met' if ratio >= at_least else 'MISSED'}"
    if at_most is not None:
        verdict = f"target ≤ {at_most:g}: {'met' if ratio <= at_most else 'MISSED'}"
    print(f"  {what:<52}{ratio:>8.3g}  ({'; '.join(filter(None, (detail, verdict)))})", flush=True)


def show_median(what: str, times: Array, references: Array, **target: float) -> None:
    """Show the median and the range of the rounds' ratios. Each round has a time and a reference, side by side."""
    ratios = times / references
    spread = f"{ratios.min():.3g} to {ratios.max():.3g} in {len(ratios)} rounds"
    detail = f"{spread}; {np.median(times):.3g} s against {np.median(references):.3g} s"
    show(what, float(np.median(ratios)), detail, **target)


def normal(rows: int, columns: int, dtype: Any = np.float64) -> Array:
    return np.random.default_rng(0).standard_normal((rows, columns), dtype)


def numpy_cpu(a: Array) -> tuple[float, Array]:
    started = time.process_time()
    product = a @ a.T
    return time.process_time() - started, product


@dataclass(frozen=True)
class Cost:
    master: float
    workers: float
    report: sdgmm.Report


def job_cpu(a: Array, expected: Array, cluster: Any, pids: Sequence[int], **keywords: Any) -> Cost:
    """Run a job, check its result, and return its user and system time over all threads."""

    def workers() -> float:
        return sum(map(cpu_of, pids))

    before = time.process_time(), workers()
    result, report = sdgmm.gram(a, cluster=cluster, return_report=True, **keywords)
    cost = Cost(time.process_time() - before[0], workers() - before[1], report)
    tolerance = (report.error_bound + 100 * np.finfo(expected.dtype).eps) * expected.diagonal().max()
    if np.abs(result - expected).max() > tolerance:
        sys.exit("the job's result is wrong")
    return cost


@contextmanager
def worker_services(count: int, *flags: str) -> Iterator[tuple[list[str], list[int]]]:
    """Start `sdgmm worker` processes, and yield their addresses and process ids."""
    with ExitStack() as stack:
        command = [*SDGMM, "worker", "--listen", "127.0.0.1:0", "--threads", "1", *flags]
        processes = []
        for _ in range(count):
            processes.append(stack.enter_context(subprocess.Popen(command, stderr=subprocess.PIPE, text=True)))
            stack.callback(processes[-1].kill)
        lines = [process.stderr.readline() if process.stderr else "" for process in processes]
        yield re.findall(r"listening on (\S+)", "".join(lines)), [process.pid for process in processes]


def heap(pid: int) -> int:
    """Return the resident memory without the pages of mapped files, which the system can drop."""
    memory = psutil.Process(pid).memory_info()
    return int(memory.rss - memory.shared)


def peak_heaps(command: list[str], folder: str, pids: Sequence[int]) -> tuple[Array, float]:
    """Run a command, and return its peak heap and the largest worker's in MB, and the time that it took."""
    started = time.perf_counter()
    peaks = np.zeros(2)
    with subprocess.Popen(command, cwd=folder, stderr=subprocess.DEVNULL) as master:
        while master.poll() is None:
            with suppress(psutil.NoSuchProcess):
                peaks = np.maximum(peaks, [heap(master.pid), max(map(heap, pids))])
            time.sleep(0.05)
    return peaks / 1e6, time.perf_counter() - started


def cpu_of(pid: int) -> float:
    return float(sum(psutil.Process(pid).cpu_times()[:2]))
