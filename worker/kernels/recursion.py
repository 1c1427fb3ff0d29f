"""Products with fewer multiplications. Modulo a prime they are exact.

A product is seven of half its size, by Strassen and Winograd. A Gram matrix is three smaller ones and two products, by
Dumas, Pernet and Sedoglavic (On Fast Multiplication of a Matrix by its Transpose, arXiv:2001.04109). Every level saves
an eighth. Below the last, the plain kernel takes over.
"""

from functools import cache
from itertools import product
from threading import Event

from sdgmm.common.arrays import Array
from sdgmm.worker.kernels import _rank_k
from sdgmm.worker.kernels.tiling import unset


@cache
def _rotation(q: int) -> tuple[int, int]:
    """Return a and b with a² + b² = −1, which every prime has. Y = [[a, b], [−b, a]] ⊗ I then has YYᵀ = −I."""
    return next((a, b) for b, a in product(range(q), repeat=2) if (a * a + b * b + 1) % q == 0)


def _quarters(matrix: Array) -> tuple[Array, Array, Array, Array]:
    rows, columns = len(matrix) // 2, matrix.shape[1] // 2
    return matrix[:rows, :columns], matrix[:rows, columns:], matrix[rows:, :columns], matrix[rows:, columns:]


class Recursion:
    """One thread's products of tiles of one shape, whose rows divide by 2^levels and columns by twice that."""

    def __init__(self, kernel: str, q: int, stopped: Event) -> None:
        self._kernel = kernel
        self._q = q
        self._stopped = stopped
        self._scratch: dict[int, tuple[Array, Array, Array]] = {}

    def _spares(self, levels: int, factor: Array) -> tuple[Array, Array, Array]:
        """Return a level's scratch space: two matrices of the shape of `factor`, and one for their product."""
        if levels not in self._scratch:
            rows, columns = factor.shape
            self._scratch[levels] = unset(rows, columns), unset(rows, columns), unset(rows, rows)
        return self._scratch[levels]

    def _add(self, out: Array, a: Array, b: Array) -> None:
        _rank_k.mix(out, 1, a, 1, b, self._q)

    def _subtract(self, out: Array, a: Array, b: Array) -> None:
        _rank_k.mix(out, 1, a, -1, b, self._q)

    def _rotate(self, out: Array, matrix: Array) -> None:
        """Set `out` to matrix·Y, for the Y of `_rotation`."""
        a, b = _rotation(self._q)
        half = matrix.shape[1] // 2
        _rank_k.mix(out[:, :half], a, matrix[:, :half], -b, matrix[:, half:], self._q)
        _rank_k.mix(out[:, half:], b, matrix[:, :half], a, matrix[:, half:], self._q)

    def _plain(self, out: Array, a: Array, b: Array | None) -> None:
        """Add abᵀ to `out` without recursion or, with no `b`, the upper triangle of aaᵀ."""
        if not self._stopped.is_set():
            _rank_k.update(self._kernel, a, b, out, self._q, 0, len(out))

    def _add_product(self, out: Array, a: Array, b: Array, levels: int, spare: Array) -> None:
        if levels:
            self.product(spare, a, b, levels)
            self._add(out, out, spare)
        else:
            self._plain(out, a, b)

    def product(self, out: Array, a: Array, b: Array, levels: int) -> None:
        """Set `out` to abᵀ, in an order that needs little scratch space."""
        if not levels:
            out.fill(0)
            self._plain(out, a, b)
            return
        a11, a12, a21, a22 = _quarters(a)
        b11, b21, b12, b22 = _quarters(b)
        c11, c12, c21, c22 = _quarters(out)
        x, y, spare = self._spares(levels, a11)
        below = levels - 1
        self._subtract(x, a11, a21)
        self._subtract(y, b22, b12)
        self.product(c21, x, y, below)  # P₇
        self._add(x, a21, a22)
        self._subtract(y, b12, b11)
        self.product(c22, x, y, below)  # P₅
        self._subtract(x, x, a11)
        self._subtract(y, b22, y)
        self.product(c12, x, y, below)  # P₆
        self.product(c11, a11, b11, below)  # P₁
        self._add(c12, c12, c11)
        self._add(c21, c21, c12)
        self._add(c12, c12, c22)
        self._add(c22, c22, c21)
        self._add_product(c11, a12, b21, below, spare)  # P₂
        self._subtract(x, a12, x)
        self._add_product(c12, x, b22, below, spare)  # P₃
        self._subtract(y, b21, y)
        self._add_product(c21, a22, y, below, spare)  # −P₄

    def gram(self, out: Array, a: Array, levels: int) -> None:
        """Set the upper triangle of `out` to that of aaᵀ. What lies below it is scratch space."""
        if not levels:
            out.fill(0)
            self._plain(out, a, None)
            return
        a11, a12, a21, a22 = _quarters(a)
        g11, g12, spare, g22 = _quarters(out)
        s1, s2, u = self._spares(levels, a11)
        below = levels - 1
        self._subtract(s2, a21, a11)
        self._rotate(s1, s2)  # S₁ = (A₂₁ − A₁₁)Y
        self._rotate(s2, a21)
        self._subtract(s2, a22, s2)  # S₂ = A₂₂ − A₂₁Y
        self.product(g12, s2, s1, below)
        _rank_k.transpose(g22, g12)
        self._subtract(s1, s1, a22)  # S₃
        self.gram(u, s1, below)
        self.gram(g11, a11, below)
        self._add(u, u, g11)
        _rank_k.transpose(u, u)
        self._add(g12, g12, u)  # Uᵀ = A₁₁A₁₁ᵀ + S₃S₃ᵀ + S₂S₁ᵀ
        self._add(g22, g22, g12)  # G₂₂ = Uᵀ + S₁S₂ᵀ
        self._add(s1, s1, a12)  # S₄
        self._add_product(g12, s1, a22, below, spare)  # G₁₂ = Uᵀ + S₄A₂₂ᵀ
        self.gram(spare, a12, below)
        self._add(g11, g11, spare)
