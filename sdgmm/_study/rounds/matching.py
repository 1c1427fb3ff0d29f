"""Match rows by a key without showing the keys: Diffie–Hellman set intersection over X25519.

Each key is hashed to a point, and every owner multiplies every list by its own secret scalar. The scalars commute, so
equal keys end as equal points. The comparison is done in NumPy, which leaves the interpreter free to send heartbeats.
"""

import hashlib
import json
import os

import numpy as np

from sdgmm.common.arrays import Array, Bytes, ceil_div
from sdgmm.common.errors import Error

MOST_KEYS = 20_000_000

_CHUNK = 1 << 20
_HASHED_KEYS = 1 << 14
# Distinct points share their first eight bytes only by chance, and never so many of them.
_LONGEST_TIE = 4


def secret_order(size: int) -> Array:
    return np.argsort(np.frombuffer(os.urandom(8 * size), np.uint64))


def common_positions(lists: list[Bytes]) -> list[Array]:
    """Return where the points common to all fully blinded lists stand in each, in one order that means nothing."""
    first, *others = (np.frombuffer(data, "<u8").reshape(-1, 4) for data in lists)
    positions = [np.argsort(first[:, 0]).astype("<u4")]
    for points in others:
        found = _look_up(first, positions[0], points)
        present = found >= 0
        positions = [*(own[present] for own in positions), found[present].astype("<u4")]
    return positions


def _look_up(source: Array, wanted: Array, points: Array) -> Array:
    """Return where each of `source[wanted]` stands among `points`, or -1."""
    order = np.argsort(points[:, 0]).astype(np.int32)
    prefixes = points[:, 0][order]
    if (prefixes[_LONGEST_TIE:] == prefixes[:-_LONGEST_TIE]).any():
        raise Error("a list of blinded keys repeats itself, so an owner has sent something wrong")
    found = np.full(len(wanted), -1, np.int32)
    for start in range(0, len(wanted), _CHUNK):
        sought = source[wanted[start : start + _CHUNK]]
        rows = np.arange(len(sought))
        places = np.searchsorted(prefixes, sought[:, 0])
        while len(rows):
            tied = places < len(prefixes)
            tied[tied] = prefixes[places[tied]] == sought[rows[tied], 0]
            rows = rows[tied]
            candidates = order[places[tied]]
            equal = (points[candidates] == sought[rows]).all(axis=1)
            found[start + rows[equal]] = candidates[equal]
            rows = rows[~equal]
            places = places[tied][~equal] + 1
    return found


def hash_of_keys(salt: bytes, keys: list[str], rows: Array) -> bytes:
    """Return a hash of the matched keys, in their order. It differs between owners if the analyst paired strangers.

    It is sent only once the rows are known to be enough, so to test a guess takes guessing all of them at once.
    """
    digest = hashlib.sha256(b"sdgmm study: matched keys\0" + salt)
    for start in range(0, len(rows), _HASHED_KEYS):
        digest.update(json.dumps([keys[row] for row in rows[start : start + _HASHED_KEYS].tolist()]).encode())
    return digest.digest()


def flag_bytes(rows: int) -> int:
    return ceil_div(rows, 8)


def common_flags(flags: list[Bytes]) -> Array:
    """Return the packed bits of the rows that are complete in every table, from each table's own packed bits."""
    return np.asarray(np.bitwise_and.reduce([np.frombuffer(each, np.uint8) for each in flags]))
