"""Unpack a worker's bytes into an answer, and check it."""

from collections import deque
from collections.abc import Collection
from contextlib import suppress

import numpy as np

from sdgmm.common import disk
from sdgmm.common.arrays import Array
from sdgmm.common.errors import ProtocolError
from sdgmm.common.layout import Layout
from sdgmm.master.codes import decoding
from sdgmm.master.plans.blueprint import Blueprint
from sdgmm.master.shares.checking import Check

# One vector for each field.
Answer = list[Array]


class Buffers:
    """A pool of buffers for answers, which are used again from pass to pass. Threads may share it."""

    def __init__(self, on_disk: bool) -> None:
        self._on_disk = on_disk
        self._spare: deque[memoryview] = deque()

    def take(self, size: int) -> memoryview:
        with suppress(IndexError):
            while len(buffer := self._spare.pop()) != size:
                pass
            return buffer
        return (disk.temporary((size,), np.uint8) if self._on_disk else np.empty(size, np.uint8)).data

    def give_back(self, buffer: memoryview) -> None:
        """Put a buffer back in the pool. Nothing may write to it any more."""
        self._spare.append(buffer)


def examine(layout: Layout, checks: list[Check], slot: int, data: memoryview) -> Answer:
    """Return the answer that the bytes hold, or raise ProtocolError if it is malformed or wrong."""
    answer = []
    at = 0
    for field in layout.fields:
        size = field.packed_bytes(layout.answer_entries)
        answer.append(field.unpack(data[at : at + size], layout.answer_entries))
        at += size
    if not all(check.passes(slot, vector) for check, vector in zip(checks, answer, strict=False)):
        raise ProtocolError("its answer failed the check")
    return answer


def is_quorum(blueprint: Blueprint, slots: Collection[int]) -> bool:
    """Return whether the answers of the workers in `slots` decode, in every field."""
    return blueprint.scheme.promises(blueprint.size, slots) and all(
        decoding.weights(code, tuple(sorted(slots))) is not None for code in blueprint.codes
    )
