"""An HTTP server on which idle or slow callers can take only so many threads, for only so long."""

import socket
import socketserver
import threading
import time
from contextlib import suppress
from typing import Any

MAX_CONNECTIONS = 16
# For a whole request and its reply, so that sending a byte now and then does not keep a connection.
CONNECTION_SECONDS = 10.0


class BoundedServer(socketserver.ThreadingTCPServer):
    """A server that drops its oldest connection when it is full, so that idle ones cannot lock a real caller out."""

    allow_reuse_address = True
    daemon_threads = True
    request_queue_size = 128

    def __init__(self, host: str, port: int, handler: type[socketserver.BaseRequestHandler]) -> None:
        self.address_family = socket.getaddrinfo(host, port, type=socket.SOCK_STREAM)[0][0]
        # When each connection must end, oldest first.
        self._deadlines: dict[socket.socket, float] = {}
        self._changed = threading.Condition()
        super().__init__((host, port), handler)

    def process_request(self, request: Any, client_address: Any) -> None:
        with self._changed:
            if len(self._deadlines) >= MAX_CONNECTIONS:
                _hang_up(next(iter(self._deadlines)))
                self._changed.wait_for(lambda: len(self._deadlines) < MAX_CONNECTIONS)
            self._deadlines[request] = time.monotonic() + CONNECTION_SECONDS
        super().process_request(request, client_address)

    def service_actions(self) -> None:
        with self._changed:
            for connection, deadline in self._deadlines.items():
                if deadline < time.monotonic():
                    _hang_up(connection)

    def shutdown_request(self, request: Any) -> None:
        with self._changed:
            self._deadlines.pop(request, None)
            self._changed.notify()
        super().shutdown_request(request)

    def handle_error(self, request: Any, client_address: Any) -> None:
        """Print nothing, or any caller could fill the log with tracebacks."""


def _hang_up(connection: socket.socket) -> None:
    """End a connection, which wakes its thread to close it."""
    with suppress(OSError):
        connection.shutdown(socket.SHUT_RDWR)
