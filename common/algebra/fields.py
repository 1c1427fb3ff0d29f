"""What a share's entries are: elements of a finite field, or complex numbers for the analog schemes."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from sdgmm.common.algebra import packing
from sdgmm.common.arrays import Array, Bytes, as_bytes, ceil_div
from sdgmm.common.errors import ProtocolError

# The longest dot product that `contract` computes exactly.
DEPTH = 1024


class Field(ABC):
    """Arithmetic on arrays of elements. Products go through BLAS: `lift` each factor once, then `contract`."""

    @property
    @abstractmethod
    def bits(self) -> int:
        """The number of bits that an element takes on the wire."""

    @property
    @abstractmethod
    def dtype(self) -> np.dtype[Any]: ...

    @property
    @abstractmethod
    def working_bytes(self) -> int:
        """An upper bound on the bytes that one element occupies while it is unpacked, lifted or contracted."""

    @property
    def is_native(self) -> bool:
        """Whether `_bytes` is built and takes this field: a prime that fills one byte."""
        return False

    @abstractmethod
    def add(self, a: Array, b: Array) -> Array: ...

    @abstractmethod
    def subtract(self, a: Array, b: Array) -> Array: ...

    @abstractmethod
    def multiply(self, a: Array, b: Array) -> Array: ...

    @abstractmethod
    def lift(self, a: Array) -> Array:
        """Return the floating-point form of `a`, which may have more leading axes."""

    @abstractmethod
    def contract(self, a: Array, b: Array) -> Array:
        """Return the matrix product of two lifted arrays with equally many axes, over at most DEPTH terms."""

    @abstractmethod
    def pack(self, a: Array) -> Bytes: ...

    @abstractmethod
    def unpack(self, data: Bytes, count: int) -> Array:
        """Read `count` elements from a peer's `packed_bytes(count)` bytes."""

    def packed_bytes(self, count: int) -> int:
        return ceil_div(count * self.bits, 8)

    def adjoint(self, a: Array) -> Array:
        """Return the transpose that a Gram matrix is taken with."""
        return a.mT

    def matmul(self, a: Array, b: Array) -> Array:
        """Return `a @ b`. Either may be a stack of matrices."""
        a, b = a[(None,) * (b.ndim - a.ndim)], b[(None,) * (a.ndim - b.ndim)]
        total = self.contract(self.lift(a[..., :DEPTH]), self.lift(b[..., :DEPTH, :]))
        for at in range(DEPTH, a.shape[-1], DEPTH):
            part = self.contract(self.lift(a[..., at : at + DEPTH]), self.lift(b[..., at : at + DEPTH, :]))
            total = self.add(total, part)
        return total


@dataclass(frozen=True)
class FiniteField(Field):
    """A field whose elements are written as the integers below `order`."""

    characteristic: int

    @property
    @abstractmethod
    def order(self) -> int: ...

    @abstractmethod
    def inverse(self, element: int) -> int: ...

    @cached_property
    def bits(self) -> int:
        return (self.order - 1).bit_length()

    @cached_property
    def dtype(self) -> np.dtype[Any]:
        # Up to 62 bits the sum of two elements fits an int64. Larger elements are Python integers.
        return np.min_scalar_type(self.order - 1) if self.bits <= 62 else np.dtype(object)

    def array(self, elements: Any) -> Array:
        return np.array(elements, dtype=self.dtype)

    def power(self, a: Array, exponent: int) -> Array:
        """Return each element raised to `exponent`, which may be negative if no element is zero."""
        result = np.ones_like(a)
        for bit in f"{exponent if exponent >= 0 else exponent % (self.order - 1):b}":
            result = self.multiply(result, result)
            if bit == "1":
                result = self.multiply(result, a)
        return result

    def pack(self, a: Array) -> Bytes:
        return packing.pack(a, self.bits)

    def unpack(self, data: Bytes, count: int) -> Array:
        elements = packing.unpack(data, self.bits, count)
        if int(elements.max()) >= self.order:
            raise ProtocolError("a residue is out of range")
        return elements.astype(self.dtype, copy=False)


@dataclass(frozen=True)
class ComplexField(Field):
    hermitian: bool

    bits = 128
    dtype = np.dtype("<c16")
    working_bytes = 48

    def add(self, a: Array, b: Array) -> Array:
        return np.asarray(a + b)

    def subtract(self, a: Array, b: Array) -> Array:
        return np.asarray(a - b)

    def multiply(self, a: Array, b: Array) -> Array:
        return np.asarray(a * b)

    def adjoint(self, a: Array) -> Array:
        return a.mT.conj() if self.hermitian else a.mT

    def lift(self, a: Array) -> Array:
        return a

    def contract(self, a: Array, b: Array) -> Array:
        return np.asarray(a @ b)

    def pack(self, a: Array) -> Bytes:
        return as_bytes(a.astype(self.dtype, copy=False))

    def unpack(self, data: Bytes, count: int) -> Array:
        elements = np.require(np.frombuffer(data, self.dtype), requirements="A")
        if not np.isfinite(elements).all():
            raise ProtocolError("an entry is not finite")
        return elements
