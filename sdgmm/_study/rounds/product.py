"""A product round: what an owner sends, what a worker answers, and what the analyst makes of the answers.

The analyst draws a uniform k × t matrix U. An owner shares its rows Lⱼ, the k rows UⱼLⱼ, and its rows Rⱼ if the product
is rectangular, each with noise of its own. It also gives worker i an addend Zᵢ that is uniform subject to Σ wᵢZᵢ = 0.
The worker stacks the owners' rows, adds up their check rows, and answers the product of its shares plus the addends.
The weighted sum of the answers is [L; UL]·Rᵀ, or the Gram matrix of [L; UL]. Without the addends, the answers and one
share would tell apart inputs that have the same product.
"""

from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from functools import reduce

import numpy as np

from sdgmm._study.rounds.plan import ProductPlan
from sdgmm.common.algebra import triangle
from sdgmm.common.algebra.noise import Expansion, Noise, new_key
from sdgmm.common.algebra.prime_field import PrimeField
from sdgmm.common.arrays import Array, Bytes
from sdgmm.common.errors import Error
from sdgmm.common.memory import core_count, memory_limit
from sdgmm.master.matrix import Matrix
from sdgmm.master.numbers import residues
from sdgmm.master.numbers.base import Scaling
from sdgmm.worker.answer import Answer
from sdgmm.worker.kernels.choice import choose_kernel
from sdgmm.worker.kernels.tiling import choose_method

# For each worker, what it is sent.
Parcels = list[list[Bytes]]
# One owner's part of a slab: for each side, its block in each field, or None if it has no rows there.
Blocks = list[list[Array] | None]


def draw_secrets(plan: ProductPlan) -> list[Array]:
    """Return a fresh U in each field."""
    noise = Noise()
    return [noise.draw(field, plan.checks, plan.rows) for field in plan.fields]


def packed_secrets(plan: ProductPlan, secrets: list[Array], rows: slice) -> list[Bytes]:
    return [field.pack(secret[:, rows]) for field, secret in zip(plan.fields, secrets, strict=True)]


def split_addend(field: PrimeField, weights: Array, wanted: Array, noise: Noise) -> Array:
    """Return a row for each worker, uniform subject to `weights @ rows == wanted`. No weight is zero."""
    rows = noise.draw(field, weights.shape[1], len(wanted))
    rest = field.subtract(wanted, field.matmul(weights[:, 1:], rows[1:])[0])
    rows[0] = field.multiply(rest, field.array([field.inverse(int(weights[0, 0]))]))
    return rows


def contribution(plan: ProductPlan, secrets: list[Array], sides: Sequence[Matrix | None]) -> Iterator[Parcels]:
    """Yield all that an owner sends in one round: addends, keys, and slabs. Its randomness is drawn here and now."""
    noise = Noise()
    yield from addends(plan, noise)
    keys = {slot: new_key() for slot in plan.seeded}
    yield [[keys[slot]] if slot in keys else [] for slot in range(plan.crew.size.workers)]
    yield from slabs(plan, secrets, sides, noise, list(keys.values()))


def addends(plan: ProductPlan, noise: Noise) -> Iterator[Parcels]:
    """Yield addends that cancel, one field at a time."""
    for field, weights in zip(plan.fields, plan.weights, strict=True):
        zeros = np.zeros(plan.layout.answer_entries, field.dtype)
        yield [[field.pack(row)] for row in split_addend(field, weights, zeros, noise)]


def _expansions(plan: ProductPlan, key: bytes, side: int) -> list[Expansion]:
    return [Expansion(field, key, 2 * number + side) for number, field in enumerate(plan.fields)]


def slabs(
    plan: ProductPlan, secrets: list[Array], sides: Sequence[Matrix | None], noise: Noise, keys: Sequence[bytes] = ()
) -> Iterator[Parcels]:
    """Yield the shares of an owner's rows on each side. With `keys`, the noise is what they expand to."""
    encoders = [_SideEncoder(plan, secrets, at, own, noise, keys) for at, own in enumerate(sides) if own is not None]
    slots = [slot for slot in range(plan.crew.size.workers) if slot not in plan.seeded]
    for start, width in plan.slabs() if encoders else ():
        parcels: Parcels = [[] for _ in plan.crew.workers]
        for encoder in encoders:
            for code, blocks in zip(plan.codes, encoder.blocks(start, width), strict=True):
                shares = code.field.matmul(code.generators[0].T[slots], blocks.reshape(len(blocks), -1))
                for slot, share in zip(slots, shares, strict=True):
                    parcels[slot].append(code.field.pack(share))
        yield parcels


class _SideEncoder:
    """Turns one side's columns into p blocks of data and X blocks of noise, in each field."""

    def __init__(
        self, plan: ProductPlan, secrets: list[Array], side: int, matrix: Matrix, noise: Noise, keys: Sequence[bytes]
    ) -> None:
        self._plan = plan
        self._secrets = secrets if side == 0 else None
        self._matrix = matrix
        self._noise = noise
        self._expansions = [_expansions(plan, key, side) for key in keys]
        self._blocks: list[Array] = []

    def blocks(self, start: int, width: int) -> list[Array]:
        plan = self._plan
        partitions = plan.crew.size.partitions
        rows = self._matrix.rows
        data = self._matrix.read(partitions * start, min(partitions * (start + width), self._matrix.columns))
        if not self._blocks or data.shape[1] < partitions * plan.layout.slab_columns:
            shape = partitions + plan.crew.size.collusion, rows + (plan.checks if self._secrets else 0), width
            self._blocks = [np.zeros(shape, field.dtype) for field in plan.fields]
        scaling = Scaling(None, plan.shape.bits + 1)
        for at, left in enumerate(range(0, data.shape[1], width)):
            run = data[:, left : left + width]
            residues.write(run, scaling, plan.fields, [own[at, :rows, : run.shape[1]] for own in self._blocks])
        for number, (field, own) in enumerate(zip(plan.fields, self._blocks, strict=True)):
            if self._secrets:
                own[:partitions, rows:] = field.matmul(self._secrets[number], own[:partitions, :rows])
            if not self._expansions:
                self._noise.fill(field, own[partitions:].reshape(-1))
            for at, expansions in enumerate(self._expansions, partitions):
                expansions[number].fill(own[at].reshape(-1))
        return self._blocks


class SeededShare:
    """The share that one owner's key stands for, a slab at a time."""

    def __init__(self, plan: ProductPlan, owner: int, key: bytes) -> None:
        self._plan = plan
        self._sides = [(rows, _expansions(plan, key, side)) for side, rows in enumerate(plan.heights(owner))]

    def next_slab(self, width: int) -> Blocks:
        slab: Blocks = []
        for rows, expansions in self._sides:
            blocks = [np.empty((rows, width), field.dtype) for field in self._plan.fields]
            for expansion, block in zip(expansions, blocks, strict=True):
                expansion.fill(block.reshape(-1))
            slab.append(blocks if rows else None)
        return slab


class Stack:
    """A worker's running answer. Its memory does not depend on the number of observations."""

    def __init__(self, plan: ProductPlan) -> None:
        self._plan = plan
        self._threads = core_count()
        one_slab = replace(plan.layout, columns=plan.layout.slab_columns)
        self.answer = Answer(plan.layout, choose_method(one_slab, choose_kernel(), self._threads, memory_limit() // 8))

    def add(self, number: int, start: int, addend: Array) -> None:
        """Add to the answer in the field of that number, from entry `start` on."""
        sums = self.answer.sums[number][start : start + len(addend)]
        sums[:] = self._plan.fields[number].add(sums, addend)

    def multiply(self, slab: list[Blocks], width: int) -> None:
        """Take in one slab, which has each owner's blocks."""
        checks = self._plan.checks

        def block(number: int, side: int, *_: int) -> Array:
            blocks = [fields[number] for own in slab if (fields := own[side])]
            if side == 0:
                summed = reduce(self._plan.fields[number].add, (each[-checks:] for each in blocks))
                blocks = [*(each[:-checks] for each in blocks), summed]
            return np.vstack(blocks).reshape(-1)

        with ThreadPoolExecutor(self._threads) as cores:
            for steps in self.answer.multiply(block, width):
                list((cores.map if len(steps) > 1 else map)(lambda step: step(), steps))


def failed_check(workers: Sequence[str]) -> Error:
    return Error(
        f"the answers failed the check, so there is no result: one of the workers ({', '.join(workers)}) or of the "
        "owners sent something wrong, and the check cannot tell which"
    )


def decode(plan: ProductPlan, secrets: list[Array], totals: list[Array]) -> Array:
    """Return the product in Python integers, from each field's weighted sum of answers, if it passes the check."""
    rows = plan.rows
    layout = plan.layout
    found = []
    for field, secret, total in zip(plan.fields, secrets, totals, strict=True):
        whole = triangle.unpack(total, layout.rows) if layout.triangular else total.reshape(layout.sides)
        if not np.array_equal(field.matmul(secret, whole[:rows]), whole[rows:]):
            raise failed_check(plan.crew.workers)
        found.append(triangle.pack_band(whole[:rows, :rows]) if layout.triangular else whole[:rows].reshape(-1))
    if len(found) == 1:
        order = plan.fields[0].order
        entries = found[0].astype(object)
        entries[entries > order // 2] -= order
    else:
        entries = residues.to_integers(plan.fields, found).astype(object)
    return triangle.unpack(entries, rows) if layout.triangular else entries.reshape(rows, -1)
