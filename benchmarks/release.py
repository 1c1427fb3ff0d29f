"""a worker's product at 4096 × 8192 modulo 251 on one thread, in times as fast as that of commit 7f03f3e"""

import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import psutil

from benchmarks.measuring import ROUNDS, show_median
from tests.compat import release

SHAPE = 4096, 8192

# Each side runs the `multiply` of its own benchmark, in a fresh process. It prints its best time and its answer's hash.
_PROGRAM = """
import hashlib, sys, time
sys.path.append({packages!r})  # for psutil, which the release does not install
import numpy as np
from benchmarks import kernel
field = kernel.PrimeField(251)
shape = {shape}
data = kernel.wire_bytes(field, np.random.default_rng(0).integers(0, 251, shape, np.uint8))
times = []
for _ in range(3):
    started = time.process_time()
    answer = kernel.multiply(kernel.available_kernels()[0], field, {size}, data)
    times.append(time.process_time() - started)
print(min(times), hashlib.sha256(answer).hexdigest())
"""


def _measure(python: object, folder: object, size: str) -> tuple[float, str]:
    program = _PROGRAM.format(packages=str(Path(psutil.__file__).parents[1]), shape=SHAPE, size=size)
    seconds, digest = subprocess.check_output([str(python), "-c", program], cwd=str(folder), text=True).split()
    return float(seconds), digest


def run() -> None:
    if not release.in_history():
        print("  this needs the project's git history")
        return
    python = release.python("7f03f3e")
    rounds = []
    with tempfile.TemporaryDirectory() as folder:
        archive = subprocess.check_output(["git", "archive", "7f03f3e", "benchmarks"], cwd=release.ROOT)
        subprocess.run(["tar", "-x", "-C", folder], input=archive, check=True)
        for _ in range(ROUNDS):
            theirs, expected = _measure(python, folder, "shape[0]")
            ours, found = _measure(sys.executable, release.ROOT, "shape")
            if found != expected:
                sys.exit("the two workers' answers differ")
            rounds.append((theirs, ours))
    show_median("the worker", *np.array(rounds).T, at_least=1.25)
