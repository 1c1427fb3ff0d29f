"""A service's Prometheus metrics: counts, sizes and times. No label holds anything that a peer chose."""

import threading
from collections.abc import Callable

from prometheus_client import CollectorRegistry, Counter, Gauge, Histogram, MetricsHandler, ProcessCollector

from sdgmm.common.errors import InputError
from sdgmm.common.rpc import addresses
from sdgmm.common.rpc.calls import Ending, Gate, log
from sdgmm.common.rpc.http_server import BoundedServer

# Each is there from the start, so that its first job counts as an increase.
_OUTCOMES = (
    "done",
    "cancelled",
    "invalid_argument",
    "failed_precondition",
    "aborted",
    "resource_exhausted",
    "deadline_exceeded",
    "internal",
)
_BUCKETS = (0.01, 0.03, 0.1, 0.3, 1, 3, 10, 30, 100, 300, 1000, 3000, 10_000)


class Metrics:
    def __init__(self, gate: Gate) -> None:
        self._registry = registry = CollectorRegistry()
        ProcessCollector(registry=registry)
        self._jobs = Counter("sdgmm_jobs", "Jobs that have ended.", ["outcome"], registry=registry)
        for outcome in _OUTCOMES:
            self._jobs.labels(outcome)
        self._seconds = Histogram("sdgmm_job_seconds", "How long jobs took.", buckets=_BUCKETS, registry=registry)
        self._received = self.counter("sdgmm_received_bytes", "Bytes received from callers.")
        self._sent = self.counter("sdgmm_sent_bytes", "Bytes sent to callers.")
        self.gauge("sdgmm_open_calls", "Calls that count towards --max-jobs.", lambda: gate.jobs)
        gate.on_ending = self._count

    def _count(self, ending: Ending) -> None:
        self._jobs.labels(ending.outcome).inc()
        self._seconds.observe(ending.seconds)
        self._received.inc(ending.received_bytes)
        self._sent.inc(ending.sent_bytes)

    def counter(self, name: str, meaning: str) -> Counter:
        return Counter(name, meaning, registry=self._registry)

    def gauge(self, name: str, meaning: str, read: Callable[[], float]) -> None:
        Gauge(name, meaning, registry=self._registry).set_function(read)

    def serve(self, address: str) -> None:
        """Serve the metrics over HTTP at this address, until the process ends."""
        host, port = addresses.split(address)
        try:
            server = BoundedServer(host, port, MetricsHandler.factory(self._registry))
        except (OSError, UnicodeError):
            raise InputError(f"cannot serve metrics on {address}: the port is taken, or the host is another") from None
        threading.Thread(target=server.serve_forever, name="sdgmm-metrics", daemon=True).start()
        log.info("metrics at http://%s/metrics", addresses.join(host, server.server_address[1]))
