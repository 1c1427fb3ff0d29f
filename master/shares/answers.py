"""From a worker's bytes to a checked answer, and from a quorum of answers to the result."""

from collections.abc import Collection
from typing import cast

import numpy as np

from sdgmm.common.algebra import triangle
from sdgmm.common.arrays import Array
from sdgmm.common.errors import ProtocolError
from sdgmm.common.layout import Layout
from sdgmm.master.codes import decoding
from sdgmm.master.numbers.base import Numbers
from sdgmm.master.plans.planning import Blueprint
from sdgmm.master.shares.checking import Check
from sdgmm.master.watch import Watch

# One vector for each field.
Answer = list[Array]

# Entries decoded at a time, so that all steps work in cache.
_RUN = 1 << 15


def examine(layout: Layout, checks: list[Check], slot: int, data: memoryview) -> Answer:
    """Raises ProtocolError if the answer is malformed or wrong."""
    answer, at = [], 0
    for field in layout.fields:
        size = field.packed_bytes(layout.answer_entries)
        answer.append(field.unpack(data[at : at + size], layout.answer_entries))
        at += size
    if not all(check.passes(slot, vector) for check, vector in zip(checks, answer, strict=False)):
        raise ProtocolError("its answer failed the check")
    return answer


def is_quorum(blueprint: Blueprint, slots: Collection[int]) -> bool:
    return blueprint.scheme.promises(blueprint.size, slots) and all(
        decoding.weights(code, tuple(sorted(slots))) is not None for code in blueprint.codes
    )


def decode(numbers: Numbers, blueprint: Blueprint, answers: dict[int, Answer], watch: Watch) -> Array:
    """Empties `answers`, whose memory the result needs."""
    slots, layout, demand = tuple(sorted(answers)), blueprint.layout, numbers.demand
    weights = [cast(Array, decoding.weights(code, slots)) for code in blueprint.codes]
    entries = np.empty((0, 0))
    for start in range(0, layout.answer_entries, _RUN):
        watch.check()
        elements = [
            code.field.matmul(weights[at], np.stack([answers[slot][at][start : start + _RUN] for slot in slots]))
            for at, code in enumerate(blueprint.codes)
        ]
        run = numbers.recombine([each.reshape(-1) for each in elements]).reshape(len(weights[0]), -1)
        if not start:
            entries = np.empty((len(run), layout.answer_entries), run.dtype)
        entries[:, start : start + _RUN] = run
    answers.clear()
    if layout.triangular:
        return numbers.finish(triangle.unpack(entries[0], layout.rows))
    across = blueprint.size.partitions if blueprint.scheme.outer else 1
    matrix = entries.reshape(across, across, *layout.sides).swapaxes(1, 2).reshape(across * layout.rows, -1)
    return numbers.finish(matrix[: demand.shape[0], : demand.shape[1]].copy())
