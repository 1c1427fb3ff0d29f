"""The caller's end of a call that streams both ways."""

import asyncio
from typing import Any

import grpc


class DuplexCall:
    """A call whose reader always learns how it ended, even if the service ended it in the middle of a write.

    When a write fails, grpc.aio replaces the call's status with "Internal error from Core", and drops the messages that
    are still unread. A service's reason for refusing would be lost. So a message is written one layer below that, and a
    failed write raises asyncio.InvalidStateError, as any write to a finished call does. `read` then says why.
    """

    def __init__(self, channel: grpc.aio.Channel, method: str) -> None:
        self._call: Any = channel.stream_stream(method)()

    async def read(self) -> object:
        """Return the next message as bytes, or grpc.aio.EOF. A call that has failed raises grpc.aio.AioRpcError."""
        return await self._call.read()

    async def write(self, message: bytes) -> None:
        try:
            await self._call.wait_for_connection()
            if self._call.done():
                raise asyncio.InvalidStateError("the call is over")
            await self._call._cython_call.send_serialized_message(message)
        except (grpc.aio.AioRpcError, grpc.aio.InternalError):
            raise asyncio.InvalidStateError("the call is over") from None
        except asyncio.CancelledError:
            self._call.cancel()  # gRPC allows no further write while this one is pending
            raise

    async def done_writing(self) -> None:
        try:
            await self._call.done_writing()
        except grpc.aio.InternalError:
            raise asyncio.InvalidStateError("the call is over") from None
