"""CPU time at 4096 × 32,768 on 9 workers, as a multiple of NumPy's"""

from functools import partial

import numpy as np

import sdgmm
from benchmarks.bare_grpc import sender_cpu
from benchmarks.kernel import multiply, wire_bytes
from benchmarks.measuring import Cost, job_cpu, normal, numpy_cpu, seconds, show
from sdgmm.common.algebra.prime_field import PrimeField
from sdgmm.common.arrays import ceil_div
from sdgmm.worker.kernels.choice import choose_kernel

SHAPE = 4096, 32_768


def _against_the_bare_parts(cost: Cost) -> None:
    report, field = cost.report, PrimeField(251)
    shape = SHAPE[0], ceil_div(SHAPE[1], report.partitions)
    data = wire_bytes(field, np.random.default_rng(0).integers(0, 251, shape, np.uint8))
    times = [seconds(partial(multiply, choose_kernel(), field, shape, data)) for _ in range(7)]
    kernel = float(np.median(times)) * len(report.responders) * len(report.moduli)
    show("  the workers, over the bare kernel", cost.workers / kernel, f"against {kernel:.1f} s", at_most=1.1)
    bare = sender_cpu(report.upload_bytes, report.download_bytes, len(report.responders))
    show("  the master, over bare gRPC", cost.master / bare, f"against {bare:.2f} s", at_most=4)
    show("  upload, in ts for each prime", report.upload_bytes / np.prod(SHAPE) / len(report.moduli), "", at_most=1.15)


def run() -> None:
    genotypes = np.random.default_rng(0).integers(0, 3, SHAPE, np.int8)
    with sdgmm.LocalCluster(9) as cluster:
        for dtype, targets in (("float32", (0.5, 6)), ("float64", (None, None)), ("int8", (None, 2))):
            a = genotypes if dtype == "int8" else normal(*SHAPE, dtype)
            local, expected = numpy_cpu(a.astype(np.float64) if dtype == "int8" else a)
            cost = job_cpu(a, expected, cluster, cluster.pids)
            report, total = cost.report, cost.master + cost.workers
            print(f"  {dtype}: p = {report.partitions}, {len(report.moduli)} primes; NumPy takes {local:.1f} s")
            show("  the master", cost.master / local, f"{cost.master:.1f} s", at_most=targets[0])
            show("  the master and all workers", total / local, f"{total:.1f} s", at_most=targets[1])
            if dtype == "float32":
                _against_the_bare_parts(cost)
