"""Match rows by a key without showing the keys: Diffie–Hellman set intersection over X25519.

Each key is hashed to a point, and every owner multiplies every list by its own secret scalar. The scalars commute,
so equal keys end as equal points.
"""

import hashlib
import os
from collections.abc import Iterable
from itertools import count

import numpy as np
from cryptography.hazmat.primitives.asymmetric.x25519 import X25519PrivateKey, X25519PublicKey
from flint import fmpz

from sdgmm.common.arrays import Array, Bytes
from sdgmm.common.errors import ProtocolError

POINT_BYTES = 32
MOST_KEYS = 20_000_000

_PRIME, _CURVE = fmpz(2**255 - 19), 486662


def to_point(salt: bytes, key: str) -> bytes:
    """A point of the curve itself. Half of all hashes lie on its twist, which would show through any blinding."""
    seed = salt + key.encode(errors="surrogatepass")
    for attempt in count():
        u = int.from_bytes(hashlib.sha256(bytes([attempt]) + seed).digest(), "little") >> 1
        if fmpz(u * (u * (u + _CURVE) + 1)).jacobi(_PRIME) == 1:
            break
    return u.to_bytes(POINT_BYTES, "little")


class Blinder:
    def __init__(self) -> None:
        self._scalar = X25519PrivateKey.generate()

    def blind(self, points: Iterable[bytes]) -> bytes:
        try:
            return b"".join([self._scalar.exchange(X25519PublicKey.from_public_bytes(point)) for point in points])
        except ValueError:
            raise ProtocolError("it sent a point of small order") from None


def points_in(data: Bytes) -> list[bytes]:
    whole = bytes(data)
    return [whole[at : at + POINT_BYTES] for at in range(0, len(whole), POINT_BYTES)]


def secret_order(size: int) -> Array:
    return np.argsort(np.frombuffer(os.urandom(8 * size), np.uint64))


def common_positions(lists: list[Bytes]) -> list[Array]:
    """For each fully blinded list, where the points that all have stand in it, in one order that means nothing."""
    positions = [{point: at for at, point in enumerate(points_in(data))} for data in lists]
    common = sorted(set(positions[0]).intersection(*positions[1:]))
    return [np.array([own[point] for point in common], "<u4") for own in positions]
