"""CPU time of `sdgmm grm` on 8,000 people × 40,000 variants and 9 workers, as a multiple of one-thread PLINK 2's"""

import os
import resource
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np

from benchmarks.measuring import SDGMM, cpu_of, show, worker_services


def _cpu(folder: str, *command: str) -> float:
    before = sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])
    subprocess.run(command, cwd=folder, check=True, capture_output=True, env=os.environ | {"OPENBLAS_NUM_THREADS": "1"})
    return sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2]) - before


def run() -> None:
    if not shutil.which("plink2"):
        print("  plink2 is not installed")
        return
    print("  plink2 must be linked with OpenBLAS for this to be fair; on Debian, install libopenblas0-pthread")
    with tempfile.TemporaryDirectory() as folder, worker_services(9) as (addresses, pids):
        _cpu(folder, "plink2", "--dummy", "8000", "40000", "0.002", "--seed", "1", "--make-bed", "--out", "d")
        theirs = _cpu(folder, "plink2", "--bfile", "d", "--make-grm-bin", "--threads", "1", "--out", "theirs")
        before = sum(map(cpu_of, pids))
        owner = _cpu(folder, *SDGMM, "grm", "d", "--out", "ours", "--workers", ",".join(addresses))
        total = owner + sum(map(cpu_of, pids)) - before
        ours, expected = (np.fromfile(Path(folder) / f"{name}.grm.bin", "<f4") for name in ("ours", "theirs"))
        if (error := np.abs(ours - expected).max()) > 2e-6:
            sys.exit("the job's result is wrong")
    show("the owner", owner / theirs, f"{owner:.1f} s against {theirs:.1f} s; they differ by {error:.0e}", at_most=0.2)
    show("the owner and all workers", total / theirs, f"{total:.0f} s", at_most=3.5)
