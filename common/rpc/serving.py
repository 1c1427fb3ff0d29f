"""A running service: its ports, its health, and its shutdown."""

import asyncio
import os
import signal
import threading
from collections.abc import Awaitable, Callable, Sequence
from dataclasses import dataclass
from typing import Any

import grpc
from grpc_health.v1 import health, health_pb2

from sdgmm.common.rpc import loop
from sdgmm.common.rpc.calls import Context, Handler, log, query_handler
from sdgmm.common.rpc.channels import Security, open_server

DRAIN_SECONDS = 25.0


@dataclass(frozen=True)
class Service:
    """A gRPC service's name and handlers. These take and give serialized messages, so that they can use `framing`."""

    name: str
    unary: dict[str, Callable[[bytes, Context], Awaitable[bytes]]]
    streaming: dict[str, Handler]


def _die_of(number: int) -> None:
    signal.signal(number, signal.SIG_DFL)
    signal.raise_signal(number)
    os._exit(128 + number)  # process 1 of a container is spared a signal's default action


def _service_handler(service: Service) -> grpc.GenericRpcHandler:
    methods: dict[str, Any] = {}
    for name, answer in service.unary.items():
        methods[name] = grpc.stream_unary_rpc_method_handler(query_handler(answer))
    for name, handler in service.streaming.items():
        methods[name] = grpc.stream_stream_rpc_method_handler(handler)
    return grpc.method_handlers_generic_handler(service.name, methods)


def _health_handler(servicer: Any) -> grpc.GenericRpcHandler:
    codec = health_pb2.HealthCheckRequest.FromString, health_pb2.HealthCheckResponse.SerializeToString
    methods: dict[str, Any] = {
        "Check": grpc.stream_unary_rpc_method_handler(query_handler(servicer.Check), *codec),
        "Watch": grpc.stream_stream_rpc_method_handler(query_handler(servicer.Watch), *codec),
    }
    return grpc.method_handlers_generic_handler("grpc.health.v1.Health", methods)


class Running:
    """A started service, with the standard health service beside it."""

    def __init__(
        self,
        service: Service,
        address: str,
        security: Security,
        health_address: str | None = None,
        beside: Sequence[Service] = (),
    ) -> None:
        """The services in `beside` share the port."""
        self.address = loop.run(self._start([service, *beside], address, security, health_address))

    async def _start(
        self, services: list[Service], address: str, security: Security, health_address: str | None
    ) -> str:
        server, bound = open_server(address, security)
        server.add_generic_rpc_handlers([_service_handler(each) for each in services])
        self._servers = [server]
        if health_address:  # probes have no certificate, and this port answers nothing else
            self._servers.append(open_server(health_address, Security(insecure=True))[0])
        self._health = health.aio.HealthServicer()
        await self._health.set(services[0].name, health_pb2.HealthCheckResponse.SERVING)
        for each in self._servers:
            each.add_generic_rpc_handlers([_health_handler(self._health)])
            await each.start()
        return bound

    async def _stop(self, grace: float) -> None:
        await self._health.enter_graceful_shutdown()
        for server, seconds in zip(self._servers, (grace, 0), strict=False):
            # gRPC waits past the grace period for a write to a cut-off peer.
            stopping = asyncio.ensure_future(server.stop(seconds))
            await asyncio.wait([stopping], timeout=seconds + 1)

    def stop(self, grace: float = 0) -> None:
        """Refuse new calls, and give running ones `grace` seconds."""
        loop.run(self._stop(grace))

    def serve_until_signal(self, announcement: str) -> None:
        """Drain on SIGTERM or SIGINT. A second signal ends the process at once."""
        stopping = threading.Event()

        def on_signal(number: int, _frame: object) -> None:
            if stopping.is_set():
                _die_of(number)
            stopping.set()

        for number in (signal.SIGTERM, signal.SIGINT):
            signal.signal(number, on_signal)
        log.info("%s", announcement)
        while not stopping.wait(0.2):  # a signal that lands on another thread does not interrupt the wait
            pass
        log.info("draining for up to %g s", DRAIN_SECONDS)
        self.stop(DRAIN_SECONDS)
