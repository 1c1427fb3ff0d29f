"""Reach an operator: open a stream to the first of its machines that says who it is."""

import asyncio
from collections.abc import Sequence
from dataclasses import dataclass, replace

import grpc

from sdgmm.common.errors import ProtocolError
from sdgmm.common.rpc import framing, liveness
from sdgmm.common.rpc.channels import Security, explain, open_channel
from sdgmm.common.rpc.duplex import DuplexCall
from sdgmm.common.stubs import worker_pb2 as pb
from sdgmm.master.fleet.discovery import Machine

# The next machine is tried when one has failed, or has not greeted within this time.
_HEAD_START_SECONDS = 0.5


class Lost(Exception):
    """A worker's machine has fallen silent. The message says for how long."""


@dataclass(frozen=True)
class Failure:
    """The reason why a job stopped using a machine."""

    reason: str
    # Whether it sent something wrong, and did not just fall silent.
    misbehaved: bool = False
    # Whether it refused its task as beyond its limits.
    task_too_large: bool = False

    @classmethod
    def of(cls, error: BaseException) -> "Failure":
        if isinstance(error, grpc.aio.AioRpcError):
            return cls(explain(error), task_too_large=error.code() == grpc.StatusCode.RESOURCE_EXHAUSTED)
        if isinstance(error, ProtocolError):
            return cls(f"it broke the protocol: {error}", misbehaved=True)
        return cls(str(error) if isinstance(error, Lost) else f"the link failed with {type(error).__name__}")


class Stream:
    """One Multiply call to a worker's machine, on a connection of its own."""

    def __init__(self, machine: Machine, security: Security) -> None:
        self.machine = machine
        self.received = 0
        self.channel = open_channel(machine.route, security)
        self.call = DuplexCall(self.channel, "/sdgmm.v1.Worker/Multiply")

    async def read(self) -> pb.MultiplyReply | memoryview | None:
        """Return the next message, or a view of it if it holds only data, or None when the call has ended."""
        try:
            raw = await liveness.hear(self.call.read())
        except liveness.Silence as silence:
            raise Lost(f"{silence}: frozen, or cut off") from None
        if not isinstance(raw, bytes):
            return None
        self.received += len(raw)
        return framing.parse(raw, pb.MultiplyReply)


async def _greeting(stream: Stream) -> pb.Description | Failure:
    try:
        reply = await stream.read()
        if not isinstance(reply, pb.MultiplyReply) or not reply.description.identity:
            raise ProtocolError("its first message did not say who it is")
    except Exception as error:
        # It has seen no task yet, so the limit that it may have met is the one on its number of jobs.
        return replace(Failure.of(error), task_too_large=False)
    return reply.description


async def dial(
    machines: Sequence[Machine], security: Security, claimed: dict[str, str], failures: dict[Machine, Failure]
) -> tuple[Stream, pb.Description] | None:
    """Return a stream to the first machine that greets, with its greeting, or None if all have failed.

    Each failure is entered in `failures` as it happens.

    `claimed` is shared by the links of an encoding: for each identity, the address that showed it first.
    """
    untried = list(machines)
    trying: dict[asyncio.Task[pb.Description | Failure], Stream] = {}
    try:
        while untried or trying:
            if untried:
                stream = Stream(untried.pop(0), security)
                trying[asyncio.create_task(_greeting(stream))] = stream
            head_start = _HEAD_START_SECONDS if untried else None
            await asyncio.wait(trying, timeout=head_start, return_when=asyncio.FIRST_COMPLETED)
            for task in [task for task in trying if task.done()]:
                stream = trying.pop(task)
                greeting = task.result()
                if isinstance(greeting, Failure):
                    failures[stream.machine] = greeting
                elif first := claimed.get(greeting.identity):
                    reason = f"it is the same worker as {first}, and two shares would show it the data"
                    failures[stream.machine] = Failure(reason)
                else:
                    claimed[greeting.identity] = stream.machine.address
                    return stream, greeting
                await stream.channel.close()
        return None
    finally:
        for task, stream in trying.items():
            task.cancel()
            await stream.channel.close()
