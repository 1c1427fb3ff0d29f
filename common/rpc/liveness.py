"""How both ends of a stream know that the other is alive: heartbeats fill every pause, so silence means loss."""

import asyncio
from collections.abc import Awaitable
from typing import TypeVar

from sdgmm.common.rpc import framing

T = TypeVar("T")

# A live peer sends a heartbeat every two seconds, however busy it is.
SILENCE_SECONDS = 15.0


class Silence(Exception):
    """A peer has sent nothing, not even a heartbeat, for too long."""


async def hear(reading: Awaitable[T]) -> T:
    """Return what is read from a peer, or raise Silence."""
    try:
        async with asyncio.timeout(SILENCE_SECONDS):
            return await reading
    except TimeoutError:
        raise Silence(f"it was silent for {SILENCE_SECONDS:g} s") from None


class Outbox(asyncio.Queue[bytes | None]):
    """The messages that wait to be written to a peer. None stands for the end of the stream."""

    def __init__(self, heartbeat: bytes, most: int = 0) -> None:
        """Hold at most `most` messages, and make a sender wait for room. With 0, the sender must limit itself."""
        super().__init__(most)
        self.heartbeat = heartbeat

    async def next(self) -> bytes | None:
        """Return the next message, or the heartbeat if none comes before one is due."""
        if not self.empty():
            return self.get_nowait()
        try:
            async with asyncio.timeout(framing.HEARTBEAT_SECONDS):
                return await self.get()
        except TimeoutError:
            return self.heartbeat
