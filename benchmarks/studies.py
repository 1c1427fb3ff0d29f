"""studies of many rows and of many variables, with each party in a process of its own"""

import sys
from functools import partial

import numpy as np
import pandas as pd

import sdgmm
from benchmarks.measuring import best_of, normal, show
from benchmarks.parties import halves, run_study
from sdgmm.common.arrays import Array


def check(summary: sdgmm.Summary, a: Array, tolerance: float = 1e-12) -> None:
    if not np.allclose(summary.cov(), np.cov(a), rtol=0, atol=tolerance):
        sys.exit("the study's result is wrong")


def _many_rows() -> None:
    a = normal(100, 1_000_000)
    small = run_study(halves(a[:, :100_000]))
    large = run_study(halves(a))
    check(large.result, a)
    with sdgmm.LocalCluster(3) as cluster:
        (alone,) = best_of(2, partial(sdgmm.cov, a, cluster=cluster))
    detail = f"{large.seconds:.1f} s against {alone:.1f} s"
    show("1,000,000 × 100, over one owner's sdgmm.cov", large.seconds / alone, detail, at_most=4)
    peaks = large.peak_heaps["analyst"], small.peak_heaps["analyst"]
    detail = f"{peaks[0] / 1e6:.0f} MB against {peaks[1] / 1e6:.0f} MB"
    show("  a worker's peak heap, over that at 100,000 rows", peaks[0] / peaks[1], detail, at_most=1.1)


def _many_variables() -> None:
    a = normal(1000, 6000)
    table = pd.DataFrame(a.T).add_prefix("v")
    for version, collusion in ((1, 1), (2, 1), (2, 3)):
        workers = 2 * collusion + 1
        rules = {"format": version, "split": "observations", "collusion": collusion}
        found = run_study([table[:3000], table[3000:]], workers - 3, workers, **rules)
        check(found.result if version == 1 else found.result.summary, a)
        what = f"1,000 variables, format {version}, {workers} workers: peak GB"
        detail = ", ".join(f"{name} {found.peak_heaps[name] / 1e6:.0f} MB" for name in ("owner0", "owner1", "analyst"))
        show(what, max(found.peak_heaps.values()) / 1e9, f"{detail}; {found.seconds:.0f} s", at_most=1.5)


def run() -> None:
    _many_rows()
    _many_variables()
