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
from sdgmm.master.numbers.base import Numbers, demand_of
from sdgmm.master.numbers.norms import row_norms
from sdgmm.master.plans.planning import Blueprint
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
        self._dtype = sides[0].dtype
        self._parts = 2 if self._dtype.kind == "c" else 1
        self._rtol = rtol = rtol or real.default_rtol(self._dtype)
        # Complex entries are rounded in two parts, and once more when these are added.
        epsilon = float(np.finfo(self._dtype).eps) * (0.5 if self._parts == 1 else 1.5)
        if rtol < 2 * epsilon:
            advice = "; convert the matrix to double precision" if epsilon > 1e-10 else ""
            raise InputError(
                f"{self._dtype} cannot hold a result to rtol={rtol:g}; the least is {2.1 * epsilon:.2g}{advice}"
            )
        small = sides[0].rows * sides[-1].rows <= _SMALL_ENTRIES
        self._through_integers = small or rtol < epsilon + 2 * self._parts * _HORNER_ERROR
        self._rounding = epsilon + (0 if self._through_integers else self._parts * _HORNER_ERROR)
        self._root = sqrt(self._parts * sides[0].columns)
        budget = (rtol - self._rounding) / _SLACK**2
        eta = budget / (1 + sqrt(1 + budget))  # solves 2η + η² = budget
        self.demand = demand_of(sides, capacity=2 * ceil(self._root / eta + self._root / 2 + 1) ** 2, stack=self._parts)

    def measure(self, watch: Watch) -> None:
        self._norms = [row_norms(side, watch, transposed=at == 1) for at, side in enumerate(self.sides)]
        real.check_range(self._norms, self._dtype, self._rtol, watch)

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
        return real.stack_parts(block) if self._parts == 2 else block

    def write(self, side: int, block: Array, outs: list[Array]) -> None:
        residues.write(block, np.tile(self._exponents[side], self._parts), self._bits, self._fields, outs)

    def recombine(self, elements: list[Array]) -> Array:
        if self._through_integers:
            return residues.to_integers(self._fields, elements).astype(np.float64)
        return residues.to_floats(self._fields, elements)

    def finish(self, matrix: Array) -> Array:
        if self._parts == 2:
            matrix = real.join_parts(matrix, conjugate=len(self.sides) == 1)
        return real.unscale(matrix, -self._exponents[0], -self._exponents[-1], self._dtype)

    def error_bound(self, slots: tuple[int, ...]) -> float:
        eta = self._root / self._target
        return _SLACK * (2 * eta + eta**2) + self._rounding
