"""Whether to use the C extensions. SDGMM_KERNEL=numpy turns them off."""

import os
from importlib import import_module


def available(module: str) -> bool:
    if os.environ.get("SDGMM_KERNEL") == "numpy":
        return False
    try:
        import_module(module)
    except ImportError:
        return False
    return True


BYTES = available("sdgmm.common.algebra._bytes")
