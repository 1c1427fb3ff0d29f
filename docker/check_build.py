"""Fail unless both C extensions were built. They are not loaded: this processor need not be one that can run them."""

import sys
from importlib.util import find_spec

if __name__ == "__main__":
    for module in ("sdgmm.common.algebra._bytes", "sdgmm.worker.kernels._rank_k"):
        if find_spec(module) is None:
            sys.exit(f"{module} did not compile")
