"""Calling the other parties and taking their calls, over any transport. Both sides start by comparing study files."""

import asyncio
import time
from collections.abc import Awaitable, Callable
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any

from sdgmm._study.network.failures import Absent, Broken, Cut, Denied, Gone, Refused, Violation
from sdgmm._study.network.line import HEARTBEAT, Connection, Line
from sdgmm._study.network.record import Record
from sdgmm._study.terms import Party, Terms
from sdgmm.common.errors import ProtocolError
from sdgmm.common.rpc import framing, liveness
from sdgmm.common.stubs import study_pb2 as pb

# A party that fails stays this long, to tell those that have not arrived yet.
LINGER_SECONDS = 10.0
_FIRST_RETRY_SECONDS = 0.01
_LONGEST_RETRY_SECONDS = 0.5
_DIFFERENT = "has a different study file; agree on one, with its certificates, and start again"

# What a role does with a line that it has admitted. The line is closed when this returns.
Handle = Callable[[Line], Awaitable[None]]
# Given who calls and its hello, it raises Denied, or returns what to do with the line.
Admit = Callable[[str, pb.Hello], Handle]


@dataclass
class Network:
    """One party's place among the others."""

    terms: Terms
    own: Party
    key: bytes = field(repr=False)
    # Opens a connection on which only the named party can answer. It may raise Cut.
    connect: Callable[[str], Awaitable[Connection]]
    say: Callable[[str], None]
    # When it stops waiting for parties that have not arrived, by the monotonic clock.
    deadline: float
    record: Record = field(default_factory=Record)
    # For each purpose of a call, the role that takes it.
    admissions: dict[int, Admit] = field(default_factory=dict)

    async def answer(self, caller: str, connection: Connection) -> None:
        """Take a call from a party that the transport has identified, until it is over. This may raise Denied."""
        line = Line(caller, connection)
        try:
            hello = (await liveness.hear(line.receive("hello"))).hello
            if hello.purpose not in self.admissions:
                raise Denied(f"{self.own.name} has no such role in its study file")
            handle = self.admissions[hello.purpose](caller, hello)
            await line.send(pb.Note(hello=pb.Hello(digest=self.terms.digest)))
            if hello.digest != self.terms.digest:
                line.fail(Refused(caller, _DIFFERENT))
                await line.flushed()  # so that it gets our digest, and can say the same
            await handle(line)
        except (Broken, liveness.Silence):
            pass
        finally:
            line.close()

    async def dial(self, name: str, purpose: Any, attempt: pb.Attempt | None = None, agreement: bytes = b"") -> Line:
        """Call a party once."""
        hello = pb.Hello(digest=self.terms.digest, purpose=purpose, attempt=attempt, agreement=agreement)
        try:
            connection = await self.connect(name)
            try:
                await liveness.hear(self._greet(name, connection, hello))
            except BaseException:
                await connection.close()
                raise
        except (Cut, liveness.Silence) as reason:
            raise Absent(name, f"cannot be reached: {reason}") from None
        except ProtocolError as error:
            raise Violation(name, error) from None
        return Line(name, connection)

    async def _greet(self, name: str, connection: Connection, hello: pb.Hello) -> None:
        with suppress(Cut):  # the read says why
            await connection.write(pb.Note(hello=hello).SerializeToString())
        while (raw := await connection.read()) == HEARTBEAT:
            pass
        reply = None if raw is None else framing.parse(raw, pb.Note)
        if not isinstance(reply, pb.Note) or not reply.HasField("hello"):
            raise ProtocolError("it did not say hello")
        if reply.hello.digest != self.terms.digest:
            raise Refused(name, _DIFFERENT)

    async def reach(self, name: str, purpose: Any, on_absent: Callable[[Absent], None]) -> Line:
        """Call a party again and again, until it is there or the time to wait for it is over."""
        pause = _FIRST_RETRY_SECONDS
        while True:
            try:
                return await self.dial(name, purpose)
            except Absent as absent:
                if time.monotonic() > self.deadline:
                    raise Gone(name, f"did not come in time, and {absent.problem}") from None
                on_absent(absent)
            await asyncio.sleep(pause)
            pause = min(1.5 * pause, _LONGEST_RETRY_SECONDS)
