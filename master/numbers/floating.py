"""Numbers for the analog schemes, which compute in complex floating point.

`adgmm` only evens out the rows. `analog` scales entries into a disc of radius 1/σ beside noise of variance 1, with
σ² = p²/(e^(pδ) − 1). A share's entry then carries signal power at most p²/σ², so it leaks at most
ln(1 + p²/σ²) = pδ nats about its p inputs.
"""

from math import expm1, sqrt

import numpy as np

from sdgmm.common.arrays import Array
from sdgmm.common.errors import PlanError
from sdgmm.master.codes import decoding
from sdgmm.master.matrix import Matrix
from sdgmm.master.numbers import real
from sdgmm.master.numbers.base import Numbers, demand_of
from sdgmm.master.numbers.norms import row_norms, watched_blocks
from sdgmm.master.plans.blueprint import Blueprint
from sdgmm.master.watch import Watch


class Floating(Numbers):
    def __init__(self, matrix: Matrix, leakage: float | None, rtol: float | None) -> None:
        super().__init__((matrix,))
        self._leakage = leakage
        self._rtol = rtol
        self.dtype = matrix.dtype if matrix.dtype.kind in "fc" else np.dtype(np.float64)
        # `analog` multiplies by the plain transpose, so it takes complex rows in two parts.
        self.stack = 2 if leakage and self.dtype.kind == "c" else 1
        self.demand = demand_of(self.sides, stack=self.stack)

    def measure(self, watch: Watch) -> None:
        self._norms, self._exponents = row_norms(self.sides[0], watch)
        real.check_range([(self._norms, self._exponents)], self.dtype, real.default_rtol(self.dtype), watch)
        self._peaks = np.ones(len(self._norms))
        if self._leakage:
            self._peaks[self._norms > 0] = 0
            for _, block in watched_blocks(self.sides[0], watch):
                self._peaks = np.maximum(self._peaks, np.abs(self._normalised(block)).max(axis=1))

    def _normalised(self, block: Array) -> Array:
        """Return the block scaled so that each whole row of the matrix has a norm just below 1."""
        return real.scaled(block, -self._exponents)

    def adapt(self, blueprint: Blueprint) -> None:
        super().adapt(blueprint)
        p = blueprint.size.partitions
        sigma = p / sqrt(expm1(min(p * self._leakage, 50))) if self._leakage else 1.0
        self._divisors = self._peaks * sigma
        self.error_bound(tuple(range(blueprint.size.workers)))  # refuses now what no set of answers could deliver

    def read(self, side: int, start: int, stop: int) -> Array:
        block = self._normalised(super().read(side, start, stop)) / self._divisors[:, None]
        return real.stack_parts(block) if self.stack == 2 else np.asarray(block)

    def recombine(self, elements: list[Array]) -> Array:
        return elements[0] if self.dtype.kind == "c" and self.stack == 1 else elements[0].real

    def finish(self, band: Array, top: int, left: int) -> Array:
        if self.stack == 2:
            band = real.join_parts(band, conjugate=True)
        np.fill_diagonal(band, band.diagonal().real)  # a band of a triangle starts on the diagonal
        factors = np.where(self._norms > 0, self._divisors, 0)  # a row of zeros gives zeros, not rounding errors
        rows = slice(top, top + len(band))
        band = band * np.outer(factors[rows], factors[left:])
        return real.unscale(band, self._exponents[rows], self._exponents[left:], self.dtype)

    def error_bound(self, slots: tuple[int, ...]) -> float:
        """Return the guaranteed relative error, or raise PlanError if it exceeds `rtol`.

        Rounding is relative to a share's row, which is larger than the data's, and the weights then magnify it.
        """
        code = self._blueprint.codes[0]
        size = self._blueprint.size
        columns = self._blueprint.layout.columns
        weights = decoding.weights(code, slots)
        if weights is None:
            raise PlanError(f"{self._blueprint.scheme.name} is too ill-conditioned at this size; use fewer partitions")
        nonzero = self._norms > 0
        # A noise row's norm exceeds √columns + 6 with probability below e⁻³⁶.
        noise = (sqrt(columns) + 6) * size.collusion * np.max(self._divisors[nonzero] / self._norms[nonzero], initial=0)
        growth = self.stack**2 * (sqrt(size.partitions) + noise) ** 2
        rounding = (columns + 2 * size.partitions + len(slots) + 16) * 2.0**-52 * np.abs(weights).sum()
        bound = float(growth * (rounding + decoding.residual(code, slots, weights)) + 4 * np.finfo(self.dtype).eps)
        if self._rtol and bound > self._rtol:
            raise PlanError(
                f"{self._blueprint.scheme.name} can promise a relative error of only {bound:.1e} here, not "
                f"rtol={self._rtol:g}; use an exact scheme, or a larger rtol"
            )
        return bound
