"""A study of two owners and an analyst, each a worker and a process of its own."""

import multiprocessing
import os
import sys
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor, wait
from dataclasses import dataclass
from pathlib import Path
from threading import Barrier
from typing import Any

import pandas as pd

import sdgmm
from benchmarks.measuring import heap
from sdgmm.common.arrays import Array

sys.path.append(str(Path(__file__).parents[1] / "tests" / "support"))
from studies import Trial


@dataclass(frozen=True)
class Outcome:
    summary: sdgmm.Summary
    # From when all parties are running and hold their tables, until the last has finished.
    seconds: float
    # Of all parties together.
    cpu: float
    # Of the analyst, which is a worker and holds no table.
    peak_heap: int


def _play(study: Path, name: str, data: Any, start: Barrier) -> tuple[Any, float, float]:
    os.dup2(os.open(os.devnull, os.O_WRONLY), 2)
    party = sdgmm.Study(study)
    start.wait()
    started, spent = time.perf_counter(), time.process_time()
    summary = party.run(name, data, timeout=1800)
    return summary, time.perf_counter() - started, time.process_time() - spent


def halves(a: Array) -> list[pd.DataFrame]:
    """The rows of `a` as the columns of two tables."""
    table = pd.DataFrame(a.T).add_prefix("v")
    return [table.iloc[:, : len(a) // 2].copy(), table.iloc[:, len(a) // 2 :].copy()]


def run_study(tables: list[pd.DataFrame], **rules: Any) -> Outcome:
    data, spawn = {"first": tables[0], "second": tables[1], "analyst": None}, multiprocessing.get_context("spawn")
    variables = {name: [] if own is None else [v for v in own if v != rules.get("key")] for name, own in data.items()}
    with (
        tempfile.TemporaryDirectory() as folder,
        spawn.Manager() as manager,
        ProcessPoolExecutor(2, spawn) as owners,
        ProcessPoolExecutor(1, spawn) as analyst,
    ):
        study, start = Trial(Path(folder), variables, **rules).path, manager.Barrier(3, timeout=300)
        pid, peak = analyst.submit(os.getpid).result(), 0
        futures = [(analyst if own is None else owners).submit(_play, study, n, own, start) for n, own in data.items()]
        while wait(futures, timeout=0.05).not_done:
            peak = max(peak, heap(pid))
        summaries, times, spent = zip(*(future.result() for future in futures), strict=True)
    return Outcome(summaries[-1], max(times), sum(spent), peak)
