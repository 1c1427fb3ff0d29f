"""Workers that misbehave. `python liars.py LIE` runs one as a process; `serving` runs one inside the test."""

import logging
import random
import sys
from contextlib import ExitStack, contextmanager
from types import SimpleNamespace

import sdgmm
from sdgmm.common.rpc.channels import Security
from sdgmm.common.rpc.serving import Running, Service
from sdgmm.worker.service import WorkerService, WorkerSettings


def flip_bit():
    generator = random.Random(1)

    def lie(answer):
        # The lowest bit of a byte is never padding, and in a real part's top byte it is far above any tolerance.
        positions = range(7, len(answer), 16) if len(answer) % 16 == 0 else range(len(answer))
        answer[generator.choice(positions)] ^= 1
        return answer

    return lie


def replay():
    """Honest the first time; then it repeats that answer to every job of the same size."""
    earlier = {}
    return lambda answer: earlier.setdefault(len(answer), answer)


LIES = {
    "flip": flip_bit,
    "replay": replay,
    "zeros": lambda: lambda answer: bytes(len(answer)),
    "out-of-range": lambda: lambda answer: b"\xff" * len(answer),
    "short": lambda: lambda answer: answer[:-1],
    "long": lambda: lambda answer: answer + b"\0",
}


class Liar(WorkerService):
    def __init__(self, lie):
        super().__init__(WorkerSettings(threads=1), Security())
        self._lie = lie

    async def _compute(self, *task):
        answer = bytearray().join((await super()._compute(*task)).pieces())
        return SimpleNamespace(pieces=lambda: [self._lie(answer)])


class Spy(WorkerService):
    """Honest, but keeps what it was sent: `(layout, bytes)` for each share."""

    def __init__(self):
        super().__init__(WorkerSettings(threads=1), Security())
        self.shares, self.keys = [], []

    async def _compute(self, stream, layout, method, key):
        seen, data = bytearray(), stream.data
        self.keys.append(key)
        self.shares.append((layout, seen))

        async def keep(count):
            async for piece in data(count):
                seen.extend(piece)
                yield piece

        stream.data = keep
        return await super()._compute(stream, layout, method, key)


def scripted(handler):
    """A worker whose whole behaviour is `async handler(context)`."""

    async def multiply(_requests, context):
        await handler(context)

    return SimpleNamespace(service=Service("sdgmm.v1.Worker", {}, {"Multiply": multiply}))


@contextmanager
def serving(worker):
    running = Running(worker.service, "127.0.0.1:0", Security())
    try:
        yield running.address
    finally:
        running.stop()


@contextmanager
def crowd(count):
    """Many honest workers on sockets of their own, without the cost of a process each."""
    with ExitStack() as stack:
        yield sdgmm.Cluster(
            [stack.enter_context(serving(WorkerService(WorkerSettings(threads=1), Security()))) for _ in range(count)]
        )


if __name__ == "__main__":
    logging.basicConfig(level=logging.INFO)
    running = Running(Liar(LIES[sys.argv[1]]()).service, "127.0.0.1:0", Security())
    running.serve_until_signal(f"listening on {running.address}")
