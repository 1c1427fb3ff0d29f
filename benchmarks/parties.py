"""Run a study with each party in a process of its own, and measure each."""

import multiprocessing
import os
import sys
import tempfile
import time
from collections import Counter
from concurrent.futures import ProcessPoolExecutor, wait
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path
from threading import Barrier
from typing import Any

import pandas as pd

import sdgmm
from benchmarks.measuring import heap
from sdgmm._study.network.line import Line
from sdgmm._study.terms import read_terms
from sdgmm.common.arrays import Array

sys.path.append(str(Path(__file__).parents[1] / "tests" / "support"))
from in_memory import toml
from studies import Trial


@dataclass(frozen=True)
class Outcome:
    # A Summary, or in format 2 the Results.
    result: Any
    # From when all parties are running and hold their tables, until the last has finished.
    seconds: float
    # Of all parties together, and of the processes that they start.
    cpu: float
    peak_heaps: dict[str, int]
    # The bytes of all messages to each party, in all its roles.
    received: Counter[str]


def _cpu() -> float:
    return time.process_time() + sum(os.times()[2:4])


def _play(study: Path, name: str, data: Any, start: Barrier) -> tuple[Any, float, float, Counter[str]]:
    os.dup2(os.open(os.devnull, os.O_WRONLY), 2)
    sent: Counter[str] = Counter()
    put = Line._put

    def counting(line: Line, message: bytes) -> Any:
        sent[line.peer] += len(message)
        return put(line, message)

    Line._put = counting
    party = sdgmm.Study(study)
    digest = read_terms(study).digest.hex()
    start.wait()
    started = time.perf_counter()
    spent = _cpu()
    result = party.run(name, data, timeout=1800, approve=digest)
    return result, time.perf_counter() - started, _cpu() - spent, sent


def halves(a: Array) -> list[pd.DataFrame]:
    """Return the rows of `a` as the columns of two tables."""
    table = pd.DataFrame(a.T).add_prefix("v")
    return [table.iloc[:, : len(a) // 2].copy(), table.iloc[:, len(a) // 2 :].copy()]


def run_study(
    tables: list[pd.DataFrame], helpers: int = 0, workers: int = 3, models: Any = None, **rules: Any
) -> Outcome:
    """The parties are the owners, the helpers and the analyst, and the last `workers` of them are workers."""
    data = {f"owner{at}": table for at, table in enumerate(tables)}
    data |= dict.fromkeys([*(f"helper{at}" for at in range(helpers)), "analyst"])
    variables = {name: [] if own is None else [v for v in own if v != rules.get("key")] for name, own in data.items()}
    spawn = multiprocessing.get_context("spawn")
    with tempfile.TemporaryDirectory() as folder, spawn.Manager() as manager, ExitStack() as stack:
        study = Trial(Path(folder), variables, workers, **rules).path
        if models:
            study.write_text(f"models = {toml(models)}\n{study.read_text()}")
        start = manager.Barrier(len(data), timeout=300)
        pools = {name: stack.enter_context(ProcessPoolExecutor(1, spawn)) for name in data}
        pids = {name: future.result() for name, future in [(n, pool.submit(os.getpid)) for n, pool in pools.items()]}
        futures = [pools[name].submit(_play, study, name, own, start) for name, own in data.items()]
        peaks = dict.fromkeys(data, 0)
        while wait(futures, timeout=0.05).not_done:
            peaks = {name: max(peak, heap(pids[name])) for name, peak in peaks.items()}
        results, times, spent, sent = zip(*(future.result() for future in futures), strict=True)
    return Outcome(results[-1], max(times), sum(spent), peaks, sum(sent, Counter()))
