"""The master as a gRPC service. It runs the same jobs as a master inside the user's process."""

import asyncio
from collections import deque
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from functools import partial

import numpy as np

from sdgmm.common.arrays import Array
from sdgmm.common.errors import ProtocolError
from sdgmm.common.rpc import framing
from sdgmm.common.rpc.calls import Context, Gate, JobLog, ServedCall, abandon
from sdgmm.common.rpc.serving import Service
from sdgmm.common.stubs import master_pb2 as pb
from sdgmm.master.destination import Destination
from sdgmm.master.fleet.status import survey
from sdgmm.master.job import Master
from sdgmm.master.matrix import Matrix
from sdgmm.master.options import Options
from sdgmm.master.plans import capacity
from sdgmm.master.remote import messages, spool
from sdgmm.master.report import Report
from sdgmm.master.watch import Watch

_PROGRESS_SECONDS = 0.25
_DESTINATION = Destination(spill=True)
_RECEIVING = pb.RunReply(progress=pb.Progress(stage="receiving"))


async def _receive(stream: ServedCall[pb.RunRequest], described: Sequence[pb.Matrix]) -> tuple[Matrix, ...]:
    sides = [messages.view(await spool.spool(stream.data(messages.size_of(each))), each) for each in described]
    await stream.expect_end()
    return tuple(sides)


def _by_columns(result: Array, symmetric: bool) -> Matrix:
    """Return the result as a `Matrix` to send. A Gram matrix's columns are read from its rows, which lie together."""
    if not symmetric:
        return Matrix.of(result)
    return Matrix(len(result), len(result), result.dtype, lambda start, stop: result[start:stop].conj().T)


class MasterService:
    def __init__(self, master: Master, max_jobs: int, max_input: int | None, uplink: float | None = None) -> None:
        self._uplink = uplink
        self._master = master
        self._max_input = max_input
        self.gate = Gate(master.security, ("client", "master"), max_jobs)
        run = self.gate.handler(pb.RunRequest, self._run)
        self.service = Service("sdgmm.v1.Master", {"Status": self._status}, {"Run": run})
        self._threads = ThreadPoolExecutor(max_jobs)

    async def _status(self, _request: bytes, context: Context) -> bytes:
        await self.gate.check_role(context)
        return pb.StatusReply(workers=await survey(self._master.entries, self._master.security)).SerializeToString()

    async def _run(self, stream: ServedCall[pb.RunRequest], entry: JobLog) -> None:
        first = await stream.read()
        if not isinstance(first, pb.RunRequest) or not first.HasField("job"):
            raise ProtocolError("the first message must be a job")
        described, options = messages.from_job(first.job)
        entry.subject = f"{described[0].rows} x {described[0].columns}"
        shape = (described[0].rows, described[-1].rows)
        narrowest = np.dtype(np.float32)
        capacity.check_result(shape, narrowest, described[0].columns, _DESTINATION)
        if self._uplink:
            options = replace(options, uplink=min(self._uplink, options.uplink or self._uplink))
        spool.check_room(sum(map(messages.size_of, described)), self._max_input)
        await stream.write(_RECEIVING)
        sides = await stream.meanwhile(_RECEIVING, _receive(stream, described))

        result, report = await self._compute(stream, sides, options)
        entry.subject += f", {report.scheme} p={report.partitions}, {report.upload_bytes} bytes up"
        if report.rejected:
            entry.subject += f", rejected {' '.join(report.rejected)}"
        matrix = _by_columns(result, symmetric=len(sides) == 1)
        description = await asyncio.to_thread(messages.describe, matrix)
        await stream.write(pb.RunReply(result=pb.Result(matrix=description, report=messages.to_report(report))))
        for message in framing.data_messages(messages.entries(matrix, description)):
            await stream.write(message)

    async def _compute(
        self, stream: ServedCall[pb.RunRequest], sides: tuple[Matrix, ...], options: Options
    ) -> tuple[Array, Report]:
        """Run the job on a thread, and pass on what it says. If the client goes, the job stops."""
        warnings: deque[str] = deque()
        latest = deque([("measuring", 0, 0)], maxlen=1)
        watch = Watch(warnings.append, lambda *progress: latest.append(progress))
        run = partial(self._master.run, sides, options, watch, _DESTINATION)
        job = asyncio.get_running_loop().run_in_executor(self._threads, run)
        try:
            while True:
                finished, _ = await asyncio.wait([job], timeout=_PROGRESS_SECONDS)
                while warnings:
                    await stream.write(pb.RunReply(warning=warnings.popleft()))
                if finished:
                    return job.result()
                stage, done, total = latest[0]
                await stream.write(pb.RunReply(progress=pb.Progress(stage=stage, done=done, total=total)))
        finally:
            watch.cancelled.set()
            abandon(job)
