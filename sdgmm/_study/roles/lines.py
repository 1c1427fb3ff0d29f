"""A conversation between two parties. It keeps itself alive, notices silence, and believes nothing that it hears."""

import asyncio
from collections.abc import Awaitable, Callable, Iterable
from contextlib import suppress
from typing import Any, TypeVar

import grpc

from sdgmm.common.arrays import Bytes
from sdgmm.common.errors import ProtocolError, QuorumError
from sdgmm.common.rpc import framing
from sdgmm.common.rpc.calls import abandon
from sdgmm.common.rpc.channels import explain
from sdgmm.common.stubs import study_pb2 as pb

T = TypeVar("T")

SILENCE_SECONDS = 15.0
_FAREWELL_SECONDS = 2.0
HEARTBEAT = pb.Note(heartbeat=pb.Signal()).SerializeToString()


class Broken(QuorumError):
    """A party is lost, has refused, or has broken the protocol."""

    def __init__(self, party: str, problem: str) -> None:
        super().__init__(f"{party} {problem}")
        self.party, self.problem = party, problem


async def first_of(work: Awaitable[T], *alarms: "asyncio.Future[Broken]") -> T:
    """The result of `work`, unless an alarm goes off before it."""
    task = asyncio.ensure_future(work)
    either: list[asyncio.Future[Any]] = [task, *alarms]
    try:
        await asyncio.wait(either, return_when=asyncio.FIRST_COMPLETED)
        if task.done():
            return task.result()
        raise next(alarm.result() for alarm in alarms if alarm.done())
    finally:
        abandon(task)


async def together(works: Iterable[Awaitable[T]]) -> list[T]:
    """All results. The first error cancels the rest."""
    tasks = [asyncio.ensure_future(work) for work in works]
    try:
        return await asyncio.gather(*tasks)
    finally:
        for task in tasks:
            abandon(task)


class Line:
    """`stream` is a client's call, which comes with its channel, or a server's context."""

    def __init__(self, peer: str, stream: Any, channel: grpc.aio.Channel | None = None) -> None:
        self.peer = peer
        self.broken: asyncio.Future[Broken] = asyncio.get_running_loop().create_future()
        self.closed = asyncio.Event()
        self.on_waiting: Callable[[list[str]], None] = lambda parties: None
        self._stream, self._channel = stream, channel
        self._inbox: asyncio.Queue[pb.Note | memoryview] = asyncio.Queue(4)
        self._outbox: asyncio.Queue[bytes] = asyncio.Queue(4)
        self._rest = memoryview(b"")
        self._reader, self._writer = asyncio.create_task(self._read_all()), asyncio.create_task(self._write_all())

    def fault(self, problem: str) -> Broken:
        if not self.broken.done():
            self.broken.set_result(Broken(self.peer, problem))
        return self.broken.result()

    def violation(self, what: object) -> Broken:
        return self.fault(f"broke the protocol: {what}")

    async def _read_all(self) -> None:
        budget = framing.HeartbeatBudget()
        try:
            while True:
                async with asyncio.timeout(SILENCE_SECONDS):
                    raw = await self._stream.read()
                if not isinstance(raw, bytes):
                    self.fault("was lost: it closed the connection")
                    return
                note = framing.parse(raw, pb.Note)
                if isinstance(note, memoryview) or framing.part(note) not in ("heartbeat", "waiting", "end"):
                    await self._inbox.put(note)
                elif note.end.problem:
                    self.fault(f"ended the study: {framing.printable(note.end.problem, 1000)}")
                    return
                elif note.HasField("end"):
                    await self._inbox.put(note)
                    return
                else:
                    budget.spend()
                    if note.waiting.parties:
                        self.on_waiting(list(note.waiting.parties))
        except TimeoutError:
            self.fault(f"was lost: it was silent for {SILENCE_SECONDS:g} s")
        except ProtocolError as error:
            self.violation(error)
        except grpc.aio.AioRpcError as error:
            self.fault(f"was lost: {explain(error)}")
        except (grpc.aio.BaseError, asyncio.InvalidStateError, asyncio.CancelledError):
            self.fault("was lost: the connection was lost")

    async def _write_all(self) -> None:
        """If a write fails, the reader is about to learn why."""
        with suppress(grpc.aio.BaseError, grpc.RpcError, asyncio.InvalidStateError):
            while True:
                try:
                    async with asyncio.timeout(framing.HEARTBEAT_SECONDS):
                        message = await self._outbox.get()
                except TimeoutError:
                    message = HEARTBEAT
                if not message:
                    return
                await self._stream.write(message)

    async def _put(self, message: bytes) -> None:
        if self._outbox.full() or self.broken.done():
            await first_of(self._outbox.put(message), self.broken)
        else:
            self._outbox.put_nowait(message)

    async def send(self, note: pb.Note | None, pieces: Iterable[Bytes] = ()) -> None:
        if note is not None:
            await self._put(note.SerializeToString())
        for message in framing.data_messages(pieces):
            await self._put(message)

    def mention(self, note: pb.Note) -> None:
        """Sent only if there is room."""
        with suppress(asyncio.QueueFull):
            self._outbox.put_nowait(note.SerializeToString())

    async def _next(self) -> pb.Note | memoryview:
        return await first_of(self._inbox.get(), self.broken) if self._inbox.empty() else self._inbox.get_nowait()

    async def receive(self, *kinds: str) -> pb.Note:
        note = None if self._rest else await self._next()
        if not isinstance(note, pb.Note) or framing.part(note) not in kinds:
            raise self.violation("it sent a message out of order")
        return note

    async def receive_bytes(self, count: int) -> memoryview:
        """Memory is taken only as they arrive."""
        pieces = []
        while count:
            if not self._rest:
                if not isinstance(message := await self._next(), memoryview):
                    raise self.violation("its data ended early")
                self._rest = message
            pieces.append(self._rest[:count])
            self._rest, count = self._rest[count:], count - len(pieces[-1])
        return pieces[0] if len(pieces) == 1 else memoryview(b"".join(pieces))

    async def flushed(self) -> None:
        """Nothing more is sent after what is queued."""
        await self._outbox.put(b"")
        await asyncio.wait([self._writer], timeout=_FAREWELL_SECONDS)

    async def end(self, problem: str = "") -> None:
        """Say so, give that a moment to arrive, and close."""
        try:
            with suppress(TimeoutError):
                async with asyncio.timeout(_FAREWELL_SECONDS):
                    if not self.broken.done():
                        await self._outbox.put(pb.Note(end=pb.End(problem=problem)).SerializeToString())
                        await self.flushed()
                        if self._channel:  # closing it could overtake the note
                            await asyncio.wait([self._reader])
        finally:
            self.close()

    def close(self) -> None:
        self.fault("was lost: the connection was closed")
        self._reader.cancel()
        self._writer.cancel()
        if self._channel and not self.closed.is_set():
            self._closing = asyncio.create_task(self._channel.close())
        self.closed.set()
