"""small things, by the median"""

import subprocess
import tempfile
import warnings
from functools import partial
from pathlib import Path
from statistics import median

import numpy as np

import sdgmm
from benchmarks.measuring import SDGMM, normal, seconds, show
from sdgmm.sklearn import PCA, LinearRegression


def run() -> None:
    a = normal(10, 1000)
    with sdgmm.LocalCluster(3) as three, sdgmm.LocalCluster(9) as nine:
        times = [[seconds(partial(sdgmm.gram, a, cluster=cluster)) for cluster in (three, nine)] for _ in range(100)]
    few, many = np.median(times, axis=0)
    show("10 × 1000 on 3 warm workers, in ms", 1000 * few, "100 jobs", at_most=30)
    show("  on 9, as a multiple of that", many / few, f"{1000 * many:.0f} ms", at_most=1.2)
    with tempfile.TemporaryDirectory() as folder:
        np.savetxt(path := Path(folder) / "small.csv", a.T[:200], "%.4f", ",")
        times = [
            seconds(lambda: subprocess.run([*SDGMM, "gram", path], check=True, capture_output=True)) for _ in range(7)
        ]
    show("sdgmm gram on a small CSV from a cold start, in s", median(times), "7 runs", at_most=2)
    times = [seconds(partial(sdgmm.plan, (500 + k, 10**6), 100)) for k in range(5)]
    show("a plan for 100 workers, in s", max(times), "the slowest of 5", at_most=1)
    x = normal(3000, 1001)
    with sdgmm.LocalCluster(3) as cluster:
        time = seconds(lambda: sdgmm.lstsq(x[:, 1:], x[:, 0], True, cluster=cluster))
    show("lstsq with 1000 predictors and 3000 rows, in s", time, "once")
    with warnings.catch_warnings(action="ignore"):
        wide = {"PCA of 30 × 50,000": (PCA(), 30, 50_000), "a fit of 60 × 1,000": (LinearRegression(), 60, 1000)}
        sdgmm.gram(a)
        for name, (estimator, *shape) in wide.items():
            x = normal(shape[0], shape[1])
            show(f"{name}, in s", seconds(partial(estimator.fit, x, x[:, 0])), "once", at_most=2)
