"""One stream to one operator, for one encoding. It moves bytes, and believes nothing that the worker says.

The stream runs on the network loop. The job's thread feeds it, reads its public attributes, and is woken when one of
them changes. Each link has a connection of its own, so a worker's identity and its share travel on the same stream:
no alias, proxy or load balancer can come between the two.
"""

import asyncio
import threading
import time
import traceback
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import grpc

from sdgmm.common.arrays import Bytes
from sdgmm.common.errors import ProtocolError
from sdgmm.common.layout import Layout
from sdgmm.common.rpc import framing, liveness, loop, tasks
from sdgmm.common.rpc.channels import Security
from sdgmm.common.stubs import worker_pb2 as pb
from sdgmm.master.fleet import dialing
from sdgmm.master.fleet.dialing import Failure, Lost, Stream
from sdgmm.master.fleet.discovery import Machine
from sdgmm.master.fleet.uplink import Uplink, message_bytes

# A worker that sends nothing but heartbeats is given this long, and more for a large job.
STALL_SECONDS = 600.0
# A worker with memory to spare gathers batches that are about twice as wide as they are tall, up to this.
_WIDEST_BATCH = 8192

_HEARTBEAT = pb.MultiplyRequest(heartbeat=pb.Heartbeat()).SerializeToString()


def batch_work(layout: Layout) -> float:
    """Return about how many seconds a slow core needs for one batch."""
    columns = min(layout.columns, max(layout.batch_columns, min(2 * layout.rows, _WIDEST_BATCH)))
    return layout.answer_entries * columns * sum(field.working_bytes for field in layout.fields) / 5e11


@dataclass(frozen=True)
class Wiring:
    """What all links of a job have in common."""

    security: Security
    uplink: Uplink
    # The limit on the upload in bytes a second, if there is one.
    rate: float | None = None


class Link:
    def __init__(
        self, machines: Sequence[Machine], wiring: Wiring, claimed: dict[str, str], changed: threading.Event
    ) -> None:
        """Dial `machines`, and stay with the first that greets."""
        self.machine = machines[0]
        self.description: pb.Description | None = None
        self.answer: memoryview | None = None
        self.failed = False
        self.failures: dict[Machine, Failure] = {}
        self.sent = self.received = 0
        self._machines = machines
        self._queued = self._dequeued = 0
        self._wiring = wiring
        self._claimed = claimed
        self._changed = changed
        self._outbox = liveness.Outbox(_HEARTBEAT)  # the job limits it, by `backlog`
        self._accepted = asyncio.Event()
        self._layout: Layout | None = None
        self._buffer = memoryview(b"")
        self._seeded = self._uploaded = False
        self._running = loop.submit(self._run())

    @property
    def backlog(self) -> int:
        return self._queued - self._dequeued

    @property
    def greeted(self) -> bool:
        return self.description is not None

    def begin(self, layout: Layout, buffer: memoryview, key: bytes) -> None:
        """Send the task, whose answer will go into `buffer`. With a `key`, no share is sent."""
        self._layout = layout
        self._buffer = buffer
        self._seeded = bool(key)
        self._post([pb.MultiplyRequest(task=tasks.to_task(layout, key)).SerializeToString()])

    def send(self, pieces: Iterable[Bytes], last: bool) -> None:
        messages = () if self._seeded else framing.data_messages(pieces, message_bytes(self._wiring.rate))
        self._post([*messages, None] if last else [*messages])

    def close(self) -> None:
        self._running.cancel()

    def fail(self, failure: Failure) -> None:
        self.failures[self.machine] = failure
        self.failed = True
        self.answer = None

    def _post(self, messages: list[bytes | None]) -> None:
        self._queued += sum(len(message or b"") for message in messages)
        loop.get().call_soon_threadsafe(self._enqueue, messages)

    def _enqueue(self, messages: list[bytes | None]) -> None:
        for message in messages:
            self._outbox.put_nowait(message)

    async def _run(self) -> None:
        try:
            if reached := await dialing.dial(self._machines, self._wiring.security, self._claimed, self.failures):
                await self._converse(*reached)
            else:
                self.failed = True
        except (Exception, asyncio.CancelledError) as error:
            # The frames hold the call, and would keep its connection and the answer until a garbage collection.
            traceback.clear_frames(error.__traceback__)
            if isinstance(error, Exception):
                self.fail(Failure.of(error))
        finally:
            self._buffer = memoryview(b"")
            while not self._outbox.empty():
                self._outbox.get_nowait()
            self._changed.set()

    async def _converse(self, stream: Stream, description: pb.Description) -> None:
        self.machine = stream.machine
        self.received = stream.received
        self.description = description
        self._changed.set()
        halves = [asyncio.create_task(self._receive(stream)), asyncio.create_task(self._transmit(stream.call))]
        try:
            done, _ = await asyncio.wait(halves, return_when=asyncio.FIRST_COMPLETED)
            next(half for half in halves if half in done).result()
        finally:
            for half in halves:
                half.cancel()
            await stream.channel.close()
            await asyncio.gather(*halves, return_exceptions=True)

    async def _receive(self, stream: Stream) -> None:
        heartbeats = framing.HeartbeatBudget()
        answer = memoryview(b"")
        filled = 0
        while (reply := await stream.read()) is not None:
            self.received = stream.received
            if isinstance(reply, memoryview) and self._uploaded:
                if filled + len(reply) > len(answer):
                    raise ProtocolError("its answer is too long")
                answer[filled : filled + len(reply)] = reply
                filled += len(reply)
            elif framing.part(reply) == "heartbeat":
                heartbeats.spend()
            elif framing.part(reply) == "accepted" and self._layout and not self._accepted.is_set():
                answer = self._buffer
                self._accepted.set()
            else:
                raise ProtocolError("it sent a message out of order")
        if not filled or filled < len(answer):
            raise ProtocolError("its answer is too short")
        self.answer = answer
        self._changed.set()

    async def _transmit(self, call: Any) -> None:
        """Send all that the outbox gets. This ends only by failing, since `_receive` is the one to find success."""
        patience = liveness.SILENCE_SECONDS
        try:
            await self._pass_on(call, patience)
            async with asyncio.timeout(patience):
                await self._accepted.wait()
            if self._layout:
                patience = STALL_SECONDS + 100 * batch_work(self._layout) + self._layout.answer_bytes / 1e5
            while not self._uploaded:
                await self._pass_on(call, patience)
            if self._layout and self._seeded:  # nothing has held it to the pace of the others
                patience += 100 * batch_work(self._layout) * self._layout.columns / self._layout.batch_columns
            await asyncio.sleep(patience)
        except (grpc.aio.AioRpcError, asyncio.InvalidStateError):
            await asyncio.sleep(patience)  # the call is over, and `_receive` is about to learn why
        except TimeoutError:
            pass
        raise Lost(f"it made no progress for {patience:.0f} s: frozen, or cut off")

    async def _pass_on(self, call: Any, patience: float) -> None:
        """Send the next message of the outbox, or the end of the stream. Heartbeats fill the wait for it."""
        while (message := await self._outbox.next()) is _HEARTBEAT:
            await self._write(call, _HEARTBEAT, patience)
        if message and self._wiring.rate:
            due = self._wiring.uplink.reserve(len(message), self._wiring.rate, time.monotonic())
            while due - time.monotonic() > framing.HEARTBEAT_SECONDS:
                await asyncio.sleep(framing.HEARTBEAT_SECONDS)
                await self._write(call, _HEARTBEAT, patience)
            await asyncio.sleep(due - time.monotonic())
        self._uploaded = message is None
        await self._write(call, message, patience)
        self._dequeued += len(message or b"")
        self._changed.set()

    async def _write(self, call: Any, message: bytes | None, patience: float) -> None:
        async with asyncio.timeout(patience):
            await (call.write(message) if message else call.done_writing())
        self.sent += len(message or b"")
