"""How a worker takes a job: how wide its batches are, and whether it recurses, within the memory that it can spare."""

from dataclasses import dataclass
from math import ceil, sqrt

from sdgmm.common.algebra.fields import Field
from sdgmm.common.algebra.prime_field import PrimeField
from sdgmm.common.arrays import Array, ceil_div
from sdgmm.common.layout import Layout
from sdgmm.worker.kernels.recycling import RECYCLER

# Below so many rows or columns, packing and adding cost more than another level saves. Faster tiles need more.
LEAST_LEAF = {"avx2": 380, "avx512-bw": 380, "avx512-vnni": 1000}
_LEAST_FAST_LEAF = 750
# Larger tiles and batches would gain another eighth, but hold up a pass for too long.
_SIDES = (8192, 4096, 2048, 1024)
_LINE = 64


def unset(rows: int, columns: int) -> Array:
    """Return a matrix of any bytes. Its rows lie an odd number of cache lines apart, so that none evicts another."""
    stride = (ceil_div(columns, _LINE) | 1) * _LINE
    memory = RECYCLER.take(rows * stride + _LINE)
    return memory[-memory.ctypes.data % _LINE :][: rows * stride].reshape(rows, stride)[:, :columns]


def is_compiled(kernel: str, field: Field) -> bool:
    return kernel != "numpy" and isinstance(field, PrimeField) and field.order < 256


@dataclass(frozen=True)
class Tiling:
    """The result is cut into square tiles, each of which is worked out with `levels` levels of recursion."""

    rows: int
    levels: int

    def padded(self, rows: int, columns: int) -> tuple[int, int]:
        step = 8 << self.levels
        return ceil_div(rows, self.rows) * self.rows, ceil_div(columns, step) * step


@dataclass(frozen=True)
class Method:
    kernel: str
    batch_columns: int
    # This is None if the plain kernel does all the work.
    tiling: Tiling | None
    memory: int


def plain_method(layout: Layout, kernel: str, threads: int) -> Method:
    return Method(kernel, layout.batch_columns, None, layout.worker_memory(threads, compiled=kernel != "numpy"))


def choose_method(layout: Layout, kernel: str, threads: int, spare: int) -> Method:
    """Return the fastest method that needs at most `spare` bytes more than the plain one."""
    plain = plain_method(layout, kernel, threads)
    if all(is_compiled(kernel, field) for field in layout.fields):
        for side in _SIDES:
            method = _recursive(layout, plain, threads, side)
            if method and method.memory <= plain.memory + spare:
                return method
    return plain


def _recursive(layout: Layout, plain: Method, threads: int, side: int) -> Method | None:
    shortest = min(layout.sides)
    slabs = ceil_div(layout.columns, layout.slab_columns)
    # Several threads need several tiles each, to finish at about the same time.
    across = max(ceil_div(shortest, side), 1 if threads == 1 else ceil(sqrt(6 * threads)))
    rows = ceil_div(shortest, across)
    # A wide batch adds its result to the sums less often.
    wanted = max(min(2 * rows, _SIDES[0]), plain.batch_columns)
    batches = max(1, round(layout.columns / wanted))
    columns = min(layout.columns, max(plain.batch_columns, ceil_div(slabs, batches) * layout.slab_columns))
    levels = (min(rows, columns) // LEAST_LEAF.get(plain.kernel, _LEAST_FAST_LEAF)).bit_length() - 1
    if levels < 1:
        return None
    tiling = Tiling(ceil_div(rows, 4 << levels) * (4 << levels), levels)
    shapes = [tiling.padded(each, columns) for each in layout.sides]
    padding = shapes[0][0] * shapes[-1][0] / (layout.sides[0] * layout.sides[-1])
    if padding * (7 / 8) ** levels > 0.95:
        return None
    wider = 2 * (layout.share_bytes(columns) - layout.share_bytes(plain.batch_columns))
    copies = 2 * sum(height * (width + 2 * _LINE) for height, width in shapes)
    # A thread holds its tile and, at each level, three quarters: a third of two factors and a result in all.
    scratch = threads * tiling.rows * (4 * tiling.rows + 2 * shapes[0][1] + 24 * _LINE) // 3
    return Method(plain.kernel, columns, tiling, plain.memory + wider + copies + scratch)
