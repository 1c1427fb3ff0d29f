"""python -m benchmarks [NAME ...]"""

import os
import re
import sys
from importlib import import_module
from pathlib import Path

from threadpoolctl import threadpool_info, threadpool_limits

from sdgmm.worker.kernels.choice import choose_kernel

# A benchmark is a module here that has a function `run`. Importing them all to find out would load every library.
NAMES = sorted(
    path.stem for path in Path(__file__).parent.glob("*.py") if re.search(rb"^def run\(\)", path.read_bytes(), re.M)
)
# These make OpenBLAS run a slower kernel than the processor's own, which would flatter every ratio.
_OVERRIDES = ("OPENBLAS_CORETYPE", "OPENBLAS_L2_SIZE")

if any(name in os.environ for name in _OVERRIDES):
    os.execve(sys.executable, sys.orig_argv, {key: value for key, value in os.environ.items() if key not in _OVERRIDES})
if unknown := set(sys.argv[1:]) - set(NAMES):
    sys.exit(f"there is no benchmark {unknown.pop()!r}; choose from {', '.join(NAMES)}")

threadpool_limits(1)
blas = ", ".join(f"{pool['internal_api']} {pool.get('architecture', '')}" for pool in threadpool_info())
print(f"{os.cpu_count()} cores; kernel {choose_kernel()}; NumPy on one thread of {blas}")
for name in sys.argv[1:] or NAMES:
    module = import_module(f"benchmarks.{name}")
    print(f"\n{name}: {(module.__doc__ or '').splitlines()[0]}", flush=True)
    module.run()
