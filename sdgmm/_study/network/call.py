"""Either end of one gRPC call between two parties, with gRPC's failures turned into a study's."""

import asyncio
from contextlib import suppress
from typing import Any

import grpc

from sdgmm._study.network.failures import Cut, Refused
from sdgmm.common.rpc import framing
from sdgmm.common.rpc.channels import explain

_LOST = (grpc.aio.BaseError, grpc.RpcError, asyncio.InvalidStateError)


class PartyCall:
    """The end that dialled has a channel of its own."""

    def __init__(self, peer: str, stream: Any, channel: grpc.aio.Channel | None = None) -> None:
        self.dialled = channel is not None
        self.peer = peer
        self._stream = stream
        self._channel = channel

    async def read(self) -> bytes | None:
        try:
            raw = await self._stream.read()
        except grpc.aio.AioRpcError as error:
            raise _failure(self.peer, error) from None
        except _LOST:
            raise Cut("the connection was lost") from None
        return raw if isinstance(raw, bytes) else None

    async def write(self, message: bytes) -> None:
        try:
            await self._stream.write(message)
        except _LOST:
            raise Cut("the connection was lost") from None

    async def done_writing(self) -> None:
        """Tell the end that was dialled that no more messages will come."""
        with suppress(*_LOST):
            await self._stream.done_writing()

    async def close(self) -> None:
        if self._channel:
            await self._channel.close()


def _failure(name: str, error: grpc.aio.AioRpcError) -> Exception:
    details = error.details() or ""
    # gRPC gives a failed handshake no status code of its own.
    if "CERTIFICATE_VERIFY_FAILED" in details:
        return Refused(name, "is not the one at its address: another certificate answers than our study file lists")
    if error.code() == grpc.StatusCode.PERMISSION_DENIED:
        return Refused(name, f"refused the call: {framing.printable(details)}")
    if error.code() == grpc.StatusCode.NOT_FOUND:
        return Cut(framing.printable(details))
    return Cut(explain(error))
