"""what passes cost, and what they save"""

import os
import signal
import warnings
from unittest import mock

import sdgmm
from benchmarks.measuring import cpu_of, job_cpu, normal, numpy_cpu, show, worker_services
from sdgmm.master.plans import passes
from tests.support.relay import Relay


def _against_one_pass() -> None:
    a = normal(8192, 32_768, "float32")
    expected = numpy_cpu(a)[1]
    with sdgmm.LocalCluster(9) as cluster:
        many = job_cpu(a, expected, cluster, cluster.pids)
        with mock.patch.object(passes, "cut", lambda job, lanes: [passes.Part(job.fields, 0, job.demand.columns)]):
            one = job_cpu(a, expected, cluster, cluster.pids)
    ours, theirs = many.master + many.workers, one.master + one.workers
    detail = f"{ours:.0f} s against {theirs:.0f} s; the master {many.master:.1f} s against {one.master:.1f} s"
    show(
        f"CPU at 8192 × 32,768, {many.report.passes} passes over {one.report.passes}",
        ours / theirs,
        detail,
        at_most=1.1,
    )


def _losses_and_machines() -> None:
    a = normal(3072, 14_000, "float32")
    expected = numpy_cpu(a)[1]
    planned = sdgmm.plan(a.shape, 9, dtype=a.dtype).upload_bytes
    with worker_services(9) as (addresses, pids):
        busiest = []
        uploads = []
        for entries in (addresses[:3], ["+".join(addresses[at::3]) for at in range(3)]):
            before = [cpu_of(pid) for pid in pids]
            uploads.append(job_cpu(a, expected, sdgmm.Cluster(entries), pids).report.upload_bytes)
            busiest.append(max(cpu_of(pid) - spent for pid, spent in zip(pids, before, strict=True)))
        detail = f"{busiest[1]:.1f} s against {busiest[0]:.1f} s, for {uploads[1] / uploads[0]:.3f} times the upload"
        show("the busiest machine of 3 × 3, over that of 3 × 1", busiest[1] / busiest[0], detail, at_most=0.5)

        trigger = 0.8 * planned / 8, lambda: os.kill(pids[0], signal.SIGKILL)
        with Relay(addresses[0], trigger=trigger) as relay, warnings.catch_warnings(action="ignore"):
            report = job_cpu(a, expected, sdgmm.Cluster([relay.address, *addresses[1:]]), []).report
        show("upload with a kill at 80%, over that without", report.upload_bytes / planned, "", at_most=1.25)


def run() -> None:
    _losses_and_machines()
    _against_one_pass()
