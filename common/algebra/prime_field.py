"""The integers modulo a prime q of any size."""

from dataclasses import dataclass
from functools import cached_property
from itertools import combinations

import numpy as np

from sdgmm.common import native
from sdgmm.common.algebra.fields import FiniteField
from sdgmm.common.arrays import Array, ceil_div, contiguous_rows

if native.BYTES:
    from sdgmm.common.algebra import _bytes

# A limb is cut so that the difference of two, squared and summed 1024 times, stays within 2^52.
_LIMB_BITS = 21


@dataclass(frozen=True)
class PrimeField(FiniteField):
    @property
    def order(self) -> int:
        return self.characteristic

    @property
    def is_native(self) -> bool:
        return native.BYTES and self.bits == 8

    @cached_property
    def _limbs(self) -> int:
        return ceil_div(self.bits, _LIMB_BITS)

    @cached_property
    def working_bytes(self) -> int:
        python_integers = 3 * (40 + self.bits // 4) if self.dtype == object else 0
        unpacked_bits = 2 * self.bits if self.bits % 8 else 0
        return 32 + unpacked_bits + 12 * self._limbs * (self._limbs + 1) + python_integers

    def reduce(self, integers: Array) -> Array:
        """Return the residues of integers of any dtype."""
        if self.dtype == object or integers.dtype == object:
            return np.asarray(integers.astype(object) % self.order).astype(self.dtype, copy=False)
        if integers.dtype != np.uint64 and not (integers.dtype == np.int32 and self.bits < 31):
            integers = integers.astype(np.int64, copy=False)
        # NumPy vectorises division by a scalar, but not the remainder. A product that wraps around does no harm.
        return np.asarray(integers - integers // self.order * self.order).astype(self.dtype)

    def _widen(self, a: Array, bits: int) -> Array:
        """Return `a` in a signed type that holds `bits` bits."""
        return a.astype(np.int32 if bits <= 31 else np.int64 if bits <= 63 else object)

    def add(self, a: Array, b: Array) -> Array:
        return self.reduce(self._widen(a, self.bits + 1) + self._widen(b, self.bits + 1))

    def subtract(self, a: Array, b: Array) -> Array:
        return self.reduce(self._widen(a, self.bits + 1) - self._widen(b, self.bits + 1))

    def multiply(self, a: Array, b: Array) -> Array:
        return self.reduce(self._widen(a, 2 * self.bits) * self._widen(b, 2 * self.bits))

    def inverse(self, element: int) -> int:
        return pow(element, -1, self.order)

    def matmul(self, a: Array, b: Array) -> Array:
        if not (self.is_native and a.ndim == 2 and b.ndim <= 3):
            return super().matmul(a, b)
        a, b = contiguous_rows(a), contiguous_rows(b)
        out = np.empty((*b.shape[:-2], len(a), b.shape[-1]), np.uint8)
        for matrix, product in zip(b, out, strict=True) if b.ndim == 3 else [(b, out)]:
            _bytes.combine(a, matrix, product, self.order)
        return out

    def lift(self, a: Array) -> Array:
        """Return bytes centred, as float32, and larger elements as float64 limbs and the difference of each pair."""
        if self.bits <= 8:
            # 1024 · 125² < 2^24, so float32 sums these exactly.
            return (a - (a > self.order // 2) * np.uint8(self.order)).view(np.int8).astype(np.float32)[None]
        count = self._limbs
        lifted = np.empty((count * (count + 1) // 2, *a.shape))
        for i in range(count):
            lifted[i] = a if count == 1 else a >> i * _LIMB_BITS & (1 << _LIMB_BITS) - 1
        for at, (i, j) in enumerate(combinations(range(count), 2), count):
            np.subtract(lifted[i], lifted[j], out=lifted[at])
        return lifted

    def contract(self, a: Array, b: Array) -> Array:
        products = (a @ b).astype(np.int32 if self.bits <= 8 else np.int64)
        count = self._limbs
        if count == 1:
            return self.reduce(products[0])
        # Karatsuba: aᵢbⱼ + aⱼbᵢ = aᵢbᵢ + aⱼbⱼ − (aᵢ − aⱼ)(bᵢ − bⱼ). A digit is at most count · 2^52.
        digits = np.zeros((2 * count - 1, *products.shape[1:]), np.int64)
        digits[::2] = products[:count]
        for at, (i, j) in enumerate(combinations(range(count), 2), count):
            digits[i + j] += products[i] + products[j] - products[at]
        return self._join(digits)

    def _join(self, digits: Array) -> Array:
        """Return Σ digits[k] · 2^(21k) modulo q, by Horner's rule."""
        total = digits[-1].astype(object) if self.dtype == object else self.reduce(digits[-1]).astype(np.int64)
        for digit in digits[-2::-1]:
            if self.dtype == object:
                total = (total << _LIMB_BITS) + digit.astype(object)
            else:
                # The quotient is estimated in floats. The true difference is within ±q, so wrapping around is harmless.
                quotient = np.rint((total * float(1 << _LIMB_BITS) + digit) / self.order).astype(np.int64)
                total = (total << _LIMB_BITS) + digit - quotient * self.order
        return self.reduce(total)
