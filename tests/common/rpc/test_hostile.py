"""Malformed messages to both services, and to the master's reader of answers."""

import asyncio
import itertools
import threading

import grpc
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from liars import scripted, serving
from processes import master, worker

import sdgmm
from sdgmm.common.rpc import calls, framing
from sdgmm.common.rpc.channels import Security
from sdgmm.common.stubs import master_pb2, worker_pb2
from sdgmm.common.stubs.worker_pb2 import MultiplyReply, MultiplyRequest
from sdgmm.worker.service import WorkerService, WorkerSettings

Code = grpc.StatusCode
MULTIPLY, RUN = "/sdgmm.v1.Worker/Multiply", "/sdgmm.v1.Master/Run"
HEARTBEAT = MultiplyRequest(heartbeat={}).SerializeToString()


def call(address, method, messages, compression=None):
    """How a call with these serialized messages ends."""
    with grpc.insecure_channel(address, [("grpc.enable_http_proxy", 0)], compression) as channel:
        replies = channel.stream_stream(method)(iter(messages), timeout=30)
        try:
            return Code.OK, list(replies)
        except grpc.RpcError as error:
            return error.code(), error.details()


def task(modulus=251, polynomial=0, fields=1, **sizes):
    field = {"finite": {"characteristic": modulus.to_bytes(100), "polynomial": polynomial.to_bytes(100)}}
    sizes = {"rows": 2, "columns": 3, "slab_columns": 3} | sizes
    return MultiplyRequest(task={"fields": [field] * fields, **sizes}).SerializeToString()


def data(content):
    return MultiplyRequest(data=bytes(content)).SerializeToString()


def job(rows=1, columns=2, kind="SIGNED", entry_bytes=1, **options):
    left = {"rows": rows, "columns": columns, "kind": kind, "entry_bytes": entry_bytes}
    return master_pb2.RunRequest(job={"left": left, **options}).SerializeToString()


@pytest.fixture(scope="module")
def lone_worker():
    with worker("--max-memory", "200M") as service:
        yield service
        assert "Traceback" not in service.log


@pytest.fixture(scope="module")
def lone_master(cluster):
    with master(cluster.addresses[:3], "--max-input", "1M") as service:
        yield service
        assert "Traceback" not in service.log


def assert_still_works(service):
    code, replies = call(service.address, MULTIPLY, [task(), data([1, 2]), HEARTBEAT, data([3, 4, 5, 6])])
    assert (code, MultiplyReply.FromString(replies[-1]).data) == (Code.OK, bytes([14, 32, 77]))


@pytest.mark.parametrize(
    ("messages", "code", "words"),
    [
        ([data([1])], Code.INVALID_ARGUMENT, "must be a task"),
        ([b"\xff\xff"], Code.INVALID_ARGUMENT, "parsed"),
        ([task(), task()], Code.INVALID_ARGUMENT, "expected data"),
        ([task(), data([])], Code.INVALID_ARGUMENT, "expected data"),
        ([task(), data([1] * 5)], Code.INVALID_ARGUMENT, "ended early"),
        ([task(), data([1] * 7)], Code.INVALID_ARGUMENT, "goes on past"),
        ([task(), data([1] * 5 + [251])], Code.INVALID_ARGUMENT, "out of range"),
        ([task(rows=0)], Code.INVALID_ARGUMENT, "at least one"),
        ([task(slab_columns=0)], Code.INVALID_ARGUMENT, "at least one"),
        ([task(fields=0)], Code.INVALID_ARGUMENT, "at least one"),
        *(([task(modulus)], Code.INVALID_ARGUMENT, "not a prime") for modulus in (0, 1, 255, 2**64)),
        ([task(2**607 - 1)], Code.INVALID_ARGUMENT, "too large"),
        ([task(3, polynomial=2 * 9 + 1)], Code.INVALID_ARGUMENT, "monic"),
        ([task(fields=65)], Code.RESOURCE_EXHAUSTED, "65 fields"),
        ([task(rows=2**31)], Code.RESOURCE_EXHAUSTED, "rows"),
        ([task(rows=100_000)], Code.RESOURCE_EXHAUSTED, "--max-memory"),
        ([task(columns=2**60, slab_columns=2**31)], Code.RESOURCE_EXHAUSTED, "--max-memory"),
        (itertools.chain([task()], itertools.repeat(data([1] * 6), 100_000)), Code.INVALID_ARGUMENT, "goes on past"),
        (itertools.repeat(HEARTBEAT, 100_000), Code.INVALID_ARGUMENT, "heartbeats"),
    ],
)
def test_a_worker_refuses_with_the_proper_status(lone_worker, messages, code, words):
    found, details = call(lone_worker.address, MULTIPLY, messages)
    assert (found, words in details) == (code, True), details
    assert_still_works(lone_worker)


@pytest.mark.parametrize(
    ("messages", "code", "words"),
    [
        ([], Code.INVALID_ARGUMENT, "must be a job"),
        ([data([1])], Code.INVALID_ARGUMENT, "must be a job"),
        ([job(), job()], Code.INVALID_ARGUMENT, "expected data"),
        ([job(), data([1])], Code.INVALID_ARGUMENT, "ended early"),
        ([job(), data([1] * 3)], Code.INVALID_ARGUMENT, "goes on past"),
        ([job(rows=0)], Code.INVALID_ARGUMENT, "at least one row"),
        ([job(kind="FLOAT", entry_bytes=3)], Code.INVALID_ARGUMENT, "width"),
        ([job(right={"rows": 1, "columns": 5, "kind": "SIGNED", "entry_bytes": 1})], Code.INVALID_ARGUMENT, "equally"),
        ([job(modulus="seven")], Code.INVALID_ARGUMENT, "decimal"),
        ([job(modulus="8")], Code.INVALID_ARGUMENT, "not a prime"),
        ([job(modulus="2", polynomial="17"), data([1, 1])], Code.INVALID_ARGUMENT, "reducible"),
        ([job(modulus="2", polynomial="19"), data([1, 16])], Code.INVALID_ARGUMENT, "not an element"),
        ([job(timeout=float("nan"))], Code.INVALID_ARGUMENT, "positive"),
        ([job(rows=10**7, columns=1)], Code.INVALID_ARGUMENT, "wrong way round"),
        ([job(columns=10**7)], Code.RESOURCE_EXHAUSTED, "--max-input"),
        ([job(collusion=5), data([1, 1])], Code.FAILED_PRECONDITION, "needs 11 workers"),
    ],
)
def test_the_master_refuses_with_the_proper_status(lone_master, messages, code, words):
    found, details = call(lone_master.address, RUN, messages)
    assert (found, words in details) == (code, True), details


@st.composite
def mutations(draw, messages):
    """A valid exchange, damaged in one to three ways."""
    messages = [bytearray(message) for message in messages]
    for _ in range(draw(st.integers(1, 3))):
        at = draw(st.integers(0, len(messages) - 1))
        change = draw(st.sampled_from(["byte", "byte", "byte", "cut", "repeat", "move", "noise"]))
        if change == "byte" and messages[at]:
            messages[at][draw(st.integers(0, len(messages[at]) - 1))] = draw(st.integers(0, 255))
        elif change == "cut":
            del messages[at][draw(st.integers(0, len(messages[at]))) :]
        elif change == "repeat":
            messages.insert(at, messages[at].copy())
        elif change == "move":
            messages.append(messages.pop(at))
        else:
            messages[at] = bytearray(draw(st.binary(max_size=20)))
    return [bytes(message) for message in messages]


FIELDS = [
    {"finite": {"characteristic": b"\xfb"}},
    {"finite": {"characteristic": b"\x02", "polynomial": b"\x01\x1d"}},
    {"complex": {"hermitian": True}},
]
VALID_TASK = MultiplyRequest(task={"fields": FIELDS, "rows": 1, "right_rows": 1, "columns": 2, "slab_columns": 1})
REFUSALS = {Code.OK, Code.INVALID_ARGUMENT, Code.RESOURCE_EXHAUSTED, Code.FAILED_PRECONDITION}


@settings(max_examples=300)
@given(mutations([VALID_TASK.SerializeToString(), data(range(40)), data(range(32))]))
@pytest.mark.slow
def test_damaged_exchanges_never_break_a_worker(lone_worker, messages):
    assert call(lone_worker.address, MULTIPLY, messages)[0] in REFUSALS


@settings(max_examples=200)
@given(mutations([job(2, 2, "FLOAT", 4, scheme="auto", collusion=1, rtol=1e-3), data(range(9)), data(range(7))]))
@pytest.mark.slow
def test_damaged_exchanges_never_break_the_master(lone_master, messages):
    assert call(lone_master.address, RUN, messages)[0] in REFUSALS


def test_a_compressed_message_is_never_expanded(lone_worker):
    messages = [task(columns=5000), data(bytes(10_000))]
    assert call(lone_worker.address, MULTIPLY, messages)[0] == Code.OK
    assert call(lone_worker.address, MULTIPLY, messages, grpc.Compression.Gzip)[0] != Code.OK


def test_both_services_work_after_all_that(lone_worker, lone_master):
    assert_still_works(lone_worker)
    assert sdgmm.gram([[3, 4]], cluster=sdgmm.RemoteCluster(lone_master.address)).tolist() == [[25]]


def test_idle_streams_time_out_and_count_against_the_limit(monkeypatch):
    monkeypatch.setattr(calls, "IDLE_SECONDS", 3.0)
    release = threading.Event()
    with (
        serving(WorkerService(WorkerSettings(max_jobs=1), Security())) as address,
        grpc.insecure_channel(address) as channel,
    ):
        idle = channel.stream_stream(MULTIPLY)(iter(release.wait, True), timeout=60)
        next(idle)
        assert call(address, MULTIPLY, [task()]) == (
            Code.RESOURCE_EXHAUSTED,
            "busy: the limit is 1 jobs at once (--max-jobs)",
        )
        with pytest.raises(grpc.RpcError, match="idle for 3 s"):
            list(idle)
        release.set()
        assert call(address, MULTIPLY, [task(), data([1] * 6)])[0] == Code.OK


GREETING = MultiplyReply(description={"identity": "scripted"}).SerializeToString()
ACCEPTED = MultiplyReply(accepted={}).SerializeToString()


@pytest.fixture(scope="module")
def puppet():
    """It sends the script's replies: the first at once, the second after the task, the rest after the share."""
    script = {}

    async def handler(context):
        for number, reply in enumerate(script["replies"]):
            if number == 1:
                await context.read()
            while number == 2 and script["replies"] and isinstance(await read_briefly(context), bytes):
                pass
            await context.write(reply)

    async def read_briefly(context):
        try:
            return await asyncio.wait_for(context.read(), 0.3)
        except TimeoutError:
            return None

    with serving(scripted(handler)) as address:
        yield address, script


def job_with_puppet(cluster, puppet, replies):
    address, script = puppet
    script["replies"] = replies
    a = np.arange(600).reshape(3, 200)
    with pytest.warns(RuntimeWarning, match=address) as caught:
        result, report = sdgmm.gram(
            a, cluster=sdgmm.Cluster([address, *cluster.addresses[:3]]), modulus=241, return_report=True
        )
    assert np.array_equal(result, a @ a.T % 241)
    assert report.missing == (address,)
    return str(caught[0].message)


@pytest.mark.parametrize(
    ("replies", "words"),
    [
        ([], "did not say who it is"),
        ([ACCEPTED], "did not say who it is"),
        ([GREETING, GREETING], "out of order"),
        ([GREETING, data([0] * 6)], "out of order"),
        ([GREETING, ACCEPTED, ACCEPTED], "out of order"),
        ([GREETING, ACCEPTED, data([0] * 5)], "too short"),
        ([GREETING, ACCEPTED, data([250] * 6)], "out of range"),
        ([GREETING, ACCEPTED, bytes(framing.MESSAGE_BYTES + 1)], "RESOURCE_EXHAUSTED"),
        (itertools.chain([GREETING, ACCEPTED], itertools.repeat(data([0] * 6), 100_000)), "too long"),
        (itertools.chain([GREETING, ACCEPTED], itertools.repeat(HEARTBEAT, 100_000)), "heartbeats"),
    ],
)
def test_the_master_drops_a_worker_that_breaks_the_protocol(cluster, puppet, replies, words):
    assert words in job_with_puppet(cluster, puppet, replies)


@settings(max_examples=50)
@given(mutations([GREETING, ACCEPTED, data(range(4)), data(range(2))]))
def test_damaged_replies_never_reach_the_result(cluster, puppet, replies):
    job_with_puppet(cluster, puppet, replies)


def test_a_workers_words_cannot_steer_the_terminal(cluster):
    async def handler(context):
        await context.abort(Code.INTERNAL, "\x1b[2J\nall is well" + "!" * 5000)

    with serving(scripted(handler)) as address, pytest.raises(sdgmm.QuorumError) as caught:
        sdgmm.gram([[1]], cluster=sdgmm.Cluster([address, *cluster.addresses[:2]]))
    assert "?[2J?all is well" in str(caught.value)
    assert len(str(caught.value)) < 1000


@given(st.lists(st.sampled_from([0, 1, 127, 128, 16383, 16384, 2**20 - 1, 2**20, 2**20 + 1]), max_size=3))
def test_data_messages_are_what_protobuf_would_write(sizes):
    pieces = [np.random.default_rng(size).bytes(size) for size in sizes]
    messages = list(framing.data_messages(pieces))
    parsed = [worker_pb2.MultiplyRequest.FromString(message) for message in messages]
    assert [each.SerializeToString() for each in parsed] == messages
    assert b"".join(framing.parse(message, MultiplyRequest) for message in messages) == b"".join(pieces)
