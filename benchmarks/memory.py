"""`sdgmm gram` on a float64 file of 512 × 2,000,000 and 9 workers, as a multiple of 512 × 200,000"""

import sys
import tempfile
from pathlib import Path

import numpy as np

from benchmarks.measuring import SDGMM, normal, peak_heaps, show, worker_services

ROWS = 512


def _measure(columns: int) -> tuple[float, float, float]:
    """Return the peak heap of the master and of the largest worker in MB, and the time."""
    with tempfile.TemporaryDirectory() as folder, worker_services(9) as (addresses, pids):
        a = np.lib.format.open_memmap(Path(folder) / "a.npy", "w+", np.float64, (ROWS, columns))
        row = normal(1, columns)[0]
        for at in range(ROWS):
            a[at] = np.roll(row, at)
        a.flush()
        command = [*SDGMM, "gram", "a.npy", "-o", "g.npy", "--workers", ",".join(addresses)]
        peaks, taken = peak_heaps(command, folder, pids)
        if not np.allclose(np.load(Path(folder) / "g.npy")[-1], a @ a[-1], rtol=0, atol=1e-11 * columns):
            sys.exit("the job's result is wrong")
    return peaks[0], peaks[1], taken


def run() -> None:
    names = (("the master's peak heap", "MB", 1.1), ("a worker's peak heap", "MB", 1.1), ("wall time", "s", 11))
    small, middle, large = _measure(200_000), _measure(600_000), _measure(2_000_000)
    for (name, unit, target), before, after in zip(names, small, large, strict=True):
        show(name, after / before, f"{after:.0f} {unit} against {before:.0f} {unit}", at_most=target)
    # The smallest job's passes take two primes each, and the others' take all.
    for (name, unit, _), before, after in zip(names[:2], middle, large, strict=False):
        show(f"{name}, over 600,000 columns'", after / before, f"{before:.0f} {unit} there")
