"""wall time, in times as fast as general secure computation (after `make bench-peers`)"""

import socket
import subprocess
import tempfile
from contextlib import ExitStack
from functools import partial
from pathlib import Path

import numpy as np

import sdgmm
from benchmarks.measuring import best_of, normal, show
from benchmarks.parties import halves, run_study
from sdgmm.common.arrays import Array

_SECONDS = 1800


def _free_port() -> int:
    with socket.create_server(("127.0.0.1", 0)) as server:
        return int(server.getsockname()[1])


def _peer(name: str, a: Array, parties: list[list[str]]) -> tuple[float, float] | None:
    """The time that the peer reports for its product alone, and its largest error relative to the diagonal."""
    python = Path("build") / name / "bin" / "python"
    if not python.exists():
        print(f"  {name} is not installed")
        return None
    with tempfile.TemporaryDirectory() as folder, ExitStack() as stack:
        np.save(Path(folder) / "a.npy", a)
        command, processes = [python, Path(__file__).with_name(f"peer_{name}.py"), folder], []
        for flags in parties:
            processes.append(stack.enter_context(subprocess.Popen([*command, *flags], stdout=subprocess.DEVNULL)))
            stack.callback(processes[-1].kill)
        processes[0].wait(_SECONDS)
        with np.load(Path(folder) / "result.npz") as found:
            expected = a.astype(float) @ a.T.astype(float)
            return float(found["seconds"]), float(np.abs(found["gram"] - expected).max() / expected.max())


def _against(name: str, a: Array, parties: list[list[str]], study_target: int, owner_target: int) -> None:
    if found := _peer(name, a, parties):
        print(f"  {name}, {len(a)} × {a.shape[1]} {a.dtype}: {found[0]:.1f} s, with an error of {found[1]:.0e}")
        study = min((run_study(halves(a)) for _ in range(3)), key=lambda outcome: outcome.seconds)
        if not np.allclose(study.summary.cov(), np.cov(a), rtol=0, atol=1e-12):
            raise SystemExit("the study's result is wrong")
        show("  a study of two owners", found[0] / study.seconds, f"{study.seconds:.2f} s", study_target)
        with sdgmm.LocalCluster(3) as cluster:
            (time,) = best_of(3, partial(sdgmm.gram, a, cluster=cluster))
        show("  one owner on 3 workers, an easier problem", found[0] / time, f"{time:.2f} s", owner_target)


def run() -> None:
    addresses = [flag for _ in range(3) for flag in ("-P", f"127.0.0.1:{_free_port()}")]
    _against("mpyc", normal(128, 8192), [[*addresses, "-I", str(index), "--no-log"] for index in range(3)], 100, 300)
    _against("spu", normal(1024, 16_384, "float32"), [[]], 10, 20)
