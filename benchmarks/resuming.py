"""what a killed job sends again, and what being resumable costs"""

import subprocess
import sys
import tempfile
from contextlib import ExitStack
from pathlib import Path

import numpy as np

import sdgmm
from benchmarks.measuring import SDGMM, best_of, normal, show, worker_services
from sdgmm.common.arrays import Array
from tests.support.relay import Relay

SHAPE = (2048, 20_000)


def _after_a_kill(what: str, a: Array, addresses: list[str], folder: Path) -> None:
    """Kill the command when 80% of its upload has passed a relay, and run it again."""
    np.save(folder / "a.npy", a)
    expected, whole = sdgmm.gram(a, cluster=sdgmm.Cluster(addresses), return_report=True)
    command = [*SDGMM, "gram", "a.npy", "--resume", "passes", "-o", "g.npy", "--workers"]
    with ExitStack() as stack:
        # The first worker always gets a share, and not a key.
        trigger = 0.8 * whole.upload_by_worker[addresses[0]], lambda: job.kill()
        relay = stack.enter_context(Relay(addresses[0], trigger=trigger))
        workers = ",".join([relay.address, *addresses[1:]])
        job = stack.enter_context(subprocess.Popen([*command, workers], cwd=folder, stderr=subprocess.DEVNULL))
        if job.wait() >= 0:
            sys.exit("the job ended before it was killed")
    cluster = sdgmm.Cluster(addresses)
    result, again = sdgmm.gram(a, cluster=cluster, resume=folder / "passes", return_report=True)
    if not np.array_equal(result, expected):
        sys.exit("the resumed job's result is wrong")
    detail = f"{len(addresses)} workers, {again.passes} passes again"
    show(f"upload after a kill at 80%, {what}", again.upload_bytes / whole.upload_bytes, detail, at_most=0.45)


def run() -> None:
    floats = normal(*SHAPE, "float32")
    with worker_services(9) as (addresses, _), tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        for count in (3, 9):
            _after_a_kill("floats", floats, addresses[:count], folder)
        _after_a_kill("signs", np.sign(floats).astype(np.int8), addresses[:3], folder)
        cluster = sdgmm.Cluster(addresses[:3])
        plain, resumable = best_of(
            3,
            lambda: sdgmm.gram(floats, cluster=cluster),
            lambda: sdgmm.gram(floats, cluster=cluster, resume=folder / "passes"),
        )
    show("time with resume, over that without", resumable / plain, f"{resumable:.1f} s against {plain:.1f} s")
