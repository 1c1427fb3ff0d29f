"""Unsigned integers packed at a fixed number of bits each, least significant bit first."""

from functools import cache

import numpy as np

from sdgmm.common.arrays import Array, Bytes, as_bytes, ceil_div, integers_from_bytes, integers_to_bytes


@cache
def _word_bytes(bits: int) -> int:
    """Return the size of the smallest NumPy integer that holds `bits` or, if none does, the bytes needed."""
    return next((size for size in (1, 2, 4, 8) if bits <= 8 * size), ceil_div(bits, 8))


def pack(values: Array, bits: int) -> Bytes:
    size = _word_bytes(bits)
    words = integers_to_bytes(values, size) if size > 8 else as_bytes(values.astype(f"<u{size}", copy=False))
    if bits == 8 * size:
        return words
    rows = np.frombuffer(words, np.uint8).reshape(-1, size)
    return as_bytes(np.packbits(np.unpackbits(rows, axis=1, count=bits, bitorder="little"), bitorder="little"))


def unpack(data: Bytes, bits: int, count: int) -> Array:
    """Undo `pack`. `data` holds exactly `count` values."""
    size = _word_bytes(bits)
    if bits != 8 * size:
        flags = np.unpackbits(np.frombuffer(data, np.uint8), count=count * bits, bitorder="little")
        words = np.zeros((count, size), np.uint8)
        words[:, : ceil_div(bits, 8)] = np.packbits(flags.reshape(count, bits), axis=1, bitorder="little")
        data = as_bytes(words)
    return integers_from_bytes(data, size) if size > 8 else np.frombuffer(data, f"<u{size}")
