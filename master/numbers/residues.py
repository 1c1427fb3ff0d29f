"""Turn numbers into residues modulo several primes, and turn them back by the Chinese remainder theorem."""

from functools import lru_cache
from math import prod
from typing import cast

import numpy as np

from sdgmm.common import native
from sdgmm.common.algebra.prime_field import PrimeField
from sdgmm.common.arrays import Array, contiguous_rows, native_dtype
from sdgmm.common.layout import Layout
from sdgmm.master.numbers.base import Scaling

if native.BYTES:
    from sdgmm.common.algebra import _bytes

Fields = tuple[PrimeField, ...]

_NATIVE_BITS = 88


def prime_fields(layout: Layout) -> Fields:
    return cast(Fields, layout.fields)


def for_c(block: Array, scaling: Scaling) -> tuple[Array, Array, int] | None:
    """Return the numbers as the C extension takes them, or None if it cannot."""
    if not native.BYTES or scaling.bits > _NATIVE_BITS or native_dtype(block.dtype) in (np.uint64, object):
        return None
    rows = contiguous_rows(block)
    if block.itemsize < (4 if block.dtype.kind == "f" else 8):
        rows = rows.astype(np.float32 if block.itemsize <= 2 else np.float64)  # exactly
    return rows, np.zeros(len(block), np.int32) if scaling.exponents is None else scaling.exponents, scaling.bits


def write(block: Array, scaling: Scaling | None, fields: Fields, outs: list[Array]) -> None:
    """Write a block's residues into one array for each field."""
    if scaling is None:
        outs[0][...] = block
        return
    rest = list(zip(fields, outs, strict=True))
    exponents = scaling.exponents
    bits = scaling.bits
    fast = {field.order: out for field, out in rest if field.is_native}
    if fast and (numbers := for_c(block, scaling)):
        _bytes.residues(*numbers, bytes(list(fast)), list(fast.values()))
        rest = [(field, out) for field, out in rest if not field.is_native]
    if rest and block.dtype.kind == "f":
        if exponents is not None:
            with np.errstate(under="ignore"):
                block = np.rint(np.ldexp(block.astype(np.float64), exponents[:, None]))
        if bits >= 63:
            for field, out in rest:
                out[...] = np.mod(block, field.order)  # exact in floating point
            return
        block = block.astype(np.int64)
    for field, out in rest:
        out[...] = field.reduce(block)


@lru_cache(maxsize=64)
def _garner_weights(fields: Fields) -> list[Array]:
    """Return the weights that give digit k of x + (Q − 1)/2 from 1, the digits before it, and residue k of x."""
    weights = []
    for k, field in enumerate(fields):
        q = field.order
        radices = [prod(f.order for f in fields[:j]) for j in range(k + 1)]
        terms = [q // 2, *(-radix for radix in radices[:-1]), 1]
        weights.append(field.array([[term * field.inverse(radices[-1]) % q for term in terms]]))
    return weights


def _digits(fields: Fields, residues: list[Array]) -> Array:
    """Return the mixed-radix digits of x + (Q − 1)/2, lowest first, for the x with |x| < Q/2.

    The fields are in increasing order, so that each digit is an element of all later fields.
    """
    work = np.stack([np.ones_like(residues[0]), *residues])
    for k, (field, weights) in enumerate(zip(fields, _garner_weights(fields), strict=True)):
        work[k + 1] = field.matmul(weights, work[: k + 2].astype(field.dtype, copy=False))[0]
    return work[1:]


def _words(fields: Fields, residues: list[Array]) -> list[tuple[int, Array]]:
    """Return x in as few int64 words as possible, highest first and centred on zero, each with its radix."""
    digits = _digits(fields, residues)
    orders = [field.order for field in fields]
    words = []
    stop = len(orders)
    while stop:
        start = stop - 1
        while start and prod(orders[start - 1 : stop]) < 2**63:
            start -= 1
        words.append((prod(orders[start:stop]), _centred_word(digits[start:stop], orders[start:stop])))
        stop = start
    return words


def _centred_word(digits: Array, radices: list[int]) -> Array:
    """Return the numbers that have these digits, lowest first, less half the product of the radices."""
    offset = -(prod(radices) // 2)
    if native.BYTES and digits.dtype == np.uint8 and digits.ndim == 2:
        _bytes.join(digits, bytes(radices), offset, word := np.empty(digits.shape[1], np.int64))
        return word
    word = digits[-1].astype(np.int64)
    for digit, radix in zip(digits[-2::-1], radices[-2::-1], strict=True):
        word *= radix
        word += digit
    return np.asarray(word + offset)


def to_floats(fields: Fields, residues: list[Array]) -> Array:
    """Return the integers that have these residues, as floats.

    Centred words cannot cancel by more than half, so each adds a relative error of at most 2⁻⁵⁰.
    """
    (_, total), *words = _words(fields, residues)
    for radix, word in words:
        total = total * float(radix) + word
    return total.astype(np.float64, copy=False)


def to_integers(fields: Fields, residues: list[Array]) -> Array:
    """Return the integers that have these residues: as int64 if Q allows, and otherwise as Python integers."""
    (_, total), *words = _words(fields, residues)
    for radix, word in words:
        total = total.astype(object) * radix + word.astype(object)
    return total
