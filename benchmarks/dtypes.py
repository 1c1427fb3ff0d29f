"""CPU time for float64 and int8 at 4096 × 32,768 on 9 workers, as a multiple of float64 NumPy's"""

import numpy as np

import sdgmm
from benchmarks.measuring import job_cpu, normal, numpy_cpu, show
from benchmarks.outsourcing import SHAPE


def run() -> None:
    with sdgmm.LocalCluster(9) as cluster:
        for dtype, target in (("float64", None), ("int8", 2)):
            a = np.random.default_rng(0).integers(0, 3, SHAPE, np.int8) if dtype == "int8" else normal(*SHAPE)
            local, expected = numpy_cpu(a.astype(np.float64, copy=False))
            cost = job_cpu(a, expected, cluster, cluster.pids)
            total = cost.master + cost.workers
            primes = len(cost.report.moduli)
            print(f"  {dtype}: p = {cost.report.partitions}, {primes} primes; NumPy takes {local:.1f} s")
            show("  the master", cost.master / local, f"{cost.master:.1f} s")
            show("  the master and all workers", total / local, f"{total:.1f} s", at_most=target)
