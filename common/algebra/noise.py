"""The randomness that privacy rests on.

A share hides the data only if its noise is uniform, secret and used once. Bytes come from AES-256-CTR under a key
that the operating system draws for each encoding, or from the caller.
"""

import os
from collections.abc import Callable

import numpy as np

from sdgmm.common import native
from sdgmm.common.algebra import packing
from sdgmm.common.algebra.fields import Field, FiniteField
from sdgmm.common.arrays import Array, Bytes, ceil_div
from sdgmm.common.errors import InputError

if native.BYTES:
    from sdgmm.common.algebra import _bytes

ByteSource = Callable[[int], Bytes]

KEY_BYTES = 32
# Entries drawn at a time, so that the bytes are still in cache when they are sieved.
_BATCH = 1 << 17
_SPARE = 256


def new_key() -> bytes:
    return os.urandom(KEY_BYTES)


def keystream(key: bytes, stream: int = 0) -> ByteSource:
    """Return a source of AES-CTR bytes. Its counter starts at stream · 2⁹⁶, so one key's streams never meet."""
    from cryptography.hazmat.primitives.ciphers import Cipher, algorithms, modes

    encryptor = Cipher(algorithms.AES(key), modes.CTR((stream << 96).to_bytes(16))).encryptor()
    return lambda count: encryptor.update(bytes(count))


class Noise:
    def __init__(self, source: ByteSource | None = None) -> None:
        self._source = source or keystream(new_key())

    def _take(self, count: int) -> Bytes:
        data = self._source(count)
        if not isinstance(data, bytes | bytearray | memoryview) or len(data) != count:
            raise InputError(f"random_bytes was asked for {count} bytes, and returned something else")
        return data

    def draw(self, field: Field, *shape: int) -> Array:
        out = np.empty(shape, field.dtype)
        self.fill(field, out.reshape(-1))
        return out

    def fill(self, field: Field, out: Array) -> None:
        """Fill a vector with uniform elements or, over the complex numbers, with circular Gaussians of variance 1."""
        if not isinstance(field, FiniteField):
            uniform = (np.frombuffer(self._take(16 * len(out)), "<u8").reshape(2, -1) + 0.5) / 2.0**64
            out[:] = np.sqrt(-np.log(uniform[0])) * np.exp(2j * np.pi * uniform[1])  # Box–Muller
            return
        filled = 0
        while filled < len(out):
            # Rejection sampling. Over half of all candidates pass, so none of 128 means a broken source.
            count = min(_BATCH, (len(out) - filled << field.bits) // field.order) + 128
            if not (accepted := _accept(field, self._take(ceil_div(count * field.bits, 8)), count, out[filled:])):
                raise InputError("random_bytes does not return random bytes")
            filled += accepted


class Expansion:
    """The elements that a key stands for, as worker.proto defines them: the same however many are taken at a time."""

    def __init__(self, field: FiniteField, key: bytes, stream: int) -> None:
        self._field = field
        self._source = keystream(key, stream)
        self._ahead = np.empty(0, field.dtype)

    def fill(self, out: Array) -> None:
        filled = 0
        while needed := len(out) - filled:
            if len(self._ahead):
                taken, self._ahead = self._ahead[:needed], self._ahead[needed:]
                out[filled : filled + len(taken)] = taken
                filled += len(taken)
            elif needed > 16 * _SPARE:
                filled += self._sieve(min(needed, _BATCH) // 8 * 8, out[filled:])
            else:
                spare = np.empty(ceil_div(needed, _SPARE) * _SPARE + _SPARE, self._field.dtype)
                self._ahead = spare[: self._sieve(len(spare), spare)]

    def _sieve(self, candidates: int, out: Array) -> int:
        """Accept some of so many candidates, and count them. They must fill whole bytes, and fit into `out`."""
        return _accept(self._field, self._source(candidates * self._field.bits // 8), candidates, out)


def _accept(field: FiniteField, data: Bytes, count: int, out: Array) -> int:
    if field.is_native:
        return _bytes.accept(data, field.order, out)
    candidates = packing.unpack(data, field.bits, count)
    accepted = candidates[candidates <= field.order - 1][: len(out)]
    out[: len(accepted)] = accepted
    return len(accepted)
