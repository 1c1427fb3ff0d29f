"""Convert options, matrices and reports to and from the messages of master.proto."""

from collections.abc import Iterator
from dataclasses import asdict, fields
from typing import Any

import numpy as np

from sdgmm.common.arrays import Array, Bytes, as_bytes, integers_from_bytes, integers_to_bytes
from sdgmm.common.errors import InputError, ProtocolError
from sdgmm.common.stubs import master_pb2 as pb
from sdgmm.master.generator import Generator
from sdgmm.master.matrix import Matrix
from sdgmm.master.options import Options
from sdgmm.master.report import Report

_DECIMAL = ("modulus", "polynomial", "bound")
_KINDS = {"f": pb.Matrix.FLOAT, "i": pb.Matrix.SIGNED, "u": pb.Matrix.UNSIGNED, "c": pb.Matrix.COMPLEX}
_WIDTHS = {"f": (4, 8), "i": (1, 2, 4, 8), "u": (1, 2, 4, 8), "c": (8, 16)}
_MAX_ENTRY_BYTES = 256


def to_job(sides: tuple[Matrix, ...], options: Options) -> pb.Job:
    if options.random_bytes:
        raise InputError("a remote master draws its own noise, so random_bytes cannot be used with it")
    given: dict[str, Any] = {name: value for name, value in vars(options).items() if value is not None}
    given |= {name: str(given[name]) for name in _DECIMAL if name in given}
    if options.generator:
        given["generator"] = [" ".join(map(str, row)) for row in options.generator.rows]
    given |= zip(("left", "right"), map(describe, sides), strict=False)
    return pb.Job(**given)


def from_job(job: pb.Job) -> tuple[list[pb.Matrix], Options]:
    given = {field.name: value for field, value in job.ListFields()}
    sides = [given.pop("left", job.left), *([given.pop("right")] if "right" in given else [])]
    kinds = {dtype_of(side) if dtype_of(side).kind in "fc" else None for side in sides}
    if len(kinds) > 1 or sides[0].columns != sides[-1].columns:
        raise ProtocolError("left and right must have equally many columns, and the same type unless both are integers")
    try:
        given |= {name: int(given[name]) for name in _DECIMAL if name in given}
        rows = tuple(tuple(map(int, row.split())) for row in job.generator)
    except ValueError:
        raise ProtocolError("modulus, polynomial, bound and generator must be decimal integers") from None
    if rows:
        given["generator"] = Generator(rows, job.partitions, given.get("modulus", 0), given.get("polynomial"))
    return sides, Options(**given)


def describe(matrix: Matrix) -> pb.Matrix:
    """Return the message that announces a matrix. Its entries follow column by column, as a `Matrix` is read."""
    kind = matrix.dtype.kind.replace("b", "u")
    width = matrix.dtype.itemsize
    if matrix.dtype == object:
        largest = max(int(np.abs(block).max()) for _, block in matrix.blocks())
        kind = "i"
        width = max(9, largest.bit_length() // 8 + 1)
    return pb.Matrix(rows=matrix.rows, columns=matrix.columns, kind=_KINDS[kind], entry_bytes=width, column_major=True)


def dtype_of(message: pb.Matrix) -> np.dtype[Any]:
    kind = next((letter for letter, value in _KINDS.items() if value == message.kind), "")
    if not (message.rows and message.columns):
        raise ProtocolError("a matrix needs at least one row and one column")
    if message.entry_bytes in _WIDTHS.get(kind, ()):
        return np.dtype(f"<{kind}{message.entry_bytes}")
    if kind == "i" and 0 < message.entry_bytes <= _MAX_ENTRY_BYTES:
        return np.dtype(object)
    raise ProtocolError("a matrix has an unknown kind, or a width that its kind does not allow")


def size_of(message: pb.Matrix) -> int:
    return message.rows * message.columns * message.entry_bytes


def entries(matrix: Matrix, message: pb.Matrix) -> Iterator[Bytes]:
    """Yield the bytes of `matrix`, as `describe` announced them."""
    for _, block in matrix.blocks():
        if matrix.dtype == object:
            yield integers_to_bytes(block.T, message.entry_bytes, signed=True)
        else:
            yield as_bytes(block.T.astype(dtype_of(message), copy=False))


def view(data: Array, message: pb.Matrix) -> Matrix:
    """Return the matrix that a vector of bytes holds, without copying it."""
    dtype = dtype_of(message)
    width = message.entry_bytes
    raw = data.view(f"V{width}" if dtype == object else dtype)
    grid = raw.reshape((message.rows, message.columns), order="F" if message.column_major else "C")
    if dtype != object:
        return Matrix.of(grid)

    def read(start: int, stop: int) -> Array:
        return integers_from_bytes(grid[:, start:stop].tobytes(), width, signed=True).reshape(message.rows, -1)

    return Matrix(message.rows, message.columns, dtype, read)


def to_report(report: Report) -> pb.Report:
    values = asdict(report)
    values["moduli"] = map(str, report.moduli)
    return pb.Report(**values)


def from_report(message: pb.Report) -> Report:
    values = {field.name: getattr(message, field.name) for field in fields(Report)}
    values |= {name: tuple(values[name]) for name in ("responders", "missing", "rejected")}
    values |= {name: dict(values[name]) for name in ("upload_by_worker", "download_by_worker")}
    values["moduli"] = tuple(map(int, message.moduli))
    values["passes"] = message.passes or 1  # version 0.1.0 does not say
    return Report(**values)
