"""The worker's gRPC service. It trusts nothing that a master sends."""

import asyncio
import secrets
import threading
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import dataclass, field

import numpy as np

from sdgmm.common import VERSION
from sdgmm.common.errors import LimitError, ProtocolError
from sdgmm.common.layout import MAX_FIELDS, MAX_ROWS, Layout
from sdgmm.common.memory import core_count, format_bytes, memory_limit
from sdgmm.common.rpc import framing, tasks
from sdgmm.common.rpc.calls import Context, Gate, JobLog, Stream, abandon
from sdgmm.common.rpc.channels import Security
from sdgmm.common.rpc.serving import Service
from sdgmm.common.stubs import worker_pb2 as pb
from sdgmm.worker.answer import Answer
from sdgmm.worker.kernels.steps import Step, choose_kernel

_HEARTBEAT = pb.MultiplyReply(heartbeat=pb.Heartbeat())


@dataclass(frozen=True)
class Settings:
    threads: int = field(default_factory=core_count)
    # The rest is left to the interpreter, gRPC's buffers and the system.
    max_memory: int = field(default_factory=lambda: memory_limit() * 3 // 4)
    max_jobs: int = 32
    delay: float = 0.0


class Worker:
    def __init__(self, settings: Settings, security: Security) -> None:
        self.description = pb.Description(
            identity=secrets.token_hex(16),
            version=VERSION,
            kernel=choose_kernel(),
            threads=settings.threads,
            max_memory=settings.max_memory,
            max_jobs=settings.max_jobs,
            max_rows=MAX_ROWS,
            max_fields=MAX_FIELDS,
        )
        self._settings = settings
        self._gate = Gate(security, ("master",), settings.max_jobs)
        multiply = self._gate.handler(pb.MultiplyRequest, self._multiply)
        self.service = Service("sdgmm.v1.Worker", {"Describe": self._describe}, {"Multiply": multiply})
        self._reserved = 0
        # A job's own thread unpacks its batches; all jobs share the cores that multiply.
        self._job_threads = ThreadPoolExecutor(settings.max_jobs)
        self._cores = ThreadPoolExecutor(settings.threads)

    async def _describe(self, _request: bytes, context: Context) -> bytes:
        await self._gate.check_role(context)
        return self.description.SerializeToString()

    async def _multiply(self, stream: Stream[pb.MultiplyRequest], entry: JobLog) -> None:
        await stream.write(pb.MultiplyReply(description=self.description))
        first = await stream.meanwhile(_HEARTBEAT, stream.read())
        if first is None:
            return  # the master found that it has no need of this worker
        if not isinstance(first, pb.MultiplyRequest) or not first.HasField("task"):
            raise ProtocolError("the first message must be a task")
        layout = tasks.from_task(first.task)
        entry.subject = f"{layout.rows} x {layout.columns} in {len(layout.fields)} fields"
        with self._memory_for(layout):
            await stream.write(pb.MultiplyReply(accepted=pb.Accepted()))
            answer = await stream.meanwhile(_HEARTBEAT, self._compute(stream, layout))
            for message in framing.data_messages(answer.pieces()):
                await stream.write(message)

    @contextmanager
    def _memory_for(self, layout: Layout) -> Iterator[None]:
        needed, limit = layout.worker_memory(self._settings.threads), self._settings.max_memory
        if self._reserved + needed > limit:
            others = f", and other jobs hold {format_bytes(self._reserved)}" if needed <= limit else ""
            raise LimitError(
                f"the job needs {format_bytes(needed)} of memory; the limit is {format_bytes(limit)} "
                f"(--max-memory){others}"
            )
        self._reserved += needed
        try:
            yield
        finally:
            self._reserved -= needed

    async def _compute(self, stream: Stream[pb.MultiplyRequest], layout: Layout) -> Answer:
        """Multiply each batch while the next one arrives."""
        answer, stopped = Answer(layout, self.description.kernel), threading.Event()
        buffers = [np.empty(layout.share_bytes(layout.batch_columns), np.uint8).data for _ in range(2)]
        running: asyncio.Future[None] | None = None
        try:
            for number, start in enumerate(range(0, layout.columns, layout.batch_columns)):
                columns = min(layout.batch_columns, layout.columns - start)
                batch, filled = buffers[number % 2], 0
                async for piece in stream.data(layout.share_bytes(columns)):
                    batch[filled : filled + len(piece)] = piece
                    filled += len(piece)
                if running:
                    await running
                rounds = answer.absorb(batch, columns)
                running = asyncio.get_running_loop().run_in_executor(self._job_threads, self._run, rounds, stopped)
            await stream.expect_end()
            if running:
                await running
            await asyncio.sleep(self._settings.delay)
            return answer
        finally:
            stopped.set()
            if running:
                abandon(running)

    def _run(self, rounds: Iterator[list[Step]], stopped: threading.Event) -> None:
        def attempt(step: Step) -> None:
            if not stopped.is_set():
                step()

        for steps in rounds:
            for _ in (self._cores.map if len(steps) > 1 else map)(attempt, steps):
                pass
            if stopped.is_set():
                return
