"""matching rows by a key: blinding, and the analyst's comparison at the limit"""

import os
import resource
import sys
import threading
import time
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from statistics import median

import numpy as np
from cryptography.hazmat.primitives.asymmetric.x25519 import X25519PrivateKey, X25519PublicKey

from benchmarks.measuring import normal, seconds, show
from benchmarks.parties import halves, run_study
from benchmarks.studies import check
from sdgmm._study.rounds.blinding import Blinder
from sdgmm._study.rounds.matching import MOST_KEYS, common_positions
from sdgmm.common.memory import core_count

KEYS = 100_000


def _bare_x25519(count: int) -> float:
    scalar = X25519PrivateKey.generate()
    points = [os.urandom(32) for _ in range(count)]
    started = time.process_time()
    for point in points:
        scalar.exchange(X25519PublicKey.from_public_bytes(point))
    return time.process_time() - started


def _a_study() -> None:
    a = normal(2, KEYS)
    first, second = (table.assign(id=np.arange(KEYS)) for table in halves(a))
    ratios = []
    for _ in range(5):
        found = run_study([first, second.sample(frac=1, random_state=0)], key="id")
        check(found.result, a)
        ratios.append(found.cpu / (4 * _bare_x25519(KEYS)))  # each of two owners blinds both lists
    detail = f"median of five; {found.seconds:.1f} s on the clock"
    show("CPU of a study with 100,000 keys, over bare X25519", median(ratios), detail, at_most=1.25)


def _blinding() -> None:
    points = memoryview(os.urandom(32 * 2 * KEYS))
    wall = seconds(lambda: Blinder(b"").points(points, lambda *_: None))
    show(f"blinding on {core_count()} cores, wall time over one core's", wall / (2 * _bare_x25519(KEYS)), "")


def _compare() -> tuple[float, float, int]:
    """Return the time of the comparison, the longest that another thread had to wait, and the peak memory."""
    generator = np.random.default_rng(0)
    first = generator.integers(0, 2**64, (MOST_KEYS, 4), np.uint64)
    second = first[generator.permutation(MOST_KEYS)]
    second[: MOST_KEYS // 10, 0] += 1
    found: list = []
    lists = [each.reshape(-1).view(np.uint8).data for each in (first, second)]
    thread = threading.Thread(target=lambda: found.extend(common_positions(lists)))
    ticks = [time.perf_counter()]
    thread.start()
    while thread.is_alive():
        time.sleep(0.01)
        ticks.append(time.perf_counter())
    if len(found[0]) != MOST_KEYS * 0.9 or not np.array_equal(first[found[0][::99]], second[found[1][::99]]):
        sys.exit("the comparison is wrong")
    return ticks[-1] - ticks[0], float(np.diff(ticks).max()), resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024


def run() -> None:
    with ProcessPoolExecutor(1, get_context("spawn")) as pool:
        wall, pause, peak = pool.submit(_compare).result()
    detail = f"{wall:.1f} s in all, and {peak / 1e9:.2f} GB with the lists"
    show(f"comparing 2 × {MOST_KEYS:,} keys: longest pause, s", pause, detail, at_most=2)
    _blinding()
    _a_study()
