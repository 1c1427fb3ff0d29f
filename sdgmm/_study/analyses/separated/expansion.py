"""A function of a + b as a sum of products of a function of a and a function of b."""

from dataclasses import dataclass
from functools import lru_cache
from math import asinh, ceil, log, log2, pi

import numpy as np
from numpy.polynomial.chebyshev import chebvander

from sdgmm._study.analyses.families import Curve
from sdgmm.common.arrays import Array

# An owner refuses coefficients at which its part of a logistic or Poisson predictor is larger than this.
LARGEST_BOUND = 64.0
_LEAST_BOUND = 2.0**-10


def bound_of(values: Array) -> float:
    """Return the largest magnitude, rounded up to a power of √2. This is H, which the owner discloses."""
    peak = float(np.abs(values).max())
    return 0.0 if peak == 0 else float(2 ** (ceil(2 * log2(max(peak, _LEAST_BOUND))) / 2))


@lru_cache(maxsize=32)
def _cosine_transform(terms: int) -> tuple[Array, Array]:
    """Return Chebyshev's nodes, and the matrix that turns a function's values at them into its coefficients."""
    angles = pi * (np.arange(terms) + 0.5) / terms
    transform = 2 / terms * np.cos(np.outer(angles, np.arange(terms)))
    transform[:, 0] /= 2
    return np.cos(angles), transform


@dataclass(frozen=True)
class SeparatedCurve:
    """curve(a + b) ≈ left(a) · right(b), to within about 2^−bits wherever |b| ≤ bound."""

    family: str
    curve: Curve
    bound: float
    bits: int
    # Whether the curve is a constant.
    flat: bool = False

    @property
    def terms(self) -> int:
        if self.flat or self.bound == 0 or self.family == "poisson":  # eᵃ⁺ᵇ = eᵃ·eᵇ
            return 1
        if self.family == "linear":  # its curves have degree 2 at most
            return 3
        # The logistic function's nearest poles are at ±πi, which sets how fast the coefficients fall.
        return ceil((self.bits + 2) * log(2) / asinh(pi / self.bound)) + 1

    def left(self, a: Array) -> Array:
        if self.terms == 1:
            return self.curve(a)[:, None]
        nodes, transform = _cosine_transform(self.terms)
        return np.asarray(self.curve(a[:, None] + self.bound * nodes) @ transform)

    def right(self, b: Array) -> Array:
        if self.family == "poisson":
            return self.curve(b)[:, None]
        return np.asarray(chebvander(b / (self.bound or 1), self.terms - 1))
