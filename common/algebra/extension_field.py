"""GF(qᵐ) as polynomials over the prime field, so that a worker needs neither galois nor log tables.

An element is written as galois writes it: its polynomial evaluated at the characteristic.
"""

from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import Any

import numpy as np

from sdgmm.common.algebra.fields import FiniteField
from sdgmm.common.algebra.prime_field import PrimeField
from sdgmm.common.algebra.primes import is_prime
from sdgmm.common.arrays import Array

MAX_BITS = 600


@dataclass(frozen=True)
class ExtensionField(FiniteField):
    polynomial: int

    @cached_property
    def _base(self) -> PrimeField:
        return PrimeField(self.characteristic)

    @cached_property
    def _degree(self) -> int:
        return len(_coefficients(self.polynomial, self.characteristic)) - 1

    @cached_property
    def order(self) -> int:
        return int(self.characteristic**self._degree)

    @property
    def working_bytes(self) -> int:
        return 2 * self.bits + 3 * self._degree * self._base.working_bytes

    @cached_property
    def _remainders(self) -> Array:
        """Column k holds the coefficients of xᵏ modulo the polynomial, for every k that a product can reach."""
        tail = _coefficients(self.polynomial, self.characteristic)[:-1]
        columns = [[1] + [0] * (self._degree - 1)]
        for _ in range(2 * self._degree - 2):
            *low, top = columns[-1]
            columns.append([(c - top * t) % self.characteristic for c, t in zip([0, *low], tail, strict=True)])
        return self._base.array(columns).T.copy()

    def _split(self, a: Array) -> Array:
        """Return the coefficients of each element along a new first axis, lowest first."""
        digits = np.empty((self._degree, *a.shape), self._base.dtype)
        for k in range(self._degree):
            a, digits[k] = a // self.characteristic, a % self.characteristic
        return digits

    def _join(self, digits: Array) -> Array:
        total = digits[-1].astype(self.dtype)
        for digit in digits[-2::-1]:
            total = total * self.characteristic + digit.astype(self.dtype)
        return np.asarray(total)

    def _convolve(self, term: Any) -> Array:
        """Join the products `term(k)` of one factor's k-th coefficient with all of the other's."""
        first = term(0)
        total = np.concatenate([first, np.zeros_like(first[1:])])
        for k in range(1, self._degree):
            total[k : k + self._degree] = self._base.add(total[k : k + self._degree], term(k))
        return self._join(self._base.matmul(self._remainders, total.reshape(len(total), -1)).reshape(first.shape))

    def add(self, a: Array, b: Array) -> Array:
        return self._join(self._base.add(*map(self._split, np.broadcast_arrays(a, b))))

    def subtract(self, a: Array, b: Array) -> Array:
        return self._join(self._base.subtract(*map(self._split, np.broadcast_arrays(a, b))))

    def multiply(self, a: Array, b: Array) -> Array:
        left, right = map(self._split, np.broadcast_arrays(a, b))
        return self._convolve(lambda k: self._base.multiply(left[k : k + 1], right))

    def lift(self, a: Array) -> Array:
        return self._base.lift(self._split(a))

    def contract(self, a: Array, b: Array) -> Array:
        return self._convolve(lambda k: self._base.contract(a[:, k : k + 1], b))

    def _as_polynomial(self, element: int) -> Any:
        from flint import fmpz_mod_poly_ctx  # only a master comes here

        return fmpz_mod_poly_ctx(self.characteristic)(_coefficients(element, self.characteristic))

    def inverse(self, element: int) -> int:
        inverse = self._as_polynomial(element).inverse_mod(self._as_polynomial(self.polynomial))
        return sum(int(c) * self.characteristic**k for k, c in enumerate(inverse.coeffs()))

    def is_irreducible(self) -> bool:
        return bool(self._as_polynomial(self.polynomial).is_irreducible())


def _coefficients(value: int, base: int) -> list[int]:
    digits = []
    while value:
        value, digit = divmod(value, base)
        digits.append(digit)
    return digits


@lru_cache(maxsize=256)
def finite_field(characteristic: int, polynomial: int = 0) -> FiniteField:
    """Return the field that a user or a peer names. Raises ValueError if there is none."""
    if max(characteristic, polynomial).bit_length() > MAX_BITS:
        raise ValueError(f"the field is too large: the limit is {MAX_BITS} bits")
    if not is_prime(characteristic):
        raise ValueError("the modulus is not a prime")
    if not polynomial:
        return PrimeField(characteristic)
    if polynomial < characteristic**2 or _coefficients(polynomial, characteristic)[-1] != 1:
        raise ValueError("the field's polynomial is not monic of degree 2 or more")
    return ExtensionField(characteristic, polynomial)
