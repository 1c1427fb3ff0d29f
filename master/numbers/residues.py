"""Into residues modulo several primes, and back by the Chinese remainder theorem."""

from collections.abc import Iterator
from functools import lru_cache
from math import prod
from typing import cast

import numpy as np

from sdgmm.common import native
from sdgmm.common.algebra.prime_field import PrimeField
from sdgmm.common.arrays import Array, contiguous_rows
from sdgmm.common.layout import Layout

if native.BYTES:
    from sdgmm.common.algebra import _bytes

Fields = tuple[PrimeField, ...]

_NATIVE_BITS = 88


def prime_fields(layout: Layout) -> Fields:
    return cast(Fields, layout.fields)


def write(block: Array, exponents: Array | None, bits: int, fields: Fields, outs: list[Array]) -> None:
    """Reduce integers, or floats times 2^exponent of their row and rounded. Either way they are at most 2^bits."""
    rest = list(zip(fields, outs, strict=True))
    if native.BYTES and bits <= _NATIVE_BITS and block.dtype not in (np.uint64, object):
        if block.dtype.kind != "f" and block.itemsize < 8:
            block = block.astype(np.float32 if block.itemsize <= 2 else np.float64)  # exactly
        if fast := {field.order: out for field, out in rest if field.is_native}:
            scales = np.zeros(len(block), np.int32) if exponents is None else exponents
            _bytes.residues(contiguous_rows(block), scales, bits, bytes(list(fast)), list(fast.values()))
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
    """Digit k of x + (Q − 1)/2 as a combination of 1, the digits before it, and residue k of x."""
    weights = []
    for k, field in enumerate(fields):
        q, radices = field.order, [prod(f.order for f in fields[:j]) for j in range(k + 1)]
        terms = [q // 2, *(-radix for radix in radices[:-1]), 1]
        weights.append(field.array([[term * field.inverse(radices[-1]) % q for term in terms]]))
    return weights


def _signed_digits(fields: Fields, residues: list[Array]) -> Iterator[tuple[int, Array]]:
    """The mixed-radix digits of the x with |x| < Q/2, highest first and each centred on zero, with their radices.

    The fields are in increasing order, so that each digit is an element of all later fields.
    """
    work = np.stack([np.ones_like(residues[0]), *residues])
    for k, (field, weights) in enumerate(zip(fields, _garner_weights(fields), strict=True)):
        work[k + 1] = field.matmul(weights, work[: k + 2].astype(field.dtype, copy=False))[0]
    for field, digit in zip(fields[::-1], work[:0:-1], strict=True):
        yield field.order, digit.astype(np.int32) - field.order // 2


def _words(fields: Fields, residues: list[Array]) -> list[tuple[int, Array]]:
    """The same digits, gathered into as few int64 words as possible."""
    words: list[tuple[int, Array]] = []
    for radix, digit in _signed_digits(fields, residues):
        if words and words[-1][0] * radix < 2**63:
            words[-1] = words[-1][0] * radix, words[-1][1] * radix + digit
        else:
            words.append((radix, digit.astype(np.int64)))
    return words


def to_floats(fields: Fields, residues: list[Array]) -> Array:
    """Centred words cannot cancel by more than half, so each adds a relative error of at most 2⁻⁵⁰."""
    (_, total), *words = _words(fields, residues)
    for radix, word in words:
        total = total * float(radix) + word
    return total.astype(np.float64, copy=False)


def to_integers(fields: Fields, residues: list[Array]) -> Array:
    """Exactly: as int64 if Q allows, otherwise as Python integers."""
    (_, total), *words = _words(fields, residues)
    for radix, word in words:
        total = total.astype(object) * radix + word.astype(object)
    return total
