"""The calls that a worker takes: the analyst's watch, and for each attempt a line from the analyst and each owner."""

import asyncio
import time
from collections.abc import Awaitable, Callable
from dataclasses import dataclass, field
from functools import partial

from sdgmm._study.network.failures import Broken, Denied, Gone, Violation
from sdgmm._study.network.line import Line
from sdgmm._study.network.peers import Handle, Network
from sdgmm._study.network.waiting import first_of, together
from sdgmm.common.errors import LimitError, ProtocolError
from sdgmm.common.stubs import study_pb2 as pb


class Discord(Exception):
    """The owners, or the owners and the analyst, do not agree on what a round is. The text says on what."""


@dataclass
class Sitting:
    """One attempt, as a worker sees it."""

    attempt: pb.Attempt
    # For each owner in the order of the file, its line once it has called.
    calls: dict[str, "asyncio.Future[Line]"]
    # The agreement in the hello of each owner that has been admitted.
    agreements: dict[str, bytes] = field(default_factory=dict)
    over: asyncio.Event = field(default_factory=asyncio.Event)

    async def owners(self) -> list[Line]:
        return [await asyncio.shield(call) for call in self.calls.values()]


# Given an attempt, it raises ProtocolError, or returns the worker's script, which gets the line to the analyst.
Prepare = Callable[[pb.Attempt], Callable[[Sitting, Line], Awaitable[None]]]


class Reception:
    def __init__(self, net: Network, prepare: Prepare) -> None:
        self._net = net
        self._terms = net.terms
        self._prepare = prepare
        self._watched: asyncio.Future[Line] = asyncio.get_running_loop().create_future()
        self._sitting: Sitting | None = None
        self._said: list[str] = []
        net.admissions |= {
            pb.Hello.WATCH: self._admit_watch,
            pb.Hello.ANSWER: self._admit_answer,
            pb.Hello.CONTRIBUTE: self._admit_contribution,
        }

    async def until_the_end(self) -> None:
        analyst = self._terms.rules.analyst
        self._waiting([analyst])
        if not (await asyncio.wait([self._watched], timeout=self._net.deadline - time.monotonic()))[0]:
            raise Gone(analyst, "did not come in time")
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
        earlier = self._sitting
        if hello.digest != self._terms.digest or (earlier and hello.attempt.number <= earlier.attempt.number):
            raise Denied("an attempt is answered only once")
        try:
            script = self._prepare(hello.attempt)
        except ProtocolError as error:
            raise Denied(str(error)) from None
        if hello.attempt.number > len(self._terms.workers):
            raise Denied("there cannot be so many attempts")
        if earlier:
            earlier.over.set()
        loop = asyncio.get_running_loop()
        self._sitting = Sitting(hello.attempt, {name: loop.create_future() for name in self._terms.owners})
        return partial(_sit, script, self._sitting)

    def _admit_contribution(self, caller: str, hello: pb.Hello) -> Handle:
        sitting = self._sitting
        if caller not in self._terms.owners:
            raise Denied("only an owner may contribute")
        if sitting is None or hello.digest != self._terms.digest or hello.attempt != sitting.attempt:
            raise Denied("the analyst has opened no such attempt")
        if caller in sitting.agreements:
            raise Denied("an owner contributes only once to an attempt")
        sitting.agreements[caller] = hello.agreement

        async def contribute(line: Line) -> None:
            if not sitting.over.is_set():
                sitting.calls[caller].set_result(line)
                await sitting.over.wait()

        return contribute


async def _sit(script: Callable[[Sitting, Line], Awaitable[None]], sitting: Sitting, analyst: Line) -> None:
    try:
        await first_of(script(sitting, analyst), analyst.broken)
        await asyncio.shield(analyst.broken)  # the analyst closes the line when it has everything
    except Discord as discord:
        # The owners hear first, and from the worker itself, since the analyst is the likely cheat.
        await together(line.end(str(discord), disagreement=True) for line in await sitting.owners())
        await analyst.end(str(discord), disagreement=True)
    except (Violation, LimitError) as error:
        await analyst.end(str(error))
    except Broken:  # the analyst hears from the owner that was lost, or misses it
        await asyncio.shield(analyst.broken)
    except Exception as error:
        await analyst.end(f"it failed with {type(error).__name__}")  # whose text could hold a share
    finally:
        sitting.over.set()
