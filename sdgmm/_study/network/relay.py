"""The analyst's relay: it joins a caller to a worker that has dialled in, and passes on bytes that it cannot read."""

import asyncio
import secrets
from collections import Counter
from collections.abc import Awaitable, Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, suppress
from dataclasses import dataclass, field

from sdgmm._study.network.bridges import DRAIN_SECONDS
from sdgmm._study.network.failures import Cut, Denied
from sdgmm._study.network.line import Connection
from sdgmm._study.terms import Terms
from sdgmm.common.errors import ProtocolError
from sdgmm.common.rpc import framing, liveness
from sdgmm.common.rpc.calls import abandon
from sdgmm.common.stubs import relay_pb2 as pb

SERVICE = "sdgmm.relay.v1.Relay"
# From one caller to one worker. A study needs two at once, and those of earlier attempts may still be closing.
MAX_TUNNELS = 8

_HEARTBEAT = pb.Frame(heartbeat=pb.Mark()).SerializeToString()
_OPEN = pb.Frame(open=pb.Mark()).SerializeToString()


class NotStandingBy(Exception):
    """The worker that a caller wants is not at the relay now."""


class Crowded(Exception):
    """A party has as many calls at the relay as it may."""


@dataclass
class _Ring:
    """A caller's wish for a tunnel."""

    worker: str
    # The worker's end, once it has answered.
    answer: "asyncio.Future[Connection]"
    over: asyncio.Event = field(default_factory=asyncio.Event)


def relayed_workers(terms: Terms) -> list[str]:
    return [name for name in terms.workers if terms.parties[name].address is None]


class Switch:
    """Each of its methods takes a call from a listed party, whose name comes from its certificate."""

    def __init__(self, terms: Terms) -> None:
        self._terms = terms
        self._workers = relayed_workers(terms)
        # For each worker that stands by, the tickets that are yet to be sent to it.
        self._standing: dict[str, liveness.Outbox] = {}
        self._rings: dict[bytes, _Ring] = {}
        self._tunnels: Counter[object] = Counter()
        # Calls that are not tunnels, or not yet.
        self._other_calls: Counter[object] = Counter()
        self._closing = False

    def methods(self) -> dict[str, Callable[[str, Connection], Awaitable[None]]]:
        return {"StandBy": self._stand_by, "Reach": self._reach, "Answer": self._answer}

    def _other_call(self, caller: str) -> AbstractContextManager[None]:
        return _counted(self._other_calls, caller, MAX_TUNNELS * len(self._terms.parties))

    async def _stand_by(self, caller: str, connection: Connection) -> None:
        if caller not in self._workers:
            raise Denied(f"its study file does not list {caller} as a worker without an address")
        if self._closing:
            return
        with self._other_call(caller):
            self._dismiss(caller)
            outbox = self._standing[caller] = liveness.Outbox(_HEARTBEAT)
            outbox.put_nowait(_HEARTBEAT)
            try:
                with suppress(Cut, liveness.Silence):
                    while (message := await outbox.next()) is not None:
                        await liveness.hear(connection.write(message))
            finally:
                if self._standing.get(caller) is outbox:
                    self._dismiss(caller)

    def _dismiss(self, worker: str) -> None:
        """End a worker's standing by, and the wait of those who are ringing it. Open tunnels stay."""
        if (outbox := self._standing.pop(worker, None)) is not None:
            outbox.put_nowait(None)
        for ring in self._rings.values():
            if ring.worker == worker and not ring.answer.done():
                ring.answer.set_exception(NotStandingBy("its connection to the analyst was lost"))

    async def _first_frame(self, caller: str, connection: Connection) -> pb.Frame:
        with self._other_call(caller), suppress(Cut, ProtocolError, liveness.Silence):
            raw = await liveness.hear(connection.read())
            if raw and isinstance(frame := framing.parse(raw, pb.Frame), pb.Frame):
                return frame
        raise Denied("the call did not begin with a worker's name or a ticket")

    async def _reach(self, caller: str, connection: Connection) -> None:
        if caller != self._terms.rules.analyst and caller not in self._terms.owners:
            raise Denied("only the analyst and the owners call workers")
        worker = (await self._first_frame(caller, connection)).worker
        if worker not in self._workers:
            raise Denied("its study file lists no such worker without an address")
        if worker not in self._standing:
            raise NotStandingBy("it has not dialled the analyst")
        with _counted(self._tunnels, (caller, worker), MAX_TUNNELS):
            ticket = secrets.token_bytes(16)
            ring = self._rings[ticket] = _Ring(worker, asyncio.get_running_loop().create_future())
            try:
                self._standing[worker].put_nowait(pb.Frame(ticket=ticket).SerializeToString())
                answer = await liveness.hear(ring.answer)
                await connection.write(_OPEN)
                await _join(connection, answer)
            except liveness.Silence as silence:
                raise NotStandingBy(str(silence)) from None
            except Cut:
                pass
            finally:
                del self._rings[ticket]
                ring.over.set()

    async def _answer(self, caller: str, connection: Connection) -> None:
        ring = self._rings.get((await self._first_frame(caller, connection)).ticket)
        if ring is None or ring.worker != caller or ring.answer.done():
            raise Denied("nobody is waiting for this worker with that ticket")
        ring.answer.set_result(connection)
        await ring.over.wait()

    async def close(self) -> None:
        """Open no more tunnels, and give the open ones a moment to deliver their last notes."""
        self._closing = True
        for worker in self._workers:
            self._dismiss(worker)
        with suppress(TimeoutError):
            async with asyncio.timeout(DRAIN_SECONDS):
                for ring in list(self._rings.values()):
                    await ring.over.wait()


@contextmanager
def _counted(counts: Counter[object], key: object, most: int) -> Iterator[None]:
    if counts[key] >= most:
        raise Crowded(f"the relay takes at most {most} such calls from one party")
    counts[key] += 1
    try:
        yield
    finally:
        counts[key] -= 1


async def _join(one: Connection, other: Connection) -> None:
    """Pass messages both ways, until all that one end has sent before its end is passed on."""
    directions = [asyncio.create_task(_pass_on(one, other)), asyncio.create_task(_pass_on(other, one))]
    try:
        await asyncio.wait(directions, return_when=asyncio.FIRST_COMPLETED)
    finally:
        for direction in directions:
            abandon(direction)


async def _pass_on(source: Connection, sink: Connection) -> None:
    """Hold one message at a time. With gRPC's fixed window, a slow sink then slows the source."""
    with suppress(Cut):
        while (message := await source.read()) is not None:
            with suppress(Cut):  # the other direction ends the tunnel, after the sink's last messages
                await sink.write(message)
