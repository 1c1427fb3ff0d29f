"""Which kernel this processor gets."""

import logging
import os
from functools import cache

import numpy as np

from sdgmm.common import native
from sdgmm.common.errors import InputError

_COMPILED = native.available("sdgmm.worker.kernels._rank_k")
if _COMPILED:
    from sdgmm.worker.kernels import _rank_k

log = logging.getLogger("sdgmm")


def available_kernels() -> tuple[str, ...]:
    """Return the kernels that this machine can run, fastest first."""
    return (*(_rank_k.kernels() if _COMPILED else ()), "numpy")


@cache
def is_right(kernel: str) -> bool:
    """Try a kernel on a small case with ragged edges and extreme residues, since it may be new to this processor."""
    if kernel == "numpy":
        return True
    q = 251
    rows = 71
    columns = 83
    share = (np.arange(rows * columns).reshape(rows, columns) ** 2 // 7 % q).astype(np.uint8)
    share[:3] = [[q - 1], [q // 2], [q // 2 + 1]]
    sums = np.ones((rows, rows), np.uint8)
    _rank_k.update(kernel, share, share, sums, q, 0, rows)
    return np.array_equal(sums, (share.astype(np.int64) @ share.T.astype(np.int64) + 1) % q)


def choose_kernel() -> str:
    """Return the fastest kernel that passes its test. If SDGMM_KERNEL names one, the faster ones are left out."""
    kernels = available_kernels()
    first = os.environ.get("SDGMM_KERNEL") or kernels[0]
    if first not in kernels:
        raise InputError(f"SDGMM_KERNEL is {first!r}, but this machine can run only {', '.join(kernels)}")
    for kernel in kernels[kernels.index(first) :]:
        if is_right(kernel):
            break
        log.warning("warning: the kernel %s gave a wrong product in its self-test, so the next one is used", kernel)
    return kernel
