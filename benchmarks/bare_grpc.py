"""What moving bytes costs with nothing but grpc.aio. As a program, it is the other end."""

import asyncio
import subprocess
import sys
import time
from typing import Any

import grpc

from sdgmm.common.rpc import addresses, loop
from sdgmm.common.rpc.channels import Security, open_channel
from sdgmm.common.rpc.framing import DATA_BYTES
from sdgmm.common.rpc.serving import Running, Service

_MESSAGE = bytes(DATA_BYTES)


async def _sink(_requests: Any, context: Any) -> None:
    replies = int(await context.read())
    while isinstance(await context.read(), bytes):
        pass
    for _ in range(replies):
        await context.write(_MESSAGE)


async def _exchange(address: str, up: int, down: int) -> None:
    async with open_channel(await addresses.look_up(address), Security()) as channel:
        call: Any = channel.stream_stream("/bench.Sink/Take")()
        await call.write(b"%d" % (down // DATA_BYTES))
        for _ in range(up // DATA_BYTES):
            await call.write(_MESSAGE)
        await call.done_writing()
        while await call.read() is not grpc.aio.EOF:
            pass


def sender_cpu(up: int, down: int, streams: int) -> float:
    async def all_streams(address: str) -> None:
        await asyncio.gather(*(_exchange(address, up // streams, down // streams) for _ in range(streams)))

    command = [sys.executable, "-m", "benchmarks.bare_grpc"]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True) as sink:
        address = sink.stdout.readline().strip() if sink.stdout else ""
        started = time.process_time()
        loop.run(all_streams(address))
        return time.process_time() - started


if __name__ == "__main__":
    running = Running(Service("bench.Sink", {}, {"Take": _sink}), "127.0.0.1:0", Security())
    print(running.address, flush=True)
    sys.stdin.read()
