"""Whether to use the C extensions, and what to say when a large job goes without. SDGMM_KERNEL=numpy turns them off."""

import os
from collections.abc import Sequence
from importlib import import_module
from importlib.util import find_spec

# A job is worth a warning if it would take about this long with the C extensions.
NOTICEABLE_SECONDS = 0.25
ENCODER = "sdgmm.common.algebra._bytes"
KERNELS = "sdgmm.worker.kernels._rank_k"
_INSTALL = "install sdgmm from a wheel, or again with a C compiler present"


def available(module: str) -> bool:
    if os.environ.get("SDGMM_KERNEL") == "numpy":
        return False
    try:
        import_module(module)
    except ImportError:
        return False
    return True


BYTES = available(ENCODER)


def remedy(module: str) -> str:
    """Say why this process does not use one of the C extensions, and what to do about it."""
    if os.environ.get("SDGMM_KERNEL") == "numpy":
        return "SDGMM_KERNEL=numpy turns it off, so unset that"
    if find_spec(module) is None:
        return f"it was not built, so {_INSTALL}"
    return "it does not run on this processor, so use one with AVX2 if you can"


def slow_path_warning(master: bool, workers: Sequence[str]) -> str | None:
    """Return the warning for a large job in which the master, or the workers at these addresses, use NumPy."""
    causes = [f"On the master, {remedy(ENCODER)}"] if master else []
    if workers:
        listed = ", ".join(workers[:3]) + (f" and {len(workers) - 3} more" if len(workers) > 3 else "")
        causes.append(f"On the workers at {listed}, {_INSTALL}, and leave SDGMM_KERNEL unset")
    return ". ".join(["this job is several times slower without sdgmm's C extension", *causes]) if causes else None
