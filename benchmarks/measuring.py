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


def seconds(work: Callable[[], object]) -> float:
    started = time.perf_counter()
    work()
    return time.perf_counter() - started


def best_of(rounds: int, *works: Callable[[], object]) -> list[float]:
    """The least time of each. They take turns, so that a busy neighbour slows them alike."""
    return list(np.min([[seconds(work) for work in works] for _ in range(rounds)], axis=0))


def show(what: str, ratio: float, detail: str, at_least: float | None = None, at_most: float | None = None) -> None:
    verdict = ""
    if at_least is not None:
        verdict = f"target ≥ {at_least:g}: {'met' if ratio >= at_least else 'MISSED'}"
    if at_most is not None:
        verdict = f"target ≤ {at_most:g}: {'met' if ratio <= at_most else 'MISSED'}"
    print(f"  {what:<52}{ratio:>8.3g}  ({'; '.join(filter(None, (detail, verdict)))})", flush=True)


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
    """User and system time over all threads, for a job whose result is checked."""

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
    """Addresses and process ids of `sdgmm worker` processes."""
    with ExitStack() as stack:
        command, processes = [*SDGMM, "worker", "--listen", "127.0.0.1:0", "--threads", "1", *flags], []
        for _ in range(count):
            processes.append(stack.enter_context(subprocess.Popen(command, stderr=subprocess.PIPE, text=True)))
            stack.callback(processes[-1].kill)
        lines = [process.stderr.readline() if process.stderr else "" for process in processes]
        yield re.findall(r"listening on (\S+)", "".join(lines)), [process.pid for process in processes]


def heap(pid: int) -> int:
    """Resident memory without the pages of mapped files, which the system can drop."""
    memory = psutil.Process(pid).memory_info()
    return int(memory.rss - memory.shared)


def peak_heaps(command: list[str], folder: str, pids: Sequence[int]) -> tuple[Array, float]:
    """Of the command and of the largest worker, in MB, and the time that it took."""
    started, peaks = time.perf_counter(), np.zeros(2)
    with subprocess.Popen(command, cwd=folder, stderr=subprocess.DEVNULL) as master:
        while master.poll() is None:
            with suppress(psutil.NoSuchProcess):
                peaks = np.maximum(peaks, [heap(master.pid), max(map(heap, pids))])
            time.sleep(0.05)
    return peaks / 1e6, time.perf_counter() - started


def cpu_of(pid: int) -> float:
    return float(sum(psutil.Process(pid).cpu_times()[:2]))
