"""CPU time to read a 300,000 × 20 CSV with a column of text and a few gaps, as a multiple of pandas.read_csv's"""

import csv
import tempfile
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks.measuring import normal, show
from sdgmm._tables import Reading, read_table

ROWS = 300_000


def _cpu(work: Callable[[], object]) -> float:
    started = time.process_time()
    work()
    return time.process_time() - started


def run() -> None:
    frame = pd.DataFrame(normal(ROWS, 19)).add_prefix("x").mask(np.random.default_rng(1).random((ROWS, 19)) < 1e-3)
    frame.insert(0, "name", [f"person {number}" for number in range(ROWS)])
    styles = {
        "17 digits": (frame, {}),
        "4 decimals": (frame.round(4), {}),
        "4 decimals, text in quotes": (frame.round(4), {"quoting": csv.QUOTE_NONNUMERIC}),
    }
    with tempfile.TemporaryDirectory() as folder:
        path = str(Path(folder) / "table.csv")
        for style, (table, options) in styles.items():
            table.to_csv(path, index=False, **options)
            works = partial(read_table, path, Reading(), lambda _: None, lambda *_: None), partial(pd.read_csv, path)
            ours, theirs = np.min([[_cpu(work) for work in works] for _ in range(3)], axis=0)
            show(style, ours / theirs, f"{ours:.2f} s against {theirs:.2f} s", at_most=2)
