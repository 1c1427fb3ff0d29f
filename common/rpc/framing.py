"""Long byte strings as runs of messages.

In every streamed message of both services, field 1 is `bytes data`. Those messages are written and recognised here
directly, which spares the two copies that protobuf would make of each. All others go through protobuf.
"""

import time
from collections.abc import Iterable, Iterator
from typing import TypeVar

from google.protobuf.message import DecodeError, Message

from sdgmm.common.arrays import Bytes
from sdgmm.common.errors import ProtocolError

M = TypeVar("M", bound=Message)

DATA_BYTES = 1 << 20
MESSAGE_BYTES = DATA_BYTES + 1024
HEARTBEAT_SECONDS = 2.0


def _data_prefix(length: int) -> bytes:
    """Return the tag of field 1, followed by `length` as a varint."""
    prefix = bytearray(b"\x0a")
    while length > 0x7F:
        prefix.append(length & 0x7F | 0x80)
        length >>= 7
    return bytes([*prefix, length])


def data_messages(pieces: Iterable[Bytes], size: int = DATA_BYTES) -> Iterator[bytes]:
    """Yield serialized messages that carry the pieces end to end."""
    parts: list[Bytes] = []
    length = 0
    for piece in pieces:
        rest = memoryview(piece)
        while rest:
            parts.append(rest[: size - length])
            length += len(parts[-1])
            rest = rest[len(parts[-1]) :]
            if length == size:
                yield b"".join([_data_prefix(length), *parts])
                parts = []
                length = 0
    if length:
        yield b"".join([_data_prefix(length), *parts])


def parse(raw: bytes, kind: type[M]) -> M | memoryview:
    """Return a peer's message, or its data if that is what it carries."""
    for prefix in (2, 3, 4):
        if len(raw) > prefix and raw.startswith(_data_prefix(len(raw) - prefix)):
            return memoryview(raw)[prefix:]
    try:
        message = kind.FromString(raw)
    except DecodeError:
        raise ProtocolError("a message cannot be parsed") from None
    if data := getattr(message, "data", b""):
        return memoryview(data)
    return message


def part(message: Message | memoryview | None) -> str | None:
    """Return which kind of message this is, if it is neither data nor the end of the stream."""
    return message.WhichOneof("part") if isinstance(message, Message) else None


class HeartbeatBudget:
    """Stops a peer from sending an endless stream of heartbeats at full speed."""

    def __init__(self) -> None:
        self._started = time.monotonic()
        self._count = 0

    def spend(self) -> None:
        self._count += 1
        if self._count > 16 + 4 * (time.monotonic() - self._started) / HEARTBEAT_SECONDS:
            raise ProtocolError("too many heartbeats")


def printable(text: str, limit: int = 300) -> str:
    """Return a peer's words, made safe for a terminal or a log."""
    return "".join(c if c.isprintable() else "?" for c in text[:limit])
