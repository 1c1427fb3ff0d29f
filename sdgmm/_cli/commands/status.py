"""`sdgmm status` shows each worker's health, kernel and limits."""

import sys
from argparse import ArgumentParser, Namespace

from sdgmm._cli.flags import job_flags
from sdgmm._cli.results import console, output
from sdgmm._running.clusters import runner_of
from sdgmm._statistics.fitting.printing import aligned
from sdgmm.common.memory import format_bytes
from sdgmm.common.stubs.master_pb2 import WorkerStatus

_HEADER = ("worker", "health", "version", "kernel", "threads", "memory", "jobs", "rows", "moduli")


def configure(parser: ArgumentParser) -> None:
    parser.add_argument("--json", action="store_true", help="print a JSON list")
    job_flags.add_cluster(parser, local=None)


def run(arguments: Namespace) -> int:
    """Print the workers' statuses, and return the exit status: 1 unless every worker is serving."""
    with job_flags.open_cluster(arguments) as cluster:
        workers = runner_of(cluster).status()
    if arguments.json:
        records = [
            {field.name: value for field, value in each.ListFields()} | {"healthy": not each.problem}
            for each in workers
        ]
        output.write_json(records, sys.stdout)
    else:
        print(aligned(_HEADER, map(_row, workers), left=4), flush=True)
        for operator, addresses in _shared(workers).items():
            print(f"{', '.join(addresses)} count as one worker: {operator}", flush=True)
    for worker in workers:
        if worker.problem:
            console.notice(f"{worker.address}: {worker.problem}")
    return int(any(worker.problem for worker in workers))


def _row(worker: WorkerStatus) -> tuple[object, ...]:
    if worker.problem:
        return worker.address, "down", *"-" * 7
    limits = format_bytes(worker.max_memory), worker.max_jobs, worker.max_rows, worker.max_fields
    return worker.address, "serving", worker.version, worker.kernel, worker.threads, *limits


def _shared(workers: list[WorkerStatus]) -> dict[str, list[str]]:
    """Return the addresses of each operator that has several machines."""
    machines: dict[str, list[str]] = {}
    for worker in workers:
        machines.setdefault(worker.operator, []).append(worker.address)
    return {operator: addresses for operator, addresses in machines.items() if operator and len(addresses) > 1}
