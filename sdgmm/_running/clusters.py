"""The clusters that a job can run on."""

import logging
import threading
import weakref
from collections.abc import Iterable
from functools import partial
from typing import Any, Protocol, Self

from sdgmm._running.processes import WorkerProcesses
from sdgmm.common.arrays import Array
from sdgmm.common.errors import InputError
from sdgmm.common.naming import public
from sdgmm.common.rpc.channels import Security
from sdgmm.common.rpc.tls import Folder
from sdgmm.common.stubs.master_pb2 import WorkerStatus
from sdgmm.master.destination import Destination
from sdgmm.master.job import Master
from sdgmm.master.matrix import Matrix
from sdgmm.master.options import MAX_WORKERS, Options, positive, whole_number
from sdgmm.master.remote.client import Client
from sdgmm.master.report import Report
from sdgmm.master.watch import Watch


class Runner(Protocol):
    """What a cluster hands its jobs to: a master in this process, or the client of a master service."""

    def run(
        self, sides: tuple[Matrix, ...], options: Options, watch: Watch, destination: Destination
    ) -> tuple[Array, Report]: ...

    def status(self) -> list[WorkerStatus]: ...


class BaseCluster:
    """A context manager that can be reused and shared between threads."""

    _runner: Runner
    _recipe: tuple[Any, ...]
    _closed = False

    def close(self) -> None:
        """Refuse further jobs. A `with` block does this when it ends."""
        self._closed = True

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def __deepcopy__(self, _memo: Any) -> Self:
        """Return this very cluster. It names running processes, so a copy of an estimator that holds it shares it."""
        return self

    def __reduce__(self) -> tuple[Any, ...]:
        """Pickle the addresses and the TLS folder's name, and never a key, for scikit-learn's parallel jobs."""
        return self._recipe


@public
class Cluster(BaseCluster):
    """Running workers, at HOST:PORT addresses. The master runs in this process.

    Args:
        addresses: One entry for each operator, who gets one share of an encoding. An operator's machines are joined
            by +, or are the IP addresses of its name. `pool:HOST:PORT` stands for an independent worker at each
            address of the name.
        tls: A folder written by `sdgmm certs`, whose master's certificate is used.
        insecure: Whether to allow plain text to addresses off loopback.
    """

    def __init__(self, addresses: str | Iterable[str], tls: Folder | None = None, *, insecure: bool = False) -> None:
        if not isinstance(addresses, Iterable):
            raise InputError(
                f"Cluster takes a list of HOST:PORT addresses; for local workers use LocalCluster({addresses!r})"
            )
        given = addresses.split(",") if isinstance(addresses, str) else addresses
        self.addresses = [str(address).strip() for address in given]
        self._runner = Master(self.addresses, Security.of("master", tls, insecure))
        self._recipe = partial(Cluster, insecure=insecure), (self.addresses, tls)

    def __repr__(self) -> str:
        return f"Cluster({self.addresses})"


@public
class LocalCluster(BaseCluster):
    """Worker processes on this machine's loopback. They end with `close`, or with this process.

    One machine holds all shares, so this hides nothing from it. It is for trying things out, and for measuring.

    Args:
        workers: How many processes to start.
        delay: How many seconds each worker holds back each answer, to act as a straggler.
        delay_tail: The mean of a further, exponential delay. Each worker draws its own.
        delay_seed: A number that makes those draws repeatable.

    Attributes:
        addresses: Each worker's HOST:PORT.
        pids: Each worker's process ID.
    """

    def __init__(
        self, workers: int = 3, *, delay: float = 0, delay_tail: float = 0, delay_seed: int | None = None
    ) -> None:
        self._workers = WorkerProcesses(
            whole_number("the number of workers", workers, 1, MAX_WORKERS),
            0 if delay == 0 else positive("delay", delay),
            0 if delay_tail == 0 else positive("delay_tail", delay_tail),
            None if delay_seed is None else whole_number("delay_seed", delay_seed, 0),
        )
        self._stop = weakref.finalize(self, self._workers.stop)
        try:
            self.addresses = self._workers.addresses()
        except BaseException:
            self._stop()
            raise
        self.pids = [process.pid for process in self._workers.processes]
        self._runner = Master(self.addresses, Security())
        self._recipe = Cluster, (self.addresses,)

    def close(self) -> None:
        """End the worker processes, and refuse further jobs. A `with` block does this when it ends."""
        super().close()
        self._stop()

    def __repr__(self) -> str:
        return f"LocalCluster({len(self.pids)})"


@public
class RemoteCluster(BaseCluster):
    """A running master service, at HOST:PORT. It receives the matrix in the clear, so it must be trusted.

    Args:
        address: The master's HOST:PORT.
        tls: A folder written by `sdgmm certs`, whose client's certificate is used.
        insecure: Whether to allow plain text to an address off loopback.
    """

    def __init__(self, address: str, tls: Folder | None = None, *, insecure: bool = False) -> None:
        self.address = address
        self._runner = Client(address, Security.of("client", tls, insecure))
        self._recipe = partial(RemoteCluster, insecure=insecure), (address, tls)

    def __repr__(self) -> str:
        return f"RemoteCluster({self.address!r})"


HIDES_NOTHING = "the default workers all run on this machine, so this job hides nothing from it"

_default: LocalCluster | None = None
_default_lock = threading.Lock()


def runner_of(cluster: BaseCluster | None) -> Runner:
    """Return the cluster's runner. None stands for three local workers, which start on first use and are kept."""
    global _default
    if cluster is None:
        with _default_lock:
            if _default is None:
                # It is logged and not warned, since nothing is amiss that should stop a program run with -W error.
                logging.getLogger("sdgmm").warning("sdgmm: %s; for privacy, pass cluster=Cluster(...)", HIDES_NOTHING)
            if _default is None or not _default._workers.alive():
                _default = LocalCluster(3)
            cluster = _default
    if not isinstance(cluster, BaseCluster):
        raise InputError(f"cluster must be a LocalCluster, Cluster or RemoteCluster, not {type(cluster).__name__}")
    if cluster._closed:
        raise InputError("this cluster has been closed; run the job inside its `with` block")
    return cluster._runner
