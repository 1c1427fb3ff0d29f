"""the worker's product for one prime, from wire bytes to wire bytes, in times as fast as float64 NumPy"""

from functools import partial

import numpy as np

from benchmarks.measuring import best_of, normal, show
from sdgmm.common.algebra.prime_field import PrimeField
from sdgmm.common.arrays import Array
from sdgmm.common.layout import Layout
from sdgmm.worker.answer import Answer
from sdgmm.worker.kernels.steps import available_kernels

_SLAB = 1024


def wire_bytes(field: PrimeField, share: Array) -> list[memoryview]:
    return [memoryview(field.pack(share[:, at : at + _SLAB])) for at in range(0, share.shape[1], _SLAB)]


def multiply(kernel: str, field: PrimeField, rows: int, slabs: list[memoryview]) -> bytes:
    """All that a worker does between receiving a share and sending the answer, on one thread."""
    answer = Answer(Layout((field,), rows, None, _SLAB * len(slabs), _SLAB), kernel)
    for slab in slabs:
        for steps in answer.absorb(slab, _SLAB):
            for step in steps:
                step()
    return b"".join(answer.pieces())


def run() -> None:
    field, kernels = PrimeField(251), available_kernels()
    for rows, columns, target in ((2048, 8192, 4), (4096, 4096, 6)):
        a = normal(rows, columns)
        slabs = wire_bytes(field, np.random.default_rng(0).integers(0, 251, a.shape, np.uint8))
        works = [partial(multiply, kernel, field, rows, slabs) for kernel in kernels]
        reference, *times = best_of(4, partial(np.matmul, a, a.T), *works)
        for kernel, time in zip(kernels, times, strict=True):
            detail = f"{time:.2f} s against {reference:.2f} s"
            show(f"{kernel}, {rows} × {columns}", reference / time, detail, target if kernel == kernels[0] else None)
