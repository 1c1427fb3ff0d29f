"""The randomness that privacy rests on.

A share hides the data only if its noise is uniform, secret and used once. Bytes come from AES-256-CTR under a key
that the operating system draws for each attempt, or from the caller.
"""

import os

import numpy as np

from sdgmm.common import native
from sdgmm.common.algebra import packing
from sdgmm.common.algebra.fields import Field, FiniteField
from sdgmm.common.arrays import Array, Bytes, ceil_div
from sdgmm.common.errors import InputError
from sdgmm.master.options import ByteSource

if native.BYTES:
    from sdgmm.common.algebra import _bytes

# Entries drawn at a time, so that the bytes are still in cache when they are sieved.
_BATCH = 1 << 17


def keystream() -> ByteSource:
    from cryptography.hazmat.primitives.ciphers import Cipher, algorithms, modes

    encryptor = Cipher(algorithms.AES(os.urandom(32)), modes.CTR(bytes(16))).encryptor()
    return lambda count: encryptor.update(bytes(count))


class Noise:
    def __init__(self, source: ByteSource | None = None) -> None:
        self._source = source or keystream()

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


def _accept(field: FiniteField, data: Bytes, count: int, out: Array) -> int:
    if field.is_native:
        return _bytes.accept(data, field.order, out)
    candidates = packing.unpack(data, field.bits, count)
    accepted = candidates[candidates <= field.order - 1][: len(out)]
    out[: len(accepted)] = accepted
    return len(accepted)
