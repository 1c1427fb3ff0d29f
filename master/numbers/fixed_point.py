"""Real and complex numbers as integers, with no format to choose and no overflow.

Each row is scaled by a power of two so that its norm, after rounding, is at most L = √(Q/2). Then by Cauchy–Schwarz
every entry of the integer Gram matrix lies within ±Q/2. The scaled norm is at least half of L and rounding moves the
row by at most √s/2, so each row is off by a relative η ≲ √s/L and each entry by 2η + η².
"""

from math import ceil, frexp, isqrt, prod, sqrt

import numpy as np

from sdgmm.common.arrays import Array
from sdgmm.common.errors import InputError
from sdgmm.master.matrix import Matrix
from sdgmm.master.numbers import real, residues
from sdgmm.master.numbers.base import Numbers, Scaling, demand_of
from sdgmm.master.numbers.norms import row_norms
from sdgmm.master.plans.blueprint import Blueprint
from sdgmm.master.watch import Watch

# What `residues.to_floats` may lose. A smaller rtol goes through Python integers instead, and so does a small result,
# where correct rounding costs nothing.
_HORNER_ERROR = 2.0**-48
_SMALL_ENTRIES = 10_000
# Covers the rounding in the norms and in the bounds themselves.
_SLACK = 1.001


class FixedPoint(Numbers):
    def __init__(self, sides: tuple[Matrix, ...], rtol: float | None) -> None:
        super().__init__(sides)
        self.dtype = sides[0].dtype
        self.stack = 2 if self.dtype.kind == "c" else 1
        self._rtol = rtol = rtol or real.default_rtol(self.dtype)
        # Complex entries are rounded in two parts, and once more when these are added.
        epsilon = float(np.finfo(self.dtype).eps) * (0.5 if self.stack == 1 else 1.5)
        if rtol < 2 * epsilon:
            advice = "; convert the matrix to double precision" if epsilon > 1e-10 else ""
            raise InputError(
                f"{self.dtype} cannot hold a result to rtol={rtol:g}; the least is {2.1 * epsilon:.2g}{advice}"
            )
        small = sides[0].rows * sides[-1].rows <= _SMALL_ENTRIES
        self._through_integers = small or rtol < epsilon + 2 * self.stack * _HORNER_ERROR
        self._rounding = epsilon + (0 if self._through_integers else self.stack * _HORNER_ERROR)
        self._root = sqrt(self.stack * sides[0].columns)
        budget = (rtol - self._rounding) / _SLACK**2
        eta = budget / (1 + sqrt(1 + budget))  # solves 2η + η² = budget
        self.demand = demand_of(sides, capacity=2 * ceil(self._root / eta + self._root / 2 + 1) ** 2, stack=self.stack)

    def measure(self, watch: Watch) -> None:
        self._norms = [row_norms(side, watch, transposed=at == 1) for at, side in enumerate(self.sides)]
        real.check_range(self._norms, self.dtype, self._rtol, watch)

    def adapt(self, blueprint: Blueprint) -> None:
        super().adapt(blueprint)
        self._fields = residues.prime_fields(blueprint.layout)
        limit = isqrt(prod(field.order for field in self._fields) // 2)
        self._bits = limit.bit_length()
        self._target = (limit - self._root / 2) * (1 - 2.0**-50)
        mantissa, exponent = frexp(self._target)
        self._exponents = [
            np.where(m > mantissa, exponent - e - 1, exponent - e).astype(np.int32) for m, e in self._norms
        ]

    def read(self, side: int, start: int, stop: int) -> Array:
        block = super().read(side, start, stop)
        return real.stack_parts(block) if self.stack == 2 else block

    def scaling(self, side: int) -> Scaling:
        return Scaling(np.repeat(self._exponents[side], self.stack), self._bits)

    def recombine(self, elements: list[Array]) -> Array:
        if self._through_integers:
            return residues.to_integers(self._fields, elements).astype(np.float64)
        return residues.to_floats(self._fields, elements)

    def finish(self, band: Array, top: int, left: int) -> Array:
        if self.stack == 2:
            band = real.join_parts(band, conjugate=len(self.sides) == 1)
        return real.unscale(band, -self._exponents[0][top : top + len(band)], -self._exponents[-1][left:], self.dtype)

    def error_bound(self, slots: tuple[int, ...]) -> float:
        eta = self._root / self._target
        return _SLACK * (2 * eta + eta**2) + self._rounding
