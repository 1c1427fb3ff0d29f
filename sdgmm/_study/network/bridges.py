"""Lets gRPC talk over any stream of bytes. It takes no custom transport, so each stream is joined to a Unix socket."""

import asyncio
import itertools
import os
import re
import shutil
import socket
import tempfile
from collections.abc import Coroutine
from contextlib import suppress
from typing import Any, Protocol

from sdgmm._study.network.failures import Cut
from sdgmm.common.arrays import Bytes
from sdgmm.common.errors import InputError
from sdgmm.common.rpc import liveness
from sdgmm.common.rpc.addresses import UnixAddress

# When a party ends, the bytes that are still on their way get this long.
DRAIN_SECONDS = 3.0

_READ_BYTES = 1 << 18
# A socket's path holds 103 bytes on macOS, of which 30 are kept for our own names. gRPC reads the path as a URL.
_FIT_FOR_SOCKETS = re.compile(r"/[\w./+-]{0,72}", re.ASCII)


class ByteStream(Protocol):
    async def read(self) -> Bytes | None:
        """Return the next bytes, or None once the stream has ended or failed."""

    async def write(self, data: Bytes) -> None:
        """Raise Cut if the stream has failed."""

    async def done_writing(self) -> None: ...

    async def close(self) -> None: ...


class SocketStream:
    """Unlike asyncio's streams, it can still read what has arrived after a write has failed."""

    def __init__(self, connected: socket.socket) -> None:
        self._socket = connected

    async def read(self, most: int = _READ_BYTES) -> bytes | None:
        try:
            return await asyncio.get_running_loop().sock_recv(self._socket, most) or None
        except OSError:
            return None

    async def write(self, data: Bytes) -> None:
        try:
            await asyncio.get_running_loop().sock_sendall(self._socket, data)
        except OSError:
            raise Cut("the connection was lost") from None

    async def done_writing(self) -> None:
        with suppress(OSError):
            self._socket.shutdown(socket.SHUT_WR)

    async def close(self) -> None:
        self._socket.close()


async def connect_socket(family: socket.AddressFamily, address: str | tuple[str, int]) -> SocketStream:
    """Return a stream to the address, or raise OSError."""
    opened = socket.socket(family)
    try:
        opened.setblocking(False)
        if not isinstance(address, UnixAddress):
            opened.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        await asyncio.get_running_loop().sock_connect(opened, address)
    except BaseException:
        opened.close()
        raise
    return SocketStream(opened)


async def _pour(source: ByteStream, sink: ByteStream) -> None:
    """Hold one piece at a time, so that a slow sink slows the source."""
    while (data := await source.read()) is not None:
        # A sink that takes no more may still have last words on their way to the source, so this goes on.
        with suppress(Cut):
            await sink.write(data)
        await asyncio.sleep(0)  # sockets that are ready never yield to the other tasks
    await sink.done_writing()


async def splice(near: ByteStream, far: ByteStream) -> None:
    """Pass bytes both ways until one stream has ended and the other has followed. Then close `near`."""
    directions = [asyncio.create_task(_pour(near, far)), asyncio.create_task(_pour(far, near))]
    try:
        await asyncio.wait(directions, return_when=asyncio.FIRST_COMPLETED)
        await asyncio.wait(directions, timeout=liveness.SILENCE_SECONDS)
    finally:
        for direction in directions:
            direction.cancel()
        await asyncio.wait(directions)  # a socket may not be closed while the loop watches it
        await near.close()


def _private_folder() -> str:
    if not hasattr(socket, "AF_UNIX"):
        raise InputError("a relay or a proxy needs Unix sockets, which this system lacks; run this party on Linux")
    for parent in (os.environ.get("TMPDIR", ""), "/tmp"):
        if _FIT_FOR_SOCKETS.fullmatch(parent):
            with suppress(OSError):
                return tempfile.mkdtemp(prefix="sdgmm-", dir=parent)
    raise InputError("cannot make a folder for sockets in /tmp; set TMPDIR to a writable folder with a short name")


class Bridges:
    """One party's Unix sockets, in a folder that only its user can enter, and the tasks that serve them."""

    def __init__(self) -> None:
        self._folder = _private_folder()
        self._numbers = itertools.count()
        self._tasks: set[asyncio.Task[None]] = set()

    def new_address(self) -> UnixAddress:
        return UnixAddress(os.path.join(self._folder, str(next(self._numbers))))

    def start(self, work: Coroutine[Any, Any, None]) -> asyncio.Task[None]:
        """Run work that passes bytes on, and that `drain` will wait for."""
        task = asyncio.create_task(work)
        self._tasks.add(task)
        task.add_done_callback(self._tasks.discard)
        return task

    async def offer(self, far: ByteStream) -> UnixAddress:
        """Return the address of a socket that takes one connection, and joins it to the stream."""
        address = self.new_address()
        try:
            listener = socket.create_server(address, family=socket.AF_UNIX)
        except OSError as error:
            await far.close()
            raise Cut(f"this machine cannot open a socket in {self._folder}: {error.strerror}") from None
        self.start(_serve_once(listener, address, far))
        return address

    async def drain(self) -> None:
        """Give the last bytes a moment to leave, and then close every stream."""
        if self._tasks:
            await asyncio.wait(self._tasks, timeout=DRAIN_SECONDS)
        for task in self._tasks:
            task.cancel()
        if self._tasks:
            await asyncio.wait(self._tasks, timeout=DRAIN_SECONDS)

    def remove(self) -> None:
        shutil.rmtree(self._folder, ignore_errors=True)


async def _serve_once(listener: socket.socket, address: UnixAddress, far: ByteStream) -> None:
    try:
        try:
            listener.setblocking(False)
            near, _ = await liveness.hear(asyncio.get_running_loop().sock_accept(listener))
        finally:
            listener.close()
            with suppress(OSError):
                os.unlink(address)
        await splice(SocketStream(near), far)
    except (OSError, liveness.Silence):
        pass  # the call that was to use the socket fails, and says so
    finally:
        await far.close()
