"""Run a job on a master service."""

import asyncio
import threading
from contextlib import suppress
from dataclasses import replace
from typing import Any

import grpc
import numpy as np

from sdgmm.common import errors
from sdgmm.common.arrays import Array
from sdgmm.common.rpc import addresses, framing, loop, tls
from sdgmm.common.rpc.channels import STATUS_CODES, Security, explain, open_channel
from sdgmm.common.rpc.duplex import DuplexCall
from sdgmm.common.stubs import master_pb2 as pb
from sdgmm.master.destination import Destination
from sdgmm.master.matrix import Matrix
from sdgmm.master.numbers import represent
from sdgmm.master.options import Options
from sdgmm.master.plans import capacity
from sdgmm.master.remote import messages
from sdgmm.master.report import Report
from sdgmm.master.watch import Stopped, Watch

# Further jobs wait their turn, so that one client's threads do not use up the master's default limit.
_JOBS_AT_ONCE = 4
_SILENCE_SECONDS = 18.0
# The master's own time-out names each worker's state, so it gets this long to arrive before ours.
_TIMEOUT_GRACE = 1.0


class Client:
    """The runner of jobs on the master service at one address."""

    def __init__(self, address: str, security: Security) -> None:
        security.check(address)
        self._address = address
        self._security = security
        self._turns = threading.Semaphore(_JOBS_AT_ONCE)

    async def _connect(self) -> grpc.aio.Channel:
        route = await addresses.look_up(self._address)
        if not route.ips:
            raise errors.Error(f"the master at {self._address} failed: its name does not resolve")
        return open_channel(route, self._security, tls.master_name(route.host))

    def _error(self, error: grpc.aio.AioRpcError) -> errors.Error:
        """Return the error that the master raised, or one that says why it could not be reached."""
        kind = next((kind for kind, code in STATUS_CODES.items() if code == error.code()), None)
        if kind:
            return kind("\n".join(map(framing.printable, (error.details() or "").splitlines())))
        return errors.Error(f"the master at {self._address} failed: {explain(error)}")

    def status(self) -> list[pb.WorkerStatus]:
        async def ask() -> pb.StatusReply:
            async with await self._connect() as channel:
                call: Any = channel.unary_unary("/sdgmm.v1.Master/Status")
                return pb.StatusReply.FromString(await call(b"", timeout=_SILENCE_SECONDS))

        try:
            return list(loop.run(ask()).workers)
        except grpc.aio.AioRpcError as error:
            raise self._error(error) from None

    def run(
        self, sides: tuple[Matrix, ...], options: Options, watch: Watch, destination: Destination
    ) -> tuple[Array, Report]:
        job = messages.to_job(sides, options)
        numbers = represent(sides, options)
        capacity.check_result(numbers.shape, numbers.dtype, sides[0].columns, destination)
        watch.timeout = options.timeout and options.timeout + _TIMEOUT_GRACE
        try:
            with watch.turn(self._turns):
                channel = loop.run(self._connect(), watch.check)
                try:
                    result, report = _RunCall(channel, watch).exchange(job, sides, destination)
                finally:
                    loop.submit(channel.close())  # which cancels the call, and so the job
        except grpc.aio.AioRpcError as error:
            raise self._error(error) from None
        except TimeoutError:
            silence = f"was silent for {_SILENCE_SECONDS:g} s: frozen, or cut off"
            raise errors.Error(f"the master at {self._address} {silence}") from None
        except Stopped:
            raise errors.QuorumError(f"the job did not finish within its timeout of {options.timeout:g} s") from None
        return result, replace(report, seconds=watch.elapsed)


async def _before_silence(step: Any) -> Any:
    async with asyncio.timeout(_SILENCE_SECONDS):
        return await step


class _RunCall:
    """One `Run` call, driven from the caller's thread."""

    def __init__(self, channel: grpc.aio.Channel, watch: Watch) -> None:
        async def start() -> DuplexCall:
            return DuplexCall(channel, "/sdgmm.v1.Master/Run")

        self._call = loop.run(start())
        self._watch = watch

    def _wait(self, step: Any) -> Any:
        return loop.run(_before_silence(step), self._watch.check)

    def _read(self) -> pb.RunReply | memoryview | None:
        self._watch.check()
        raw = self._wait(self._call.read())
        return framing.parse(raw, pb.RunReply) if isinstance(raw, bytes) else None

    def exchange(self, job: pb.Job, sides: tuple[Matrix, ...], destination: Destination) -> tuple[Array, Report]:
        with suppress(asyncio.InvalidStateError):  # the call is over, and the next read says why
            self._wait(self._call.write(pb.RunRequest(job=job).SerializeToString()))
        self._read()  # a refusal comes now, before any data has left
        with suppress(asyncio.InvalidStateError):
            self._upload(list(zip(sides, (job.left, job.right), strict=False)))
        while isinstance(reply := self._read(), pb.RunReply) and not reply.HasField("result"):
            if reply.HasField("warning"):
                self._watch.warn(framing.printable(reply.warning, 5000))
            elif reply.HasField("progress"):
                self._watch.progress(framing.printable(reply.progress.stage), reply.progress.done, reply.progress.total)
        shape = sides[0].rows, sides[-1].rows
        if not isinstance(reply, pb.RunReply) or (reply.result.matrix.rows, reply.result.matrix.columns) != shape:
            raise errors.ProtocolError("the master sent no result, or one of the wrong shape")
        if job.HasField("uplink") and not reply.result.report.passes:
            self._watch.warn("the master is too old for uplink, so it sent at full speed")
        result = self._download(reply.result.matrix, destination, symmetric=len(sides) == 1)
        return result, messages.from_report(reply.result.report)

    def _upload(self, sides: list[tuple[Matrix, pb.Matrix]]) -> None:
        sent = 0
        total = sum(messages.size_of(description) for _, description in sides)
        for message in framing.data_messages(piece for side in sides for piece in messages.entries(*side)):
            self._watch.progress("uploading", sent, total)
            self._wait(self._call.write(message))
            sent += len(message)
        self._wait(self._call.done_writing())

    def _download(self, description: pb.Matrix, destination: Destination, symmetric: bool) -> Array:
        """Receive the result, which comes column by column, and store it a few columns at a time."""
        dtype = messages.dtype_of(description)
        rows = description.rows
        columns = description.columns
        if not description.column_major:
            raise errors.ProtocolError("the master's result does not come column by column")
        result = destination.open((rows, columns), dtype)
        result = destination.widened(result) if dtype == object else result
        pending = bytearray()
        column_bytes = rows * description.entry_bytes
        left = 0
        while isinstance(piece := self._read(), memoryview):
            pending += piece
            if left * column_bytes + len(pending) > columns * column_bytes:
                break
            if count := len(pending) // column_bytes:
                part = pb.Matrix(rows=count, columns=rows, kind=description.kind, entry_bytes=description.entry_bytes)
                block = messages.view(np.frombuffer(pending[: count * column_bytes], np.uint8), part).read(0, rows)
                if symmetric:  # rows lie together
                    result[left : left + count] = block.conj()
                else:
                    result[:, left : left + count] = block.T
                del pending[: count * column_bytes]
                self._watch.progress("downloading", left := left + count, columns)
        if piece is not None or left < columns:
            raise errors.ProtocolError("the master's result is not as long as it announced")
        return result
