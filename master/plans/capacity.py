"""Refuse, before allocating anything, a job that this machine cannot hold."""

from typing import Any

import numpy as np

from sdgmm.common import disk
from sdgmm.common.errors import InputError
from sdgmm.common.memory import format_bytes, memory_limit
from sdgmm.master.destination import Destination, Shape
from sdgmm.master.report import Plan


def check_result(
    shape: Shape, dtype: np.dtype[Any], columns: int, destination: Destination, plan: Plan | None = None
) -> None:
    memory, room = destination.needs(shape, dtype)
    subject = f"a {shape[0]:,} × {shape[1]:,} result"
    hint = orientation_hint(shape[0], columns)
    if (needed := memory + (plan.master_memory if plan else 0)) > (limit := memory_limit()):
        advice = "; give out= the name of a .npy file" if memory else ""
        raise InputError(
            f"{subject} needs about {format_bytes(needed)} of memory, but the master's machine has "
            f"{format_bytes(limit)}{advice}{hint}"
        )
    if (needed := room + (plan.master_disk if plan else 0)) and needed > (free := disk.free_space()):
        raise InputError(
            f"{subject} needs {format_bytes(needed)} of temporary disk space, but the master's TMPDIR has "
            f"{format_bytes(free)} free{hint}"
        )


def orientation_hint(rows: int, columns: int) -> str:
    """Return advice to add to an error if the matrix has more rows than columns, and otherwise nothing."""
    if rows <= columns:
        return ""
    return (
        f"; the matrix has {rows:,} rows (variables) and only {columns:,} columns (observations), so it may be the "
        "wrong way round: pass its transpose (a.T, rowvar=False or --variables)"
    )
