"""The two ends of a tunnel through the analyst's relay: the caller's, and that of the worker which stands by."""

import asyncio
import socket
from collections.abc import Awaitable, Callable
from contextlib import suppress

from sdgmm._study.network.bridges import Bridges, connect_socket, splice
from sdgmm._study.network.call import PartyCall
from sdgmm._study.network.failures import Cut, Refused
from sdgmm.common.arrays import Bytes
from sdgmm.common.errors import ProtocolError
from sdgmm.common.rpc import framing, liveness
from sdgmm.common.rpc.addresses import UnixAddress
from sdgmm.common.stubs import relay_pb2 as pb

_FIRST_RETRY_SECONDS = 0.01
_LONGEST_RETRY_SECONDS = 0.5
_RETRY_SECONDS_IF_REFUSED = 30.0

# Starts a call to the named method of the relay. It may raise Cut or Refused.
CallRelay = Callable[[str], Awaitable[PartyCall]]


class Tunnel:
    """The bytes in a call to the relay."""

    def __init__(self, call: PartyCall) -> None:
        self._call = call

    async def read(self) -> Bytes | None:
        with suppress(Cut, Refused):
            if isinstance(frame := await _next_frame(self._call), memoryview):
                return frame
        return None

    async def write(self, data: Bytes) -> None:
        for message in framing.data_messages([data]):
            await self._call.write(message)

    async def done_writing(self) -> None:
        await self._call.done_writing()

    async def close(self) -> None:
        await self._call.close()


async def _next_frame(call: PartyCall) -> pb.Frame | memoryview:
    if (raw := await call.read()) is None:
        raise Cut("the relay closed the connection")
    try:
        return framing.parse(raw, pb.Frame)
    except ProtocolError:
        raise Cut("the relay sent a message that cannot be parsed") from None


async def open_tunnel(call_relay: CallRelay, worker: str) -> Tunnel:
    """Return a tunnel that the relay says leads to the worker. Only the TLS session inside it can prove that."""
    call = await call_relay("Reach")
    try:
        with suppress(Cut):  # the read says why
            await call.write(pb.Frame(worker=worker).SerializeToString())
        if framing.part(await _next_frame(call)) != "open":
            raise Cut("the relay sent a message out of order")
    except BaseException:
        await call.close()
        raise
    return Tunnel(call)


class StandBy:
    """Keeps a worker at the relay, and joins each caller to the worker's own server."""

    def __init__(self, call_relay: CallRelay, bridges: Bridges, server: UnixAddress, most_tunnels: int) -> None:
        self._call_relay = call_relay
        self._bridges = bridges
        self._server = server
        self._most_tunnels = most_tunnels
        self._tunnels: set[asyncio.Task[None]] = set()
        self._has_arrived = False
        self._first_try: asyncio.Future[Exception | None] = asyncio.get_running_loop().create_future()

    async def first_try(self) -> None:
        """Wait for the outcome of the first try, and raise it if it is a refusal."""
        if isinstance(failure := await asyncio.shield(self._first_try), Refused):
            raise failure

    async def keep(self, on_failure: Callable[[Exception], None]) -> None:
        """Dial again and again, until cancelled. `on_failure` hears why, until the relay has first been reached."""
        pause = _FIRST_RETRY_SECONDS
        while True:
            try:
                await self._wait_for_callers()
            except (Cut, Refused, liveness.Silence) as failure:
                is_refusal = isinstance(failure, Refused)
                if not self._first_try.done():
                    self._first_try.set_result(failure)
                elif not self._has_arrived:
                    on_failure(failure)
                await asyncio.sleep(_RETRY_SECONDS_IF_REFUSED if is_refusal else pause)
            pause = min(1.5 * pause, _LONGEST_RETRY_SECONDS)

    async def _wait_for_callers(self) -> None:
        call = await liveness.hear(self._call_relay("StandBy"))
        try:
            while True:
                frame = await liveness.hear(_next_frame(call))
                self._has_arrived = True
                if not self._first_try.done():
                    self._first_try.set_result(None)
                # The relay has a limit too, but it is not trusted to keep it.
                if isinstance(frame, pb.Frame) and frame.ticket and len(self._tunnels) < self._most_tunnels:
                    self._tunnels.add(task := self._bridges.start(self._answer(frame.ticket)))
                    task.add_done_callback(self._tunnels.discard)
        finally:
            await call.close()

    async def _answer(self, ticket: bytes) -> None:
        with suppress(Cut, Refused, OSError, liveness.Silence):  # the caller is told that this worker is not there
            call = await liveness.hear(self._call_relay("Answer"))
            try:
                await liveness.hear(call.write(pb.Frame(ticket=ticket).SerializeToString()))
                await splice(await connect_socket(socket.AF_UNIX, self._server), Tunnel(call))
            finally:
                await call.close()
