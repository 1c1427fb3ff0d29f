"""The worker's gRPC service. It trusts nothing that a master sends."""

import asyncio
import logging
import secrets
import threading
from collections.abc import AsyncIterator, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import dataclass, field

from sdgmm.common import VERSION, native
from sdgmm.common.errors import LimitError, ProtocolError
from sdgmm.common.layout import MAX_FIELDS, MAX_ROWS, Layout
from sdgmm.common.memory import core_count, format_bytes, memory_limit
from sdgmm.common.rpc import framing, tasks
from sdgmm.common.rpc.calls import Context, Gate, JobLog, ServedCall, abandon
from sdgmm.common.rpc.channels import Security
from sdgmm.common.rpc.serving import Service
from sdgmm.common.stubs import worker_pb2 as pb
from sdgmm.worker.answer import Answer, Rounds
from sdgmm.worker.delays import delays
from sdgmm.worker.kernels.choice import choose_kernel
from sdgmm.worker.kernels.recycling import RECYCLER
from sdgmm.worker.kernels.steps import Step
from sdgmm.worker.kernels.tiling import Method, choose_method, plain_method

_HEARTBEAT = pb.MultiplyReply(heartbeat=pb.Heartbeat())
# A task of so many products keeps NumPy busy for about a second.
_LARGE_PRODUCTS = 10**10


@dataclass(frozen=True)
class WorkerSettings:
    """A worker's limits, and the delays with which it acts as a straggler."""

    threads: int = field(default_factory=core_count)
    # The rest is left to the interpreter, gRPC's buffers and the system.
    max_memory: int = field(default_factory=lambda: memory_limit() * 3 // 4)
    max_jobs: int = 32
    delay: float = 0.0
    delay_tail: float = 0.0
    delay_seed: int | None = None


async def _batches(
    stream: ServedCall[pb.MultiplyRequest], layout: Layout, widest: int, widths: Iterator[int]
) -> AsyncIterator[tuple[memoryview, int]]:
    """Yield each batch of a share as it arrives, with its number of columns. Two buffers take turns."""
    buffers = [RECYCLER.take(layout.share_bytes(widest)).data for _ in range(2)]
    for number, columns in enumerate(widths):
        batch = buffers[number % 2]
        filled = 0
        async for piece in stream.data(layout.share_bytes(columns)):
            batch[filled : filled + len(piece)] = piece
            filled += len(piece)
        yield batch, columns


class WorkerService:
    """The handlers of a worker's two calls, Describe and Multiply, and the threads and memory that they share."""

    def __init__(self, settings: WorkerSettings, security: Security) -> None:
        self.description = pb.Description(
            identity=secrets.token_hex(16),
            version=VERSION,
            kernel=choose_kernel(),
            threads=settings.threads,
            max_memory=settings.max_memory,
            max_jobs=settings.max_jobs,
            max_rows=MAX_ROWS,
            max_fields=MAX_FIELDS,
            seeded=True,
        )
        self._settings = settings
        self.gate = Gate(security, ("master",), settings.max_jobs)
        multiply = self.gate.handler(pb.MultiplyRequest, self._multiply)
        self.service = Service("sdgmm.v1.Worker", {"Describe": self._describe}, {"Multiply": multiply})
        self.reserved = 0
        self._warned_of_slow_path = False
        self._delays = delays(settings.delay, settings.delay_tail, settings.delay_seed)
        # A job's own thread unpacks its batches; all jobs share the cores that multiply.
        self._job_threads = ThreadPoolExecutor(settings.max_jobs)
        self._cores = ThreadPoolExecutor(settings.threads)

    async def _describe(self, _request: bytes, context: Context) -> bytes:
        await self.gate.check_role(context)
        return self.description.SerializeToString()

    async def _multiply(self, stream: ServedCall[pb.MultiplyRequest], entry: JobLog) -> None:
        await stream.write(pb.MultiplyReply(description=self.description))
        first = await stream.meanwhile(_HEARTBEAT, stream.read())
        if first is None:
            return  # the master found that it has no need of this worker
        if not isinstance(first, pb.MultiplyRequest) or not first.HasField("task"):
            raise ProtocolError("the first message must be a task")
        layout = tasks.from_task(first.task)
        entry.subject = f"{layout.rows} x {layout.columns} in {len(layout.fields)} fields"
        with self._memory_for(layout) as method:
            self._warn_of_slow_path(layout)
            await stream.write(pb.MultiplyReply(accepted=pb.Accepted()))
            answer = await stream.meanwhile(_HEARTBEAT, self._compute(stream, layout, method, first.task.key))
            for message in framing.data_messages(answer.pieces()):
                await stream.write(message)

    def _warn_of_slow_path(self, layout: Layout) -> None:
        is_large = layout.answer_entries * layout.columns * len(layout.fields) >= _LARGE_PRODUCTS
        if is_large and layout.in_bytes and self.description.kernel == "numpy" and not self._warned_of_slow_path:
            self._warned_of_slow_path = True
            # Local workers log nothing at this level, since their master has said it already.
            logging.getLogger("sdgmm").info(
                "large jobs are several times slower without sdgmm's C extension: %s", native.remedy(native.KERNELS)
            )

    @contextmanager
    def _memory_for(self, layout: Layout) -> Iterator[Method]:
        """Reserve the task's memory for this block, and yield the method of multiplying that fits it."""
        kernel = self.description.kernel
        threads = self._settings.threads
        limit = self._settings.max_memory
        needed = plain_method(layout, kernel, threads).memory
        if (free := limit - self.reserved - needed) < 0:
            others = f", and other jobs hold {format_bytes(self.reserved)}" if needed <= limit else ""
            raise LimitError(
                f"the job needs {format_bytes(needed)} of memory; the limit is {format_bytes(limit)} "
                f"(--max-memory){others}"
            )
        method = choose_method(layout, kernel, threads, spare=free // 2)  # the other half is for further jobs
        self.reserved += method.memory
        try:
            yield method
        finally:
            self.reserved -= method.memory

    async def _compute(
        self, stream: ServedCall[pb.MultiplyRequest], layout: Layout, method: Method, key: bytes
    ) -> Answer:
        answer = Answer(layout, method)
        step = method.batch_columns
        delay = next(self._delays)
        widths = (min(step, layout.columns - start) for start in range(0, layout.columns, step))
        try:
            if key:
                await self._from_key(stream, answer, (r for width in widths for r in answer.expand(key, width)))
            else:
                await self._from_data(stream, answer, _batches(stream, layout, step, widths))
            await asyncio.sleep(delay)
            return answer
        finally:
            answer.stopped.set()

    def _start(self, answer: Answer, rounds: Rounds) -> asyncio.Future[None]:
        return asyncio.get_running_loop().run_in_executor(self._job_threads, self._run, rounds, answer.stopped)

    async def _from_key(self, stream: ServedCall[pb.MultiplyRequest], answer: Answer, rounds: Rounds) -> None:
        """Multiply a share that is expanded from a key, while checking that the master sends no data."""
        running = self._start(answer, rounds)
        try:
            await stream.expect_end()
            await running
        finally:
            abandon(running)

    async def _from_data(
        self, stream: ServedCall[pb.MultiplyRequest], answer: Answer, batches: AsyncIterator[tuple[memoryview, int]]
    ) -> None:
        """Multiply each batch while the next one arrives."""
        running: asyncio.Future[None] | None = None
        try:
            async for batch, columns in batches:
                if running:
                    await running
                running = self._start(answer, answer.absorb(batch, columns))
            await stream.expect_end()
            if running:
                await running
        finally:
            if running:
                abandon(running)

    def _run(self, rounds: Rounds, stopped: threading.Event) -> None:
        def attempt(step: Step) -> None:
            if not stopped.is_set():
                step()

        for steps in rounds:
            for _ in (self._cores.map if len(steps) > 1 else map)(attempt, steps):
                pass
            if stopped.is_set():
                return
