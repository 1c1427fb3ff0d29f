"""wall time, in times as fast as general secure computation (after `make bench-peers`)"""

import socket
import subprocess
import tempfile
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from statistics import median

import numpy as np

import sdgmm
from benchmarks import models
from benchmarks.measuring import best_of, normal, show
from benchmarks.parties import halves, run_study
from benchmarks.studies import check
from sdgmm.common.arrays import Array

_SECONDS = 1800
# This is a guarantee, so the errors that it gives are well below those of SPU's fixed point.
_RTOL = 1e-6


def _free_port() -> int:
    with socket.create_server(("127.0.0.1", 0)) as server:
        return int(server.getsockname()[1])


def _peer(script: str, a: Array, parties: list[list[str]]) -> tuple[float, Array] | None:
    """Return the time that the peer reports for its computation alone, and its result."""
    python = Path("build") / script.partition("_")[0] / "bin" / "python"
    if not python.exists():
        print(f"  {script} is not installed")
        return None
    with tempfile.TemporaryDirectory() as folder, ExitStack() as stack:
        np.save(Path(folder) / "a.npy", a)
        command = [python, Path(__file__).with_name(f"peer_{script}.py"), folder]
        processes = []
        for flags in parties:
            processes.append(stack.enter_context(subprocess.Popen([*command, *flags], stdout=subprocess.DEVNULL)))
            stack.callback(processes[-1].kill)
        processes[0].wait(_SECONDS)
        with np.load(Path(folder) / "result.npz") as found:
            return float(found["seconds"]), found["result"]


def _against(name: str, a: Array, parties: list[list[str]], study_target: int, owner_target: int) -> None:
    if not (found := _peer(name, a, parties)):
        return
    expected = a.astype(float) @ a.T.astype(float)
    error = np.abs(found[1] - expected).max() / expected.max()
    print(f"  {name}, {len(a)} × {a.shape[1]} {a.dtype}: {found[0]:.1f} s, with an error of {error:.0e}")
    for rules, label, target in (({"rtol": _RTOL}, f"rtol = {_RTOL:g}", study_target), ({}, "all digits", None)):
        studies = [run_study(halves(a), format=2, **rules) for _ in range(5)]
        check(studies[0].result.summary, a, 2 * rules.get("rtol", 1e-12))
        time = median(study.seconds for study in studies)
        show(f"  a study of two owners, {label}", found[0] / time, f"median of five, {time:.2f} s", target)
    with sdgmm.LocalCluster(3) as cluster:
        (time,) = best_of(3, partial(sdgmm.gram, a, cluster=cluster))
    show("  one owner on 3 workers, an easier problem", found[0] / time, f"{time:.2f} s", owner_target)


def _logistic() -> None:
    table = models.people(10_000)
    if found := _peer("spu_logistic", table.to_numpy("float32").T, [[]]):
        reference = models.reference_fit(table)
        ours = models.by_variables(table)
        distances = models.distance(found[1], reference), models.distance(ours.result.models["m"].coef, reference)
        print(f"  spu, logistic by 100 gradient steps: {found[0]:.1f} s, {distances[0]:.0e} standard errors off")
        show(
            "  a study's fit", found[0] / ours.seconds, f"{ours.seconds:.1f} s, {distances[1]:.0e} standard errors off"
        )


def run() -> None:
    addresses = [flag for _ in range(3) for flag in ("-P", f"127.0.0.1:{_free_port()}")]
    _against("mpyc", normal(128, 8192), [[*addresses, "-I", str(index), "--no-log"] for index in range(3)], 150, 300)
    _against("spu", normal(1024, 16_384, "float32"), [[]], 12, 20)
    _logistic()
