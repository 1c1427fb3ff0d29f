"""Add one batch's product to a running answer: in C for primes that fit a byte, through BLAS for every field."""

import os
from collections.abc import Callable, Iterator
from functools import partial

import numpy as np

from sdgmm.common import native
from sdgmm.common.algebra import triangle
from sdgmm.common.algebra.fields import DEPTH, Field
from sdgmm.common.algebra.prime_field import PrimeField
from sdgmm.common.arrays import Array
from sdgmm.common.errors import InputError
from sdgmm.common.layout import BAND

_COMPILED = native.available("sdgmm.worker.kernels._rank_k")
if _COMPILED:
    from sdgmm.worker.kernels import _rank_k

Step = Callable[[], None]


def available_kernels() -> tuple[str, ...]:
    """Fastest first."""
    return (*(_rank_k.kernels() if _COMPILED else ()), "numpy")


def choose_kernel() -> str:
    """The fastest kernel, unless SDGMM_KERNEL names another."""
    kernels = available_kernels()
    kernel = os.environ.get("SDGMM_KERNEL") or kernels[0]
    if kernel not in kernels:
        raise InputError(f"SDGMM_KERNEL is {kernel!r}, but this machine can run only {', '.join(kernels)}")
    return kernel


def product_steps(kernel: str, field: Field, sums: Array, left: Array, right: Array | None) -> Iterator[list[Step]]:
    """Add `left @ right.T` to `sums` or, with no `right`, the packed upper triangle of the Gram matrix of `left`.

    The work comes as rounds of short steps. Those of one round touch separate entries and may run in parallel.
    """
    if kernel != "numpy" and isinstance(field, PrimeField) and 16 < field.order < 256:
        rows = len(left if right is None else right)
        update = partial(_rank_k.update, kernel, left, right, sums, field.order)
        yield [partial(update, start, min(start + BAND, rows)) for start in reversed(range(0, rows, BAND))]
        return
    for at in range(0, left.shape[1], DEPTH):
        a = field.lift(left[:, at : at + DEPTH])
        b = field.adjoint(a if right is None else field.lift(right[:, at : at + DEPTH]))
        # Narrow bands waste little on the lower triangle; wide ones suit BLAS.
        height = min(BAND, max(BAND // 4, len(left) // 8))
        yield [partial(_add_band, field, sums, a, b, right is None, top, height) for top in range(0, len(left), height)]


def _add_band(field: Field, sums: Array, a: Array, b: Array, upper: bool, top: int, height: int) -> None:
    columns = b.shape[-1]
    with np.errstate(all="ignore"):  # a peer's complex entries may overflow, which is the peer's concern
        band = field.contract(a[..., top : top + height, :], b[..., top if upper else 0 :])
        values = triangle.pack_band(band) if upper else band.reshape(-1)
        at = triangle.offset(columns, top) if upper else top * columns
        sums[at : at + len(values)] = field.add(sums[at : at + len(values)], values)
