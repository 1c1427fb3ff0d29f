"""The memory and the cores that this process may use, and sizes as text."""

import os
from functools import cache
from math import ceil

from sdgmm.common import cgroups


@cache
def memory_limit() -> int:
    """Return the machine's memory in bytes, or the process's limit if that is lower."""
    return min([os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"), *cgroups.memory_limits()])


def core_count() -> int:
    """Return how many cores the process may run on, or its quota of CPU time if that is lower."""
    allowed = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    return min([allowed, *map(ceil, cgroups.core_quotas())])


def format_bytes(count: float) -> str:
    for unit in ("B", "kB", "MB", "GB"):
        if count < 999.5:
            return f"{count:.3g} {unit}"
        count /= 1000
    return f"{count:,.1f} TB"
