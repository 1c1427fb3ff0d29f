"""`sdgmm worker` serves as a worker."""

from argparse import ArgumentParser, Namespace

from threadpoolctl import threadpool_limits

from sdgmm._cli.flags import values
from sdgmm.common.memory import format_bytes
from sdgmm.common.rpc.channels import Security
from sdgmm.common.rpc.serving import Running
from sdgmm.worker.service import WorkerService, WorkerSettings


def configure(parser: ArgumentParser) -> None:
    values.add_listening(parser, 50051)
    add = parser.add_argument
    add("--threads", metavar="N", type=values.positive, help="cores to multiply on; default: all that it may use")
    add(
        "--max-memory", metavar="SIZE", type=values.size, help="for all jobs, such as 4G; default: 3/4 of what there is"
    )
    add("--max-jobs", metavar="N", type=values.positive, help=f"at once; default: {WorkerSettings.max_jobs}")
    values.add_delays(parser, "to act as a straggler")


def run(arguments: Namespace) -> None:
    limits = {name: getattr(arguments, name) for name in ("threads", "max_memory", "max_jobs")}
    given = limits | values.delays(arguments)
    settings = WorkerSettings(**{name: value for name, value in given.items() if value is not None})
    security = Security.of("worker", arguments.tls, arguments.insecure)
    threadpool_limits(1)  # the worker's own threads fill the cores
    worker = WorkerService(settings, security)
    if arguments.metrics_listen:
        _serve_metrics(worker, arguments.metrics_listen)
    running = Running(worker.service, arguments.listen, security, arguments.health_listen)
    running.serve_until_signal(
        f"worker listening on {running.address} ({security}); kernel {worker.description.kernel}, "
        f"threads {settings.threads}, memory {format_bytes(settings.max_memory)}, jobs {settings.max_jobs}"
    )


def _serve_metrics(worker: WorkerService, address: str) -> None:
    from sdgmm.common.rpc.metrics import Metrics

    metrics = Metrics(worker.gate)
    metrics.gauge("sdgmm_memory_reserved_bytes", "Memory that the running jobs have reserved.", lambda: worker.reserved)
    metrics.gauge(
        "sdgmm_memory_limit_bytes", "The limit that --max-memory sets.", lambda: worker.description.max_memory
    )
    metrics.serve(address)
