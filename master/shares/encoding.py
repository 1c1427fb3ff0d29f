"""Turn the data into shares, one slab of columns at a time, each with noise of its own."""

from collections.abc import Iterator

import numpy as np

from sdgmm.common.arrays import Array, Bytes
from sdgmm.master.codes.code import Code
from sdgmm.master.numbers.base import Numbers
from sdgmm.master.plans.planning import Blueprint
from sdgmm.master.shares.checking import Check
from sdgmm.master.shares.noise import Noise


def shares(code: Code, side: int, blocks: Array, noise: Noise) -> Array:
    """Every worker's share. `blocks` is (p + X) × rows × columns with the data in place; the noise is drawn here."""
    flat = blocks.reshape(len(blocks), -1)
    noise.fill(code.field, flat[code.partitions :].reshape(-1))
    return code.field.matmul(code.generators[side].T, flat).reshape(-1, *blocks.shape[1:])


def slabs(numbers: Numbers, blueprint: Blueprint, noise: Noise, checks: list[Check]) -> Iterator[list[list[Bytes]]]:
    """For each slab, each worker's packed blocks in the order of the wire. The checks see them all."""
    layout, depth = blueprint.layout, blueprint.size.partitions + blueprint.size.collusion
    blocks: list[list[Array]] = []
    for start in range(0, layout.columns, layout.slab_columns):
        width = min(layout.slab_columns, layout.columns - start)
        if not blocks or width != layout.slab_columns:
            blocks = [[np.zeros((depth, rows, width), field.dtype) for field in layout.fields] for rows in layout.sides]
        for side, outs in enumerate(blocks):
            _cut(numbers, blueprint, min(side, len(numbers.sides) - 1), start, outs)
        pieces: list[list[Bytes]] = [[] for _ in range(blueprint.size.workers)]
        for at, code in enumerate(blueprint.codes):
            sides = [shares(code, side, outs[at], noise) for side, outs in enumerate(blocks)]
            if checks:
                checks[at].record(sides)
            for slot, own in enumerate(pieces):
                own += [code.field.pack(side[slot]) for side in sides]
        yield pieces


def _cut(numbers: Numbers, blueprint: Blueprint, side: int, start: int, outs: list[Array]) -> None:
    """Write the p data blocks of the slab that begins at a share's column `start`, padded with zeros.

    The order of columns does not matter to a product, so a slab takes its blocks from p adjacent runs of columns.
    """
    p, width = blueprint.size.partitions, outs[0].shape[-1]
    if blueprint.scheme.outer:
        data = numbers.read(side, start, start + width)
        numbers.write(side, data, [out.reshape(-1, width)[: len(data)] for out in outs])
        return
    data = numbers.read(side, p * start, min(p * (start + width), numbers.demand.columns))
    for j in range(p):
        block = data[:, j * width : (j + 1) * width]
        if block.shape[1]:
            numbers.write(side, block, [out[j, :, : block.shape[1]] for out in outs])
        if block.shape[1] < width:
            for out in outs:
                out[j, :, block.shape[1] :] = 0
