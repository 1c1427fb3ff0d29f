"""CPU time for float32 at 4096 × 32,768 on 9 workers, as a multiple of NumPy's"""

import time

import numpy as np

import sdgmm
from benchmarks.bare_grpc import sender_cpu
from benchmarks.kernel import multiply, wire_bytes
from benchmarks.measuring import ROUNDS, job_cpu, normal, numpy_cpu, show, show_median
from sdgmm.common.algebra.prime_field import PrimeField
from sdgmm.common.arrays import ceil_div
from sdgmm.worker.kernels.choice import choose_kernel

SHAPE = 4096, 32_768


def _bare_kernel_cpu(report: sdgmm.Report) -> float:
    """Return the CPU time of all the job's products, scaled up from a few that run with no other work beside them."""
    field = PrimeField(251)
    shape = SHAPE[0], ceil_div(SHAPE[1], report.partitions)
    data = wire_bytes(field, np.random.default_rng(0).integers(0, 251, shape, np.uint8))
    times = []
    for _ in range(5):
        started = time.process_time()
        multiply(choose_kernel(), field, shape, data)
        times.append(time.process_time() - started)
    return float(np.median(times)) * len(report.responders) * len(report.moduli)


def run() -> None:
    a = normal(*SHAPE, np.float32)
    rounds = []
    with sdgmm.LocalCluster(9) as cluster:
        for _ in range(ROUNDS):
            local, expected = numpy_cpu(a)
            cost = job_cpu(a, expected, cluster, cluster.pids)
            report = cost.report
            sender = sender_cpu(report.upload_bytes, report.download_bytes, len(report.responders))
            rounds.append((local, cost.master, cost.workers, _bare_kernel_cpu(report), sender))
    numpy, master, workers, kernel, grpc = np.array(rounds).T
    print(f"  p = {report.partitions}, {len(report.moduli)} primes")
    show_median("the master", master, numpy, at_most=0.45)
    show_median("the master and all workers", master + workers, numpy, at_most=4 if "vnni" in choose_kernel() else 5.2)
    show_median("the workers, over the bare kernel", workers, kernel, at_most=1.1)
    show_median("the master, over bare gRPC", master, grpc, at_most=4)
    show("upload, in ts for each prime", report.upload_bytes / np.prod(SHAPE) / len(report.moduli), "", at_most=1.15)
