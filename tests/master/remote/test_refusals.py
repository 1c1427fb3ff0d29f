"""A service may end a call while the caller is writing. Its reason must arrive, and nobody prints a traceback."""

import asyncio
import gc
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from contextlib import asynccontextmanager, contextmanager, suppress

import grpc
import numpy as np
import pytest

import sdgmm
from sdgmm.common.errors import LimitError
from sdgmm.common.rpc import addresses, framing, loop
from sdgmm.common.rpc.calls import Gate
from sdgmm.common.rpc.channels import Security, open_channel
from sdgmm.common.rpc.duplex import DuplexCall
from sdgmm.common.rpc.serving import Running, Service
from sdgmm.common.stubs import master_pb2 as pb

ROUNDS = 40
(DATA,) = framing.data_messages([bytes(framing.DATA_BYTES)])


@contextmanager
def serving(handler):
    running = Running(Service("sdgmm.v1.Master", {}, {"Run": handler}), "127.0.0.1:0", Security())
    try:
        yield running.address
    finally:
        running.stop()


@asynccontextmanager
async def calling(address):
    async with open_channel(await addresses.look_up(address), Security()) as channel:
        yield DuplexCall(channel, "/sdgmm.v1.Master/Run")


async def write_until_it_fails(call):
    with suppress(asyncio.InvalidStateError):
        while True:
            await call.write(DATA)


async def refuse_in_mid_upload(stream, _entry):
    await stream.read()
    await stream.write(pb.RunReply(progress=pb.Progress(stage="receiving")))
    await stream.read()
    raise LimitError("the disk is full")


@pytest.mark.parametrize(
    ("max_jobs", "columns", "reason"),
    [(0, 1, "busy: the limit is 0 jobs at once (--max-jobs)"), (ROUNDS, 12 << 20, "the disk is full")],
)
def test_a_client_hears_why_the_master_refused(max_jobs, columns, reason):
    a = np.ones((1, columns), np.int8)

    def refusal(address):
        with pytest.raises(sdgmm.Error) as caught:
            sdgmm.gram(a, cluster=sdgmm.RemoteCluster(address))
        return str(caught.value)

    with serving(Gate(Security(), (), max_jobs).handler(pb.RunRequest, refuse_in_mid_upload)) as address:
        with ThreadPoolExecutor(4) as pool:
            assert Counter(pool.map(refusal, [address] * ROUNDS)) == {reason: ROUNDS}


def test_the_last_messages_of_a_service_outlive_a_failed_write():
    async def say_goodbye(_requests, context):
        await context.read()
        for word in (b"the", b"study", b"ends"):
            await context.write(word)

    async def last_words(address):
        async with calling(address) as call:
            await write_until_it_fails(call)
            with suppress(asyncio.InvalidStateError):
                await call.done_writing()
            return [await call.read() for _ in range(4)]

    with serving(say_goodbye) as address:
        for _ in range(ROUNDS):
            assert loop.run(last_words(address)) == [b"the", b"study", b"ends", grpc.aio.EOF]


def test_a_failed_send_of_a_service_logs_no_traceback(caplog):
    async def fail(_requests, context):
        raise {b"send": grpc.aio.InternalError, b"fault": RuntimeError}[await context.read()]("a failure")

    async def ask(address, word):
        async with calling(address) as call:
            await call.write(word)
            with pytest.raises(grpc.aio.AioRpcError):
                await call.read()

    with serving(fail) as address:
        for word in (b"send", b"fault"):
            loop.run(ask(address, word))
    assert [record.exc_info[0] for record in caplog.records if record.exc_info] == [RuntimeError]


def test_a_call_that_breaks_as_it_ends_logs_no_traceback(caplog):
    """In older versions, gRPC's own task raises this when it sends the status to a caller who has just gone."""

    async def fail(error):
        raise error

    async def leave_uncaught(error):
        await asyncio.wait([asyncio.create_task(fail(error))])

    loop.run(leave_uncaught(grpc.aio.InternalError("a failed batch")))
    loop.run(leave_uncaught(RuntimeError("a fault of our own")))
    loop.run(asyncio.sleep(0))
    gc.collect()
    logged = [str(record.exc_info[1]) for record in caplog.records if record.exc_info]
    assert "a fault of our own" in logged
    assert "a failed batch" not in logged
