"""The flags that say where a job runs, and how."""

from argparse import ArgumentParser, BooleanOptionalAction, Namespace
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import Any

from sdgmm._cli.flags import values
from sdgmm._running import progress, resuming
from sdgmm._running.clusters import HIDES_NOTHING, BaseCluster, Cluster, LocalCluster, RemoteCluster
from sdgmm.common.errors import InputError
from sdgmm.master.schemes import SCHEMES

_KEYWORDS: dict[str, tuple[str, type, str]] = {
    "scheme": ("NAME", str, f"auto (the default), {', '.join(SCHEMES)}, or exponents such as table:0,1,3,7,8"),
    "partitions": ("P", int, "blocks to cut the matrix into; then every worker gets a share"),
    "collusion": ("X", int, "how many workers may pool their shares; default: 1"),
    "stragglers": ("S", int, "how many workers the job must not have to wait for; default: 0"),
    "rtol": ("R", float, "the relative error to guarantee; default: 1e-13, or 1e-5 for float32"),
    "modulus": ("Q", int, "compute modulo this prime"),
    "bound": ("B", int, "a public bound on integer entries, so that the moduli do not depend on the data"),
    "leakage": (
        "NATS",
        float,
        "for the scheme analog: what a worker may learn about each entry if the noise were an ideal Gaussian. "
        "Floating-point noise can show far more, so use an exact scheme for private data",
    ),
    "uplink": ("RATE", str, "the most that the master sends in a second, such as 100Mbit or 12MB"),
    "timeout": ("SECONDS", float, "for the whole job"),
    "resume": ("FOLDER", str, "keep finished passes here and use those found here; emptied when the result is whole"),
}


def add_cluster(parser: ArgumentParser, local: int | None = 3) -> None:
    group = parser.add_argument_group("where to run")
    place = group.add_mutually_exclusive_group()
    place.add_argument(
        "--workers",
        metavar="A,B,...",
        help="running workers, as [pool:]HOST:PORT; + joins one operator's machines (SDGMM_WORKERS)",
    )
    place.add_argument("--master", metavar="ADDRESS", help="a running master service (SDGMM_MASTER)")
    if local:
        place.add_argument(
            "--local", metavar="N", type=values.positive, help=f"workers on this machine; default: {local}"
        )
    values.add_transport(group)
    parser.set_defaults(local=None, default_local=local, resume=None, progress=False)


@contextmanager
def long_job(arguments: Namespace) -> Iterator[None]:
    """Apply --resume and --progress to all the work in this block."""
    with progress.showing(arguments.progress), resuming.keeping(arguments.resume):
        yield


@contextmanager
def open_cluster(arguments: Namespace) -> Iterator[BaseCluster]:
    """Yield the cluster that the flags name, for a `long_job`."""
    with long_job(arguments), _cluster(arguments) as cluster:
        yield cluster


def _cluster(arguments: Namespace) -> BaseCluster:
    """Return the cluster that the flags name, or else the one that the environment names."""
    workers, master = arguments.workers, arguments.master
    if workers is None and master is None and not arguments.local:
        workers, master = values.environment("WORKERS"), values.environment("MASTER")
        if workers and master:
            raise InputError("both SDGMM_WORKERS and SDGMM_MASTER are set; choose with --workers or --master")
    if workers is not None and workers.isdecimal():
        raise InputError(f"--workers takes HOST:PORT addresses; for workers on this machine use --local {workers}")
    if (delays := values.delays(arguments)) and (workers is not None or master is not None):
        raise InputError("the --delay flags are for --local workers; running ones take them when they start")
    if workers is not None:
        return Cluster(workers, arguments.tls, insecure=arguments.insecure)
    if master is not None:
        return RemoteCluster(master, arguments.tls, insecure=arguments.insecure)
    if not (count := arguments.local or arguments.default_local):
        raise InputError("say which cluster, with --workers HOST:PORT,... or --master HOST:PORT")
    if not arguments.local:
        progress.tell(f"{HIDES_NOTHING}; for privacy, give --workers")
    return LocalCluster(count, **delays)


def add_keywords(parser: ArgumentParser, without: Iterable[str] = ()) -> None:
    group = parser.add_argument_group("how to compute")
    for name, (metavar, kind, text) in _KEYWORDS.items():
        if name not in without:
            group.add_argument(f"--{name}", metavar=metavar, type=kind, help=text)
    seeding = "send X workers a key instead of a share; default: with --scheme auto"
    group.add_argument("--seeded", action=BooleanOptionalAction, help=seeding)
    if "verify" not in without:
        group.add_argument("--no-verify", dest="verify", action="store_false", help="do not check the workers' answers")
    if "timeout" not in without:  # a command that runs no job has neither
        watching = "also report progress where standard error is no terminal, as a line now and then"
        group.add_argument("--progress", action="store_true", help=watching)


def keywords(arguments: Namespace) -> dict[str, Any]:
    given = {name: getattr(arguments, name, None) for name in (*_KEYWORDS, "seeded", "verify")}
    return {name: value for name, value in given.items() if value is not None}
