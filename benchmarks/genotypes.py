"""CPU time of `sdgmm grm` on 8,000 people × 40,000 variants and 9 workers, as a multiple of one-thread PLINK 2's"""

import os
import re
import resource
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np

from benchmarks.measuring import ROUNDS, SDGMM, cpu_of, show_median, worker_services

PEOPLE = 8000
VARIANTS = 40_000


def _cpu(folder: str, *command: str) -> float:
    before = sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])
    subprocess.run(command, cwd=folder, check=True, capture_output=True, env=os.environ | {"OPENBLAS_NUM_THREADS": "1"})
    return sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2]) - before


def _plink_kernel() -> str | None:
    """Return the kernel that PLINK's OpenBLAS chooses, or None if it has no OpenBLAS."""
    environment = os.environ | {"OPENBLAS_VERBOSE": "2"}
    said = subprocess.run(["plink2", "--version"], capture_output=True, text=True, env=environment).stderr
    found = re.search(r"Core: (\S+)", said)
    return found[1] if found else None


def run() -> None:
    if not shutil.which("plink2"):
        print("  plink2 is not installed")
        return
    if not (kernel := _plink_kernel()):
        print("  plink2 must be linked with OpenBLAS for this to be fair; on Debian, install libopenblas0-pthread")
        return
    print(f"  PLINK on one thread of openblas {kernel}", flush=True)
    rounds = []
    with tempfile.TemporaryDirectory() as folder, worker_services(9) as (addresses, pids):
        _cpu(
            folder, "plink2", "--dummy", str(PEOPLE), str(VARIANTS), "0.002", "--seed", "1", "--make-bed", "--out", "d"
        )
        for _ in range(ROUNDS):
            theirs = _cpu(folder, "plink2", "--bfile", "d", "--make-grm-bin", "--threads", "1", "--out", "theirs")
            before = sum(map(cpu_of, pids))
            owner = _cpu(folder, *SDGMM, "grm", "d", "--out", "ours", "--workers", ",".join(addresses))
            rounds.append((theirs, owner, sum(map(cpu_of, pids)) - before))
            ours, expected = (np.fromfile(Path(folder) / f"{name}.grm.bin", "<f4") for name in ("ours", "theirs"))
            if (error := np.abs(ours - expected).max()) > 2e-6:
                sys.exit("the job's result is wrong")
            for path in Path(folder).glob("ours.*"):
                path.unlink()
    plink, owners, workers = np.array(rounds).T
    print(f"  the results differ by at most {error:.0e}")
    show_median("the owner", owners, plink, at_most=0.2)
    show_median("the owner and all workers", owners + workers, plink, at_most=3)
