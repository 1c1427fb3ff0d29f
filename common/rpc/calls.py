"""What both services do around one call: roles, limits, status codes, the log, and reading the stream."""

import asyncio
import logging
import time
import traceback
from collections.abc import AsyncIterator, Awaitable, Callable
from dataclasses import dataclass
from typing import Any, Generic, TypeAlias, TypeVar

import grpc
from google.protobuf.message import DecodeError, Message

from sdgmm.common import errors
from sdgmm.common.rpc import framing
from sdgmm.common.rpc.channels import STATUS_CODES, Security

T = TypeVar("T")
M = TypeVar("M", bound=Message)
Context: TypeAlias = "grpc.aio.ServicerContext[Any, Any]"
Handler: TypeAlias = Callable[[Any, Context], Awaitable[None]]

IDLE_SECONDS = 30.0
# For each method that takes a single request, such as the health check.
MAX_QUERIES = 128

log = logging.getLogger("sdgmm")


def abandon(work: asyncio.Future[Any]) -> None:
    """Cancel work whose outcome no longer matters, without asyncio logging how it ended."""
    if not work.cancel() and not work.cancelled():
        work.exception()


@dataclass
class JobLog:
    """What the log says about a call. A call gets its line once it is known to be a job, or when it is refused."""

    subject: str = ""


@dataclass(frozen=True)
class Ending:
    """How one job ended, and its time and bytes."""

    # "done", "cancelled", or the status code in lower case.
    outcome: str
    seconds: float
    received_bytes: int
    sent_bytes: int


class Gate:
    """The entrance to a service, which admits callers by role and jobs up to a limit."""

    def __init__(self, security: Security, roles: tuple[str, ...], max_jobs: int) -> None:
        self._roles = {role.encode() for role in roles} if security.credentials else None
        self._max_jobs = max_jobs
        self.jobs = 0
        self.on_ending: Callable[[Ending], None] = lambda _: None

    async def check_role(self, context: Context) -> None:
        if self._roles is not None and self._roles.isdisjoint(context.auth_context().get("x509_common_name", ())):
            await context.abort(grpc.StatusCode.PERMISSION_DENIED, "the certificate's role may not use this service")

    def handler(self, kind: type[M], job: Callable[["ServedCall[M]", JobLog], Awaitable[None]]) -> Handler:
        """Admit each call to `job`, and turn whatever ends it into a status code and one line of the log."""

        async def handle(_requests: Any, context: Context) -> None:
            await self.check_role(context)
            entry = JobLog()
            started = time.monotonic()
            peer = context.peer()
            stream = ServedCall(context, kind)
            code = None
            outcome = "cancelled"
            self.jobs += 1
            try:
                if self.jobs > self._max_jobs:
                    raise errors.LimitError(f"busy: the limit is {self._max_jobs} jobs at once (--max-jobs)")
                await job(stream, entry)
                outcome = "done"
            except BaseException as error:
                # The frames hold the job's memory and files, and would keep them until a garbage collection.
                traceback.clear_frames(error.__traceback__)
                if not isinstance(error, Exception):
                    raise
                if not isinstance(error, grpc.aio.BaseError):  # which means that the caller has gone
                    code, outcome = _status(error)
            finally:
                self.jobs -= 1
                if entry.subject or code:
                    line = f"job from {peer}: {entry.subject or 'refused'}: {' '.join(outcome.split())}"
                    seconds = time.monotonic() - started
                    level = logging.WARNING if code else logging.INFO
                    log.log(level, "%s (%.2f s)", framing.printable(line, 2000), seconds)
                    self.on_ending(
                        Ending(code.name.lower() if code else outcome, seconds, stream.received, stream.sent)
                    )
            if code:
                await context.abort(code, outcome[:6000])  # gRPC may drop a status of more than 8 kB

        return handle


def query_handler(answer: Callable[[Any, Context], Awaitable[T]]) -> Callable[[Any, Context], Awaitable[T]]:
    """Serve a method that takes a single request, with limits on its open calls and on the wait for that request.

    Register the result as taking a stream, which is the same on the wire. gRPC itself would wait for ever.
    """
    places = asyncio.Semaphore(MAX_QUERIES)

    async def handle(_requests: Any, context: Context) -> T:
        if places.locked():
            await context.abort(grpc.StatusCode.RESOURCE_EXHAUSTED, f"busy: the limit is {MAX_QUERIES} such calls")
        async with places:
            try:
                async with asyncio.timeout(IDLE_SECONDS):
                    request = await context.read()
            except TimeoutError as error:
                await context.abort(*_status(error))
            except DecodeError:
                await context.abort(grpc.StatusCode.INVALID_ARGUMENT, "the request cannot be parsed")
            if not isinstance(request, bytes | Message):
                await context.abort(grpc.StatusCode.INVALID_ARGUMENT, "the call has no request")
            return await answer(request, context)

    return handle


def _status(error: Exception) -> tuple[grpc.StatusCode, str]:
    if isinstance(error, errors.Error):
        return STATUS_CODES.get(type(error), grpc.StatusCode.INTERNAL), str(error)
    if isinstance(error, TimeoutError):
        return grpc.StatusCode.DEADLINE_EXCEEDED, f"the stream was idle for {IDLE_SECONDS:g} s"
    if isinstance(error, MemoryError):
        return grpc.StatusCode.RESOURCE_EXHAUSTED, "out of memory"
    return grpc.StatusCode.INTERNAL, f"internal error: {type(error).__name__}"  # its text could hold data


class ServedCall(Generic[M]):
    """A service's end of one call. Every wait for the peer ends in TimeoutError after IDLE_SECONDS."""

    def __init__(self, context: Context, kind: type[M]) -> None:
        self._context = context
        self._kind = kind
        self._heartbeats = framing.HeartbeatBudget()
        self._rest = memoryview(b"")
        # Bytes of serialized messages.
        self.received = self.sent = 0

    async def write(self, message: Message | bytes) -> None:
        raw = message if isinstance(message, bytes) else message.SerializeToString()
        async with asyncio.timeout(IDLE_SECONDS):
            await self._context.write(raw)
        self.sent += len(raw)

    async def meanwhile(self, sign: Message, work: Awaitable[T]) -> T:
        """Await `work`, and send `sign` now and then to show the caller that this process is alive."""
        task = asyncio.ensure_future(work)
        try:
            while not (await asyncio.wait([task], timeout=framing.HEARTBEAT_SECONDS))[0]:
                await self.write(sign)
            return task.result()
        finally:
            abandon(task)

    async def read(self) -> M | memoryview | None:
        """Return the next message that is not a heartbeat, or None at the end."""
        while True:
            async with asyncio.timeout(IDLE_SECONDS):
                raw = await self._context.read()
            if not isinstance(raw, bytes):
                return None
            self.received += len(raw)
            message = framing.parse(raw, self._kind)
            if framing.part(message) != "heartbeat":
                return message
            self._heartbeats.spend()

    async def data(self, count: int) -> AsyncIterator[memoryview]:
        """Yield exactly `count` bytes of data, in the pieces in which they come."""
        while count:
            if not self._rest:
                message = await self.read()
                if not isinstance(message, memoryview):
                    raise errors.ProtocolError("the data ended early" if message is None else "expected data")
                self._rest = message
            piece = self._rest[:count]
            self._rest = self._rest[count:]
            count -= len(piece)
            yield piece

    async def expect_end(self) -> None:
        if self._rest or await self.read() is not None:
            raise errors.ProtocolError("the stream goes on past the size that it announced")
