"""Hash keys to points of Curve25519, and multiply points by an owner's secret scalar.

X25519 holds the interpreter's lock, so a long list is shared among child processes, which run this module. They get the
scalar through a pipe, and end when it closes.
"""

import hashlib
import json
import os
import struct
import subprocess
import sys
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from functools import cache
from itertools import count
from pathlib import Path
from typing import IO, Any, cast

from cryptography.hazmat.primitives.asymmetric.x25519 import X25519PrivateKey, X25519PublicKey

from sdgmm.common.errors import Error, ProtocolError
from sdgmm.common.memory import core_count

POINT_BYTES = 32

_PRIME = 2**255 - 19
_CURVE = 486662
_BATCH = 2000
# Fewer keys take less time than starting a process.
_KEYS_FOR_A_PROCESS = 10_000
_LENGTH = struct.Struct("<I")
# The first byte of a batch says whether it holds keys, as JSON, or points.
_KEYS = b"k"
_POINTS = b"p"

# Is told how many of how many points are done. An error from it stops the work.
Progress = Callable[[int, int], None]


@cache
def _jacobi() -> Callable[[int], int]:
    from flint import fmpz  # slow to load, and a process that only blinds points has no use for it

    prime = fmpz(_PRIME)
    return lambda value: fmpz(value).jacobi(prime)


def to_point(salt: bytes, key: str) -> bytes:
    """Return a point of the curve itself. Half of all hashes lie on its twist, which blinding would not hide."""
    seed = salt + key.encode(errors="surrogatepass")
    for attempt in count():
        u = int.from_bytes(hashlib.sha256(bytes([attempt]) + seed).digest(), "little") >> 1
        if _jacobi()(u * (u * (u + _CURVE) + 1)) == 1:
            break
    return u.to_bytes(POINT_BYTES, "little")


def _blinded(secret: bytes, batch: bytes) -> bytes:
    """Return a batch's blinded points, or nothing if one has small order. `secret` is the scalar and then the salt."""
    exchange = X25519PrivateKey.from_private_bytes(secret[:POINT_BYTES]).exchange
    if batch[:1] == _KEYS:
        salt = secret[POINT_BYTES:]
        points = [to_point(salt, key) for key in json.loads(batch[1:])]
    else:
        points = [batch[at : at + POINT_BYTES] for at in range(1, len(batch), POINT_BYTES)]
    try:
        return b"".join(map(exchange, map(X25519PublicKey.from_public_bytes, points)))
    except ValueError:
        return b""


class Blinder:
    """One owner's secret scalar, which serves one run of a study."""

    def __init__(self, salt: bytes) -> None:
        self._secret = os.urandom(POINT_BYTES) + salt

    def keys(self, keys: Sequence[str], order: Any, progress: Progress) -> bytearray:
        """Return the blinded points of the keys at the positions in `order`."""
        return self._run(
            len(order), progress, lambda a, b: _KEYS + json.dumps([keys[at] for at in order[a:b]]).encode()
        )

    def points(self, data: memoryview, progress: Progress) -> bytearray:
        return self._run(
            len(data) // POINT_BYTES, progress, lambda a, b: _POINTS + data[a * POINT_BYTES : b * POINT_BYTES]
        )

    def _run(self, total: int, progress: Progress, batch_of: Callable[[int, int], bytes]) -> bytearray:
        result = bytearray(total * POINT_BYTES)
        starts = iter(range(0, total, _BATCH))

        def work(blind: Callable[[bytes], bytes]) -> None:
            for start in starts:
                progress(start, total)
                if not (points := blind(batch_of(start, start + _BATCH))):
                    raise ProtocolError("it sent a point of small order")
                result[start * POINT_BYTES : start * POINT_BYTES + len(points)] = points

        if (processes := min(core_count(), total // _KEYS_FOR_A_PROCESS)) < 2:
            work(lambda batch: _blinded(self._secret, batch))
            return result
        with ThreadPoolExecutor(processes) as threads, ExitStack() as stack:
            list(threads.map(work, [self._child(stack) for _ in range(processes)]))
        return result

    def _child(self, stack: ExitStack) -> Callable[[bytes], bytes]:
        """Start a process, and return the function that has it blind a batch."""
        home = str(Path(__file__).parents[3])
        path = os.pathsep.join(entry for at, entry in enumerate(sys.path) if (at and entry) or entry == home)
        process = subprocess.Popen(
            [sys.executable, "-P", "-m", __name__],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            env=os.environ | {"PYTHONPATH": path},
            start_new_session=True,
        )
        stack.enter_context(process)
        stack.callback(process.kill)
        _write(pipe := cast(IO[bytes], process.stdin), self._secret)

        def blind(batch: bytes) -> bytes:
            _write(pipe, batch)
            if (points := _read(cast(IO[bytes], process.stdout))) is None:
                raise Error("a process that was blinding keys has died")
            return points

        return blind


def _write(pipe: IO[bytes], message: bytes) -> None:
    pipe.write(_LENGTH.pack(len(message)) + message)
    pipe.flush()


def _read(pipe: IO[bytes]) -> bytes | None:
    if len(header := pipe.read(_LENGTH.size)) < _LENGTH.size:
        return None
    (length,) = _LENGTH.unpack(header)
    return message if len(message := pipe.read(length)) == length else None


def _serve() -> None:
    secret = _read(sys.stdin.buffer)
    while secret and (batch := _read(sys.stdin.buffer)):
        _write(sys.stdout.buffer, _blinded(secret, batch))


if __name__ == "__main__":
    _serve()
