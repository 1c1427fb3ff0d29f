"""the worker's product for one prime, from wire bytes to wire bytes, in times as fast"""

from functools import partial

import numpy as np

from benchmarks.measuring import best_of, normal, show
from sdgmm.common.algebra.prime_field import PrimeField
from sdgmm.common.arrays import Array
from sdgmm.common.layout import Layout
from sdgmm.worker.answer import Answer
from sdgmm.worker.kernels.choice import available_kernels
from sdgmm.worker.kernels.tiling import choose_method

_SLAB = 512


def wire_bytes(field: PrimeField, share: Array) -> memoryview:
    return memoryview(b"".join(field.pack(share[:, at : at + _SLAB]) for at in range(0, share.shape[1], _SLAB)))


def multiply(kernel: str, field: PrimeField, shape: tuple[int, int], data: memoryview, spare: int = 1 << 40) -> bytes:
    """Do all that a worker does between receiving a share and sending the answer, on one thread."""
    layout = Layout((field,), shape[0], None, shape[1], _SLAB)
    method = choose_method(layout, kernel, 1, spare)
    answer = Answer(layout, method)
    for start in range(0, layout.columns, method.batch_columns):
        columns = min(method.batch_columns, layout.columns - start)
        for steps in answer.absorb(data[layout.share_bytes(start) :], columns):
            for step in steps:
                step()
    return b"".join(answer.pieces())


def run() -> None:
    field = PrimeField(251)
    kernels = available_kernels()
    for shape, target in (((2048, 8192), None), ((4096, 4096), 1.3), ((8192, 8192), 1.4)):
        data = wire_bytes(field, np.random.default_rng(0).integers(0, 251, shape, np.uint8))
        fastest = partial(multiply, kernels[0], field, shape, data)
        size = f"{shape[0]} × {shape[1]}"
        if fastest() != fastest(0):
            raise SystemExit("the recursion's result is wrong")
        time, plain = best_of(3 if shape[0] > 4096 else 9, fastest, partial(fastest, 0))
        show(f"{size}: as the plain {kernels[0]} kernel", plain / time, f"{time:.2f} s against {plain:.2f} s", target)
        if shape == (4096, 4096):
            a = normal(*shape)
            works = [partial(multiply, kernel, field, shape, data) for kernel in kernels]
            reference, *times = best_of(2, partial(np.matmul, a, a.T), *works)
            for kernel, time in zip(kernels, times, strict=True):
                show(f"  {kernel}, as float64 NumPy", reference / time, f"{time:.2f} s against {reference:.2f} s")
