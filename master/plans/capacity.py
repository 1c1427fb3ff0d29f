"""Refuse, before allocating anything, a job that this machine cannot hold."""

from sdgmm.common.errors import InputError
from sdgmm.common.memory import format_bytes, memory_limit

# The result in doubles, its packed form, and its copy in single precision.
_BYTES_PER_ENTRY = 16


def check_result(rows: int, right_rows: int, columns: int, answer_bytes: int = 0) -> None:
    needed = rows * right_rows * _BYTES_PER_ENTRY + answer_bytes
    if needed > (limit := memory_limit()):
        raise InputError(
            f"a {rows:,} × {right_rows:,} result needs about {format_bytes(needed)} of memory, but the "
            f"master's machine has {format_bytes(limit)}{orientation_hint(rows, columns)}"
        )


def orientation_hint(rows: int, columns: int) -> str:
    if rows <= columns:
        return ""
    return (
        f"; the matrix has {rows:,} rows (variables) and only {columns:,} columns (observations), so it may be the "
        "wrong way round: pass its transpose (a.T, rowvar=False or --variables)"
    )
