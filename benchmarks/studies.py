"""two owners and an analyst, as three processes"""

import os
import sys
import time
from functools import partial

import numpy as np
import pandas as pd
from cryptography.hazmat.primitives.asymmetric.x25519 import X25519PrivateKey, X25519PublicKey

import sdgmm
from benchmarks.measuring import best_of, normal, show
from benchmarks.parties import halves, run_study

KEYS = 100_000


def _many_rows() -> None:
    a = normal(100, 1_000_000)
    small, large = run_study(halves(a[:, :100_000])), run_study(halves(a))
    if not np.allclose(large.summary.cov(), np.cov(a), rtol=0, atol=1e-12):
        sys.exit("the study's result is wrong")
    with sdgmm.LocalCluster(3) as cluster:
        (alone,) = best_of(2, partial(sdgmm.cov, a, cluster=cluster))
    detail = f"{large.seconds:.1f} s against {alone:.1f} s"
    show("1,000,000 × 100, over one owner's sdgmm.cov", large.seconds / alone, detail, at_most=4)
    detail = f"{large.peak_heap / 1e6:.0f} MB against {small.peak_heap / 1e6:.0f} MB"
    show("  a worker's peak heap, over that at 100,000 rows", large.peak_heap / small.peak_heap, detail, at_most=1.1)


def _bare_x25519(count: int) -> float:
    scalar, points = X25519PrivateKey.generate(), [os.urandom(32) for _ in range(count)]
    started = time.process_time()
    for point in points:
        scalar.exchange(X25519PublicKey.from_public_bytes(point))
    return time.process_time() - started


def _matching() -> None:
    tables = [table.assign(id=np.arange(KEYS)) for table in halves(normal(2, KEYS))]
    found = run_study([tables[0], pd.DataFrame(tables[1].sample(frac=1, random_state=0))], key="id")
    if not np.allclose(found.summary.cov(), np.cov(normal(2, KEYS)), rtol=0, atol=1e-12):
        sys.exit("the study's result is wrong")
    bare = _bare_x25519(4 * KEYS)  # each of two owners blinds both lists
    detail = f"{found.cpu:.1f} s against {bare:.1f} s; {found.seconds:.1f} s on the clock"
    show("CPU of a study with 100,000 keys, over bare X25519", found.cpu / bare, detail, at_most=1.5)


def run() -> None:
    _many_rows()
    _matching()
