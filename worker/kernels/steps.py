"""Add one batch's product to a running answer: in C for primes that fit a byte, through BLAS for every field."""

from collections.abc import Callable, Iterator
from functools import partial
from threading import Event

import numpy as np

from sdgmm.common.algebra import triangle
from sdgmm.common.algebra.fields import DEPTH, Field
from sdgmm.common.algebra.prime_field import PrimeField
from sdgmm.common.arrays import Array
from sdgmm.common.layout import BAND
from sdgmm.worker.kernels.choice import available_kernels
from sdgmm.worker.kernels.tiling import Tiling, is_compiled, unset

if len(available_kernels()) > 1:
    from sdgmm.worker.kernels import _rank_k
    from sdgmm.worker.kernels.recursion import Recursion

Step = Callable[[], None]


def tile_steps(
    kernel: str, tiling: Tiling, field: PrimeField, sums: Array, sides: list[Array], rows: int, stopped: Event
) -> list[Step]:
    """Return one round that does the work of `product_steps` on padded sides, for a result with `rows` rows."""
    side = tiling.rows
    q = field.order
    symmetric = len(sides) == 1

    def add_tile(top: int, left: int) -> None:
        recursion = Recursion(kernel, q, stopped)
        tile = unset(side, side)
        if symmetric and top == left:
            recursion.gram(tile, sides[0][top : top + side], tiling.levels)
        else:
            recursion.product(tile, sides[0][top : top + side], sides[-1][left : left + side], tiling.levels)
        if symmetric:
            _rank_k.add_tile(sums, rows, tile, top, left, q)
        else:
            target = sums.reshape(rows, -1)[top : top + side, left : left + side]
            _rank_k.mix(target, 1, target, 1, tile[: len(target), : target.shape[1]], q)

    corners = [(top, left) for top in range(0, rows, side) for left in range(0, len(sides[-1]), side)]
    wanted = [(top, left) for top, left in corners if not symmetric or top <= left < rows]
    return [partial(add_tile, *corner) for corner in sorted(wanted, key=lambda corner: corner[0] == corner[1])]


def product_steps(kernel: str, field: Field, sums: Array, left: Array, right: Array | None) -> Iterator[list[Step]]:
    """Add `left @ right.T` to `sums` or, with no `right`, the packed upper triangle of the Gram matrix of `left`.

    The work comes as rounds of short steps. Those of one round touch separate entries and may run in parallel.
    """
    if isinstance(field, PrimeField) and is_compiled(kernel, field):
        rows = len(left if right is None else right)
        target = sums if right is None else sums.reshape(len(left), rows)
        update = partial(_rank_k.update, kernel, left, right, target, field.order)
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
