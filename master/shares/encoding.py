"""Turn the data into shares, one slab of columns at a time, each with noise of its own."""

from collections.abc import Iterator, Mapping
from typing import cast

import numpy as np

from sdgmm.common import native
from sdgmm.common.algebra.fields import FiniteField
from sdgmm.common.algebra.noise import Expansion, Noise
from sdgmm.common.arrays import Array, Bytes, as_bytes
from sdgmm.master.codes.code import Code, with_bare_noise
from sdgmm.master.numbers import residues
from sdgmm.master.numbers.base import Numbers
from sdgmm.master.plans.blueprint import Blueprint
from sdgmm.master.shares.checking import Check

if native.BYTES:
    from sdgmm.common.algebra import _bytes

# A slab lists each worker's packed blocks in the order of the wire. They last until the next slab is made.
Slab = list[list[Bytes]]


def shares(code: Code, side: int, blocks: Array) -> Array:
    """Return every worker's share of the p blocks of data and X of noise that are stacked in `blocks`."""
    return code.field.matmul(code.generators[side].T, blocks.reshape(len(blocks), -1)).reshape(-1, *blocks.shape[1:])


class Encoder:
    """One encoding of the input's columns from `first` on. The checks see every share.

    The share of a slot in `keys` is what its key expands to. There are at most X such slots.
    """

    def __init__(
        self,
        numbers: Numbers,
        blueprint: Blueprint,
        noise: Noise,
        checks: list[Check],
        keys: Mapping[int, bytes],
        first: int = 0,
    ) -> None:
        self._numbers = numbers
        self._blueprint = blueprint
        self._checks = checks
        self._first = first
        self._noise = noise
        self._codes = blueprint.codes
        self._keys = list(keys.values())
        if keys:
            others = [slot for slot in range(blueprint.size.workers) if slot not in keys]
            slots = (*keys, *others)[: blueprint.size.collusion]
            self._codes = tuple(with_bare_noise(code, slots) for code in self._codes)
        self._expansions = {
            (number, side): [Expansion(cast(FiniteField, field), key, 2 * number + side) for key in self._keys]
            for number, field in enumerate(blueprint.fields)
            for side in range(len(blueprint.layout.sides))
        }
        self._buffers: dict[object, Array] = {}

    def slabs(self) -> Iterator[Slab]:
        layout = self._blueprint.layout
        for start in range(0, layout.columns, layout.slab_columns):
            width = min(layout.slab_columns, layout.columns - start)
            data = [self._read(side, start, width) for side in range(len(self._numbers.sides))]
            yield self._in_c(data, width) or self._in_numpy(data, width)

    def _source(self, side: int) -> int:
        """Return which input a side is made from. Both shares of a Gram matrix come from its one input."""
        return min(side, len(self._numbers.sides) - 1)

    def _read(self, side: int, start: int, width: int) -> Array:
        """Read a slab's data as p adjacent runs of columns, since their order does not matter to a product."""
        runs = 1 if self._blueprint.scheme.outer else self._blueprint.size.partitions
        stop = min(runs * (start + width), self._blueprint.demand.columns)
        return self._numbers.read(side, self._first + runs * start, self._first + stop)

    def _buffer(self, name: object, shape: tuple[int, ...], dtype: object = np.uint8) -> Array:
        if name not in self._buffers or self._buffers[name].shape != shape:
            self._buffers[name] = np.zeros(shape, cast(np.dtype[np.generic], dtype))
        return self._buffers[name]

    def _draw(self, number: int, side: int, blocks: Array) -> None:
        """Fill the X noise blocks of one field and side."""
        for expansion, block in zip(self._expansions[number, side], blocks, strict=False):
            expansion.fill(block.reshape(-1))
        self._noise.fill(self._blueprint.fields[number], blocks[len(self._keys) :].reshape(-1))

    def _in_c(self, data: list[Array], width: int) -> Slab | None:
        fields = self._blueprint.fields
        size = self._blueprint.size
        sides = self._blueprint.layout.sides
        if self._blueprint.scheme.outer or not all(field.is_native for field in fields):
            return None
        scalings = [self._numbers.scaling(side) for side in range(len(data))]
        numbers = [scaling and residues.for_c(block, scaling) for block, scaling in zip(data, scalings, strict=True)]
        if len(usable := [each for each in numbers if each]) < len(data):
            return None
        moduli = bytes(field.order for field in residues.prime_fields(self._blueprint.layout))
        k = max((len(check.secrets[0]) for check in self._checks), default=0)
        encoded = []
        projected = []
        for side, rows in enumerate(sides):
            noise = self._buffer(("noise", side), (len(fields), size.collusion, rows, width))
            secrets = self._buffer(("secrets", side), (len(fields), k, rows))
            for number in range(len(fields)):
                self._draw(number, side, noise[number])
            for check, own in zip(self._checks, secrets, strict=False):
                own[: len(check.secrets[side])] = check.secrets[side]
            generators = np.array([code.generators[side].T for code in self._codes], order="C")
            encoded.append(self._buffer(("shares", side), (size.workers, len(fields), rows, width)))
            projected.append(self._buffer(("projected", side), (len(fields), size.workers, k, width)))
            sizes = size.workers, size.partitions, size.collusion, k, width
            _bytes.encode(
                usable[self._source(side)], moduli, sizes, generators, noise, secrets, encoded[-1], projected[-1]
            )
        for number, check in enumerate(self._checks):
            check.record_projected([each[number, :, : len(check.secrets[0])] for each in projected])
        if len(sides) == 1:
            return [[as_bytes(share)] for share in encoded[0]]
        return [
            [as_bytes(block) for pair in zip(*own, strict=True) for block in pair] for own in zip(*encoded, strict=True)
        ]

    def _in_numpy(self, data: list[Array], width: int) -> Slab:
        fields = self._blueprint.fields
        size = self._blueprint.size
        blocks = []
        for side, rows in enumerate(self._blueprint.layout.sides):
            shape = size.partitions + size.collusion, rows, width
            blocks.append([self._buffer((field, side), shape, field.dtype) for field in fields])
            self._cut(self._source(side), data[self._source(side)], blocks[-1])
        slab: Slab = [[] for _ in range(size.workers)]
        for number, code in enumerate(self._codes):
            for side, outs in enumerate(blocks):
                self._draw(number, side, outs[number][size.partitions :])
            sides = [shares(code, side, outs[number]) for side, outs in enumerate(blocks)]
            if self._checks:
                self._checks[number].record(sides)
            for slot, own in enumerate(slab):
                own += [code.field.pack(side[slot]) for side in sides]
        return slab

    def _cut(self, source: int, data: Array, outs: list[Array]) -> None:
        """Write the p data blocks, padded with zeros."""
        scaling = self._numbers.scaling(source)
        fields = residues.prime_fields(self._blueprint.layout)
        width = outs[0].shape[-1]
        if self._blueprint.scheme.outer:
            residues.write(data, scaling, fields, [out.reshape(-1, width)[: len(data)] for out in outs])
            return
        for j in range(self._blueprint.size.partitions):
            block = data[:, j * width : (j + 1) * width]
            if block.shape[1]:
                residues.write(block, scaling, fields, [out[j, :, : block.shape[1]] for out in outs])
            for out in outs:
                out[j, :, block.shape[1] :] = 0
