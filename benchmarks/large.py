"""float32 30,000 × 2,048 from a file to a file, on 3 workers with --max-memory 1GB"""

import sys
import tempfile
from pathlib import Path

import numpy as np

from benchmarks.measuring import SDGMM, normal, peak_heaps, show, worker_services


def run() -> None:
    a = normal(30_000, 2048, "float32")
    with tempfile.TemporaryDirectory() as folder, worker_services(3, "--max-memory", "1GB") as (addresses, pids):
        np.save(Path(folder) / "a.npy", a)
        command = [*SDGMM, "gram", "a.npy", "-o", "g.npy", "--workers", ",".join(addresses)]
        peaks, taken = peak_heaps(command, folder, pids)
        result = np.load(Path(folder) / "g.npy", mmap_mode="r")
        if not np.allclose(result[::997], a[::997] @ a.T, rtol=0, atol=1e-5 * a.shape[1]):
            sys.exit("the job's result is wrong")
    show("the master's peak heap, in GB", peaks[0] / 1000, f"the job took {taken:.0f} s", at_most=1)
    show("a worker's peak heap, in GB", peaks[1] / 1000, "", at_most=1)
