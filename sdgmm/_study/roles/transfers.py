"""Move the bytes of a round over lines, a piece at a time. Arithmetic runs on threads, so that heartbeats go on."""

import asyncio
from collections.abc import Awaitable, Iterator, Sequence
from typing import Any

import numpy as np

from sdgmm._study.network.line import Line
from sdgmm._study.network.waiting import together
from sdgmm._study.rounds.plan import ProductPlan
from sdgmm._study.rounds.product import Blocks, Parcels, SeededShare, Stack
from sdgmm._study.rounds.sums import PIECE_ENTRIES, SumPlan, pieces
from sdgmm.common.algebra.noise import KEY_BYTES, Noise
from sdgmm.common.algebra.prime_field import PrimeField
from sdgmm.common.arrays import Array
from sdgmm.common.errors import ProtocolError

# Elements of a byte or two are cheap, so they go in longer pieces.
_NARROW_PIECE_ENTRIES = 1 << 20


def _pieces(field: PrimeField, entries: int) -> Iterator[tuple[int, int]]:
    return pieces(entries, PIECE_ENTRIES if field.dtype == object else _NARROW_PIECE_ENTRIES)


async def receive_elements(line: Line, field: PrimeField, count: int) -> Array:
    data = await line.receive_bytes(field.packed_bytes(count))
    try:
        return await asyncio.to_thread(field.unpack, data, count) if field.bits > 32 else field.unpack(data, count)
    except ProtocolError as error:
        raise line.violation(error) from None


async def deliver(workers: Sequence[Line], contribution: Iterator[Parcels]) -> None:
    """Send an owner's parcels, each to its worker."""
    while (parcels := await asyncio.to_thread(next, contribution, None)) is not None:
        await together(line.send(None, own) for line, own in zip(workers, parcels, strict=True))


async def take_in(plan: ProductPlan, slot: int, owners: Sequence[Line]) -> Stack:
    """Return a worker's answer, once every owner's contribution to a product is in it."""
    stack = await asyncio.to_thread(Stack, plan)
    try:
        for line in owners:
            for number, field in enumerate(plan.fields):
                for start, length in _pieces(field, plan.layout.answer_entries):
                    stack.add(number, start, await receive_elements(line, field, length))
        await (_expand_shares if slot in plan.seeded else _receive_shares)(plan, owners, stack)
    finally:
        stack.answer.stopped.set()
    return stack


async def send_answer(plan: ProductPlan, stack: Stack, analyst: Line) -> None:
    for field, sums in zip(plan.fields, stack.answer.sums, strict=True):
        for start, length in _pieces(field, len(sums)):
            await analyst.send(None, [await asyncio.to_thread(field.pack, sums[start : start + length])])


async def _receive_shares(plan: ProductPlan, owners: Sequence[Line], stack: Stack) -> None:
    """The owners' slabs are read in step, and one is multiplied while the next arrives."""

    async def blocks(at: int, width: int) -> Blocks:
        return [
            [(await receive_elements(owners[at], field, rows * width)).reshape(rows, width) for field in plan.fields]
            if rows
            else None
            for rows in plan.heights(at)
        ]

    running: Awaitable[None] = asyncio.sleep(0)
    for _, width in plan.slabs():
        both: list[Awaitable[Any]] = [together(blocks(at, width) for at in range(len(owners))), running]
        running = asyncio.to_thread(stack.multiply, (await together(both))[0], width)
    await running


async def _expand_shares(plan: ProductPlan, owners: Sequence[Line], stack: Stack) -> None:
    shares = [SeededShare(plan, at, bytes(await line.receive_bytes(KEY_BYTES))) for at, line in enumerate(owners)]

    def take_slab(width: int) -> None:
        stack.multiply([share.next_slab(width) for share in shares], width)

    for _, width in plan.slabs():
        await asyncio.to_thread(take_slab, width)


async def receive_product(plan: ProductPlan, workers: Sequence[Line]) -> list[Array]:
    """Return the weighted sum of the workers' answers in each field."""
    totals = []
    for field, weights in zip(plan.fields, plan.weights, strict=True):
        totals.append(np.empty(plan.layout.answer_entries, field.dtype))
        for start, length in _pieces(field, plan.layout.answer_entries):
            answers = await together(receive_elements(line, field, length) for line in workers)
            totals[-1][start : start + length] = field.matmul(weights, np.stack(answers))[0]
    return totals


def dealt(plan: SumPlan, vector: Array | None) -> Iterator[Parcels]:
    """Yield an owner's shares of its vector for a sum round, with fresh noise."""
    noise = Noise()
    for start, length in pieces(plan.entries):
        yield [
            [share] for share in plan.deal(None if vector is None else vector[start : start + length], length, noise)
        ]


async def add_up(plan: SumPlan, owners: Sequence[Line], receivers: Sequence[Line]) -> None:
    """Answer each piece of a sum once every owner has contributed to it."""
    for _, length in pieces(plan.entries):
        shares = await together(receive_elements(line, plan.field, length) for line in owners)
        total = await asyncio.to_thread(plan.add, shares)
        await together(line.send(None, [total]) for line in receivers)


async def receive_sum(plan: SumPlan, workers: Sequence[Line]) -> Array:
    parts = []
    for _, length in pieces(plan.entries):
        answers = await together(receive_elements(line, plan.field, length) for line in workers)
        parts.append(await asyncio.to_thread(plan.reveal, answers))
    return np.concatenate(parts)
