"""A conversation between two parties. It keeps itself alive, notices silence, and believes nothing that it hears."""

import asyncio
from collections.abc import Callable, Iterable
from contextlib import suppress
from typing import Protocol

from sdgmm._study.network.failures import Broken, Cut, Disagreement, Ended, Gone, Violation
from sdgmm._study.network.waiting import first_of
from sdgmm.common.arrays import Bytes
from sdgmm.common.errors import ProtocolError
from sdgmm.common.rpc import framing, liveness
from sdgmm.common.stubs import study_pb2 as pb

HEARTBEAT = pb.Note(heartbeat=pb.Signal()).SerializeToString()
# What the others hear of an owner that has refused.
UNSPECIFIED = "its data cannot be used; its own message says why"

_FAREWELL_SECONDS = 2.0
_QUEUED_MESSAGES = 4


class Connection(Protocol):
    """Whole messages to and from one authenticated party."""

    # Whether this party opened it.
    dialled: bool

    async def read(self) -> bytes | None:
        """Return the next message, or None at the end. Raise Cut or Refused if the connection has failed."""

    async def write(self, message: bytes) -> None:
        """Raise Cut if the connection has failed."""

    async def close(self) -> None: ...


class Line:
    def __init__(self, peer: str, connection: Connection) -> None:
        self.peer = peer
        self.broken: asyncio.Future[Broken] = asyncio.get_running_loop().create_future()
        self.closed = asyncio.Event()
        self.on_waiting: Callable[[list[str]], None] = lambda parties: None
        self._connection = connection
        self._inbox: asyncio.Queue[pb.Note | memoryview] = asyncio.Queue(_QUEUED_MESSAGES)
        self._outbox = liveness.Outbox(HEARTBEAT, _QUEUED_MESSAGES)
        self._rest = memoryview(b"")
        self._reader = asyncio.create_task(self._read_all())
        self._writer = asyncio.create_task(self._write_all())

    def fail(self, failure: Broken) -> Broken:
        """Break the line, and return the first failure that did."""
        if not self.broken.done():
            self.broken.set_result(failure)
        return self.broken.result()

    def violation(self, what: object) -> Broken:
        """Break the line because of what the peer sent. That counts even if the peer has left since."""
        self.fail(violation := Violation(self.peer, what))
        return violation

    async def _read_all(self) -> None:
        budget = framing.HeartbeatBudget()
        try:
            while (raw := await liveness.hear(self._connection.read())) is not None:
                note = framing.parse(raw, pb.Note)
                if isinstance(note, memoryview) or framing.part(note) not in ("heartbeat", "waiting", "end"):
                    await self._inbox.put(note)
                elif note.end.problem:
                    raise _ending(self.peer, note.end)
                elif note.HasField("end"):
                    await self._inbox.put(note)
                    return
                else:
                    budget.spend()
                    if note.waiting.parties:
                        self.on_waiting(list(note.waiting.parties))
            raise Cut("it closed the connection")
        except (Cut, liveness.Silence) as reason:
            self.fail(Gone(self.peer, f"was lost: {reason}"))
        except ProtocolError as error:
            self.violation(error)
        except Broken as failure:
            self.fail(failure)
        except asyncio.CancelledError:
            self.fail(Gone(self.peer, "was lost: the connection was lost"))

    async def _write_all(self) -> None:
        with suppress(Cut):  # the reader is about to learn why
            while (message := await self._outbox.next()) is not None:
                await self._connection.write(message)

    async def _put(self, message: bytes) -> None:
        if self.broken.done():
            raise self.broken.result()
        if self._outbox.full():
            await first_of(self._outbox.put(message), self.broken)
        else:
            self._outbox.put_nowait(message)

    async def send(self, note: pb.Note | None, pieces: Iterable[Bytes] = ()) -> None:
        """Send a note, if there is one, and then the pieces as data."""
        if note is not None:
            await self._put(note.SerializeToString())
        for message in framing.data_messages(pieces):
            await self._put(message)

    def mention(self, note: pb.Note) -> None:
        """Send a note that may as well be lost, if there is room for it now."""
        with suppress(asyncio.QueueFull):
            self._outbox.put_nowait(note.SerializeToString())

    async def _next(self) -> pb.Note | memoryview:
        while self._inbox.empty():
            try:
                return await first_of(self._inbox.get(), self.broken)
            except Broken:
                if self._inbox.empty():
                    raise
        return self._inbox.get_nowait()

    async def receive(self, *kinds: str) -> pb.Note:
        """Return the next note, which must be of one of these kinds."""
        note = None if self._rest else await self._next()
        if not isinstance(note, pb.Note) or framing.part(note) not in kinds:
            raise self.violation("it sent a message out of order")
        return note

    async def receive_bytes(self, count: int) -> memoryview:
        """Return so many bytes of data. Memory is taken only as they arrive."""
        if count == 0:
            return memoryview(b"")
        if len(first := await self._piece(count)) == count:
            return first
        whole = bytearray(first)
        while len(whole) < count:
            whole += await self._piece(count - len(whole))
        return memoryview(whole)

    async def _piece(self, most: int) -> memoryview:
        if not self._rest:
            if not isinstance(message := await self._next(), memoryview):
                raise self.violation("its data ended early")
            self._rest = message
        piece = self._rest[:most]
        self._rest = self._rest[most:]
        return piece

    async def flushed(self) -> None:
        """Give what is queued a moment to be written. Nothing is sent after it."""
        await self._outbox.put(None)
        await asyncio.wait([self._writer], timeout=_FAREWELL_SECONDS)

    async def end(self, problem: str = "", *, private: str = "", disagreement: bool = False) -> None:
        """Tell the peer that the conversation is over, give that a moment to arrive, and close."""
        end = pb.End(problem=problem, private=private, repeatable=bool(problem), disagreement=disagreement)
        try:
            with suppress(TimeoutError):
                async with asyncio.timeout(_FAREWELL_SECONDS):
                    # A peer that has broken the protocol may still be listening.
                    if not self.broken.done() or (problem and isinstance(self.broken.result(), Violation)):
                        await self._outbox.put(pb.Note(end=end).SerializeToString())
                        await self.flushed()
                        if self._connection.dialled:  # closing the connection could overtake the note
                            await asyncio.wait([self._reader])
        finally:
            self.close()

    def close(self) -> None:
        self.fail(Gone(self.peer, "was lost: the connection was closed"))
        self._reader.cancel()
        self._writer.cancel()
        if not self.closed.is_set():
            self._closing = asyncio.create_task(self._connection.close())
        self.closed.set()


def _ending(peer: str, end: pb.End) -> Ended:
    problem = framing.printable(end.problem, 1000)
    if not end.repeatable:  # a released owner puts the rule that it applied into the problem itself
        return Ended(peer, UNSPECIFIED, problem)
    return (Disagreement if end.disagreement else Ended)(peer, problem, framing.printable(end.private, 1000))
