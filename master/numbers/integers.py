"""Integers, whose product is exact.

By Cauchy–Schwarz no entry of the result exceeds the product of the two largest row norms.
"""

from fractions import Fraction
from math import ceil, isqrt
from typing import Any

import numpy as np

from sdgmm.common.arrays import Array
from sdgmm.common.errors import InputError
from sdgmm.master.matrix import Matrix
from sdgmm.master.numbers import residues
from sdgmm.master.numbers.base import Numbers, Scaling, demand_of, narrow
from sdgmm.master.numbers.norms import row_norms, watched_blocks
from sdgmm.master.watch import Watch


def dtype_bound(dtype: np.dtype[Any]) -> int:
    """Return the largest magnitude of the dtype. Python integers have none, and count as 64 bits."""
    if dtype == bool:
        return 1
    limits = np.iinfo(np.uint64 if dtype == object else dtype)
    return max(int(limits.max), -int(limits.min))


class ExactIntegers(Numbers):
    def __init__(self, sides: tuple[Matrix, ...], bound: int | None) -> None:
        super().__init__(sides)
        self._bound = bound
        self._set_squares([side.columns * (dtype_bound(side.dtype) if bound is None else bound) ** 2 for side in sides])

    def _set_squares(self, squares: list[int]) -> None:
        """Work out what the primes must hold, given a bound on each side's squared row norms."""
        self._bits = [isqrt(square).bit_length() for square in squares]
        self.demand = demand_of(self.sides, capacity=2 * isqrt(squares[0] * squares[-1]))

    def measure(self, watch: Watch) -> None:
        if self._bound is None:
            self._set_squares([_largest_square(side, watch) for side in self.sides])
            return
        for side in self.sides:
            for _, block in watched_blocks(side, watch):
                if max(int(block.max()), -int(block.min())) > self._bound:
                    raise InputError(f"an entry is larger in magnitude than bound={self._bound}; raise the bound")

    def scaling(self, side: int) -> Scaling:
        return Scaling(None, self._bits[side])

    def recombine(self, elements: list[Array]) -> Array:
        return residues.to_integers(residues.prime_fields(self._blueprint.layout), elements)

    def finish(self, band: Array, top: int, left: int) -> Array:
        return narrow(band)


def _largest_square(matrix: Matrix, watch: Watch) -> int:
    if matrix.dtype == object:
        return int(np.max(sum((block * block).sum(axis=1) for _, block in watched_blocks(matrix, watch))))
    return ceil(Fraction(float(np.ldexp(*row_norms(matrix, watch)).max())) ** 2)
