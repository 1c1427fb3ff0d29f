"""A worker. It answers once, only to the analyst, and only when every owner has contributed."""

import asyncio
import time
from collections.abc import Awaitable, Callable
from dataclasses import dataclass, field
from functools import partial
from math import prod
from typing import Any

from sdgmm._study.plan import Plan
from sdgmm._study.roles.lines import Broken, Line, first_of, together
from sdgmm._study.roles.network import Denied, Network
from sdgmm._study.sharing import Stack
from sdgmm.common.arrays import Array
from sdgmm.common.errors import ProtocolError
from sdgmm.common.stubs import study_pb2 as pb

Handle = Callable[[Line], Awaitable[None]]


@dataclass
class _Attempt:
    message: pb.Attempt
    plan: Plan
    # For each owner, its line once it has called.
    owners: dict[str, "asyncio.Future[Line]"]
    admitted: set[str] = field(default_factory=set)
    over: asyncio.Event = field(default_factory=asyncio.Event)


class Worker:
    def __init__(self, net: Network) -> None:
        self._net, self._terms = net, net.terms
        self._watched: asyncio.Future[Line] = asyncio.get_running_loop().create_future()
        self._attempt: _Attempt | None = None
        self._said: list[str] = []
        net.admissions |= {
            pb.Hello.WATCH: self._admit_watch,
            pb.Hello.ANSWER: self._admit_answer,
            pb.Hello.CONTRIBUTE: self._admit_contribution,
        }

    async def run(self) -> None:
        analyst = self._terms.rules.analyst
        self._waiting([analyst])
        if not (await asyncio.wait([self._watched], timeout=self._net.deadline - time.monotonic()))[0]:
            raise Broken(analyst, "did not come in time")
        line = self._watched.result()
        try:
            await line.receive("end")
        finally:
            line.close()

    def _waiting(self, names: list[str]) -> None:
        """A party with other roles hears it from those."""
        names = [name for name in self._terms.parties if name in names]
        if names != self._said and not self._net.own.variables and self._net.own.name != self._terms.rules.analyst:
            self._net.say(f"waiting for {', '.join(names)}")
        self._said = names

    def _only_the_analyst(self, caller: str) -> None:
        if caller != self._terms.rules.analyst:
            raise Denied("only the analyst may ask that")

    def _admit_watch(self, caller: str, _hello: pb.Hello) -> Handle:
        self._only_the_analyst(caller)

        async def watch(line: Line) -> None:
            if not self._watched.done():
                line.on_waiting = self._waiting
                self._watched.set_result(line)
                await line.closed.wait()

        return watch

    def _admit_answer(self, caller: str, hello: pb.Hello) -> Handle:
        self._only_the_analyst(caller)
        earlier = self._attempt
        if hello.digest != self._terms.digest or (earlier and hello.attempt.number <= earlier.message.number):
            raise Denied("an attempt is answered only once")
        try:
            plan = Plan.of(self._terms, hello.attempt.lost, hello.attempt.observations)
        except ProtocolError as error:
            raise Denied(str(error)) from None
        if self._net.own.name not in plan.workers or hello.attempt.number > len(self._terms.workers):
            raise Denied("this worker has no place in such an attempt")
        if earlier:
            earlier.over.set()
        loop = asyncio.get_running_loop()
        self._attempt = _Attempt(hello.attempt, plan, {name: loop.create_future() for name in self._terms.owners})
        return partial(self._answer, self._attempt)

    def _admit_contribution(self, caller: str, hello: pb.Hello) -> Handle:
        attempt = self._attempt
        if caller not in self._terms.owners:
            raise Denied("only an owner may contribute")
        if attempt is None or hello.digest != self._terms.digest or hello.attempt != attempt.message:
            raise Denied("the analyst has opened no such attempt")
        if caller in attempt.admitted:
            raise Denied("an owner contributes only once to an attempt")
        attempt.admitted.add(caller)

        async def contribute(line: Line) -> None:
            if not attempt.over.is_set():
                attempt.owners[caller].set_result(line)
                await attempt.over.wait()

        return contribute

    async def _answer(self, attempt: _Attempt, analyst: Line) -> None:
        stack = await asyncio.to_thread(Stack, attempt.plan)
        try:
            await first_of(self._take_in(attempt, stack), analyst.broken)
            await analyst.send(None, stack.answer.pieces())
            await asyncio.shield(analyst.broken)  # it closes the line when it has everything
        except Broken as broken:
            if broken.problem.startswith("broke"):
                await analyst.end(str(broken))
            else:  # the analyst hears from that owner, or misses it
                await asyncio.shield(analyst.broken)
        finally:
            stack.answer.stopped.set()
            attempt.over.set()

    async def _take_in(self, attempt: _Attempt, stack: Stack) -> None:
        """The owners' slabs are read in step, and one is multiplied while the next arrives."""
        plan, owners = attempt.plan, [await asyncio.shield(line) for line in attempt.owners.values()]

        async def read(line: Line, *shape: int) -> list[Array]:
            data = await line.receive_bytes(plan.packed_bytes(prod(shape)))
            try:
                return plan.unpack(data, *shape)
            except ProtocolError as error:
                raise line.violation(error) from None

        async def slab(start: int) -> list[list[Array]]:
            heights = (len(self._terms.columns_of(line.peer)) + plan.checks for line in owners)
            return await together(
                read(line, rows, plan.width(start)) for line, rows in zip(owners, heights, strict=True)
            )

        for line in owners:
            await asyncio.to_thread(stack.add, await read(line, plan.layout.answer_entries))
        running: Awaitable[None] = asyncio.sleep(0)
        for start in plan.slabs:
            both: list[Awaitable[Any]] = [slab(start), running]
            running = asyncio.to_thread(stack.multiply, (await together(both))[0])
        await running
        await together(line.end() for line in owners)
