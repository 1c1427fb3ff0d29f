"""Callers who connect and then say nothing may hold only so much of a service, for only so long."""

import socket
import threading
import urllib.request
from contextlib import ExitStack, contextmanager, suppress

import grpc
import pytest
from grpc_health.v1 import health_pb2, health_pb2_grpc
from processes import wait_until
from prometheus_client import CollectorRegistry, Gauge, MetricsHandler

from sdgmm.common.rpc import calls, http_server
from sdgmm.common.rpc.channels import Security
from sdgmm.common.rpc.serving import Running
from sdgmm.worker.service import WorkerService, WorkerSettings

CHECK = "/grpc.health.v1.Health/Check"
QUERIES = [CHECK, "/grpc.health.v1.Health/Watch", "/sdgmm.v1.Worker/Describe"]


@pytest.fixture
def metrics_address():
    registry = CollectorRegistry()
    Gauge("answer", "A metric to ask for.", registry=registry).set(42)
    with http_server.BoundedServer("127.0.0.1", 0, MetricsHandler.factory(registry)) as server:
        threading.Thread(target=server.serve_forever, args=[0.02]).start()
        yield server.server_address
        server.shutdown()


def is_closed(connection):
    connection.setblocking(False)
    try:
        return connection.recv(1) == b""
    except BlockingIOError:
        return False
    except ConnectionError:
        return True


def test_idle_connections_take_few_threads_and_do_not_keep_a_scraper_out(metrics_address, monkeypatch, capfd):
    monkeypatch.setattr(http_server, "CONNECTION_SECONDS", 3600.0)
    before = set(threading.enumerate())
    with ExitStack() as stack:
        idle = [stack.enter_context(socket.create_connection(metrics_address)) for _ in range(100)]
        direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))
        with direct.open(f"http://127.0.0.1:{metrics_address[1]}/metrics", timeout=60) as reply:
            assert b"answer 42.0" in reply.read()
        wait_until(lambda: sum(not is_closed(each) for each in idle) <= http_server.MAX_CONNECTIONS)
        wait_until(lambda: len(set(threading.enumerate()) - before) <= http_server.MAX_CONNECTIONS)
    assert "Traceback" not in capfd.readouterr().err


def test_a_request_that_trickles_in_is_cut_off(metrics_address, monkeypatch):
    monkeypatch.setattr(http_server, "CONNECTION_SECONDS", 0.2)

    def has_ended(connection):
        try:
            connection.send(b"x")
        except ConnectionError:
            return True
        return False

    with socket.create_connection(metrics_address) as connection:
        wait_until(lambda: has_ended(connection))


@contextmanager
def channel_to_a_worker():
    running = Running(WorkerService(WorkerSettings(), Security()).service, "127.0.0.1:0", Security())
    try:
        with grpc.insecure_channel(running.address) as channel:
            yield channel
    finally:
        running.stop()


@pytest.mark.parametrize("method", QUERIES)
def test_a_call_whose_request_never_comes_is_ended(method, monkeypatch):
    monkeypatch.setattr(calls, "IDLE_SECONDS", 0.1)
    release = threading.Event()
    with channel_to_a_worker() as channel, ExitStack() as stack:
        stack.callback(release.set)
        with pytest.raises(grpc.RpcError, match=r"idle for 0\.1 s"):
            list(channel.stream_stream(method)(iter(release.wait, True), timeout=60))


@pytest.mark.parametrize("requests", [[], [b"\xff"]])
def test_a_missing_or_damaged_request_is_refused_without_a_traceback(requests, caplog):
    with channel_to_a_worker() as channel, pytest.raises(grpc.RpcError) as caught:
        channel.stream_unary(CHECK)(iter(requests), timeout=60)
    assert caught.value.code() == grpc.StatusCode.INVALID_ARGUMENT
    assert not any(record.exc_info for record in caplog.records)


def test_watchers_of_health_are_limited_and_leave_room_for_probes(monkeypatch):
    monkeypatch.setattr(calls, "MAX_QUERIES", 3)
    request, serving = health_pb2.HealthCheckRequest(), health_pb2.HealthCheckResponse.SERVING
    with channel_to_a_worker() as channel:
        stub = health_pb2_grpc.HealthStub(channel)
        watchers = [stub.Watch(request) for _ in range(3)]
        assert [next(watcher).status for watcher in watchers] == [serving] * 3
        with pytest.raises(grpc.RpcError, match="the limit is 3 such calls"):
            next(stub.Watch(request))
        assert stub.Check(request, timeout=60).status == serving

        def can_watch():
            with suppress(grpc.RpcError):
                return next(stub.Watch(request)).status == serving

        watchers[0].cancel()
        wait_until(can_watch)
