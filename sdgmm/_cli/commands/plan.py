"""`sdgmm plan` shows what a job would cost, and why other plans lost."""

import sys
from argparse import ArgumentParser, Namespace
from dataclasses import asdict
from typing import Any

from sdgmm._cli.flags import job_flags, values
from sdgmm._cli.results import degree_table, output
from sdgmm._functions.planning import blueprint_for
from sdgmm._running.jobs import options_from
from sdgmm._statistics.fitting.printing import aligned
from sdgmm.common.errors import InputError
from sdgmm.common.memory import format_bytes
from sdgmm.master.options import Options
from sdgmm.master.plans import passes, planning
from sdgmm.master.plans.rivals import Rival, rivals
from sdgmm.master.report import Plan


def configure(parser: ArgumentParser) -> None:
    add = parser.add_argument
    add("--shape", metavar="TxS", type=values.shape, help="variables by observations, such as 500x100000")
    add("--workers", metavar="N", type=values.positive, help="how many there are")
    add("--dtype", help="of the entries; default: float64, or int64 with --bound or --modulus")
    add("--table", action="store_true", help="draw the scheme's degree table; this needs no --shape or --workers")
    add("--json", action="store_true", help="print one JSON object")
    job_flags.add_keywords(parser, without=("timeout", "verify"))


def run(arguments: Namespace) -> None:
    options = options_from(job_flags.keywords(arguments))
    texts = []
    document: dict[str, Any] = {}
    if arguments.shape and arguments.workers:
        winner = blueprint_for(arguments.shape, arguments.workers, arguments.dtype, options)
        found = passes.summary(winner, passes.cut(winner))
        lost = list(rivals(winner, arguments.workers, options))
        document = asdict(found) | {"lost": [asdict(rival) for rival in lost]}
        texts = [_plan(found, arguments.workers), *([_lost(lost)] if lost else [])]
        table = winner.scheme, winner.size.partitions
    elif arguments.table:
        scheme = planning.candidate_schemes(options, product=False)[0]
        table = scheme, _partitions(options, scheme.least_partitions(options.collusion), arguments.workers)
    else:
        raise InputError("a plan needs --shape and --workers, as in --shape 500x100000 --workers 9")
    if arguments.table:
        document["table"] = degree_table.describe(*table, options.collusion)
        texts.append(degree_table.draw(document["table"]))
    if arguments.json:
        output.write_json(document, sys.stdout)
    else:
        print("\n\n".join(texts))


def _partitions(options: Options, least: int, workers: int | None) -> int:
    """Return the partitions that were given, or else the most that the workers allow."""
    if options.partitions or not workers:
        if (partitions := options.partitions or least) + options.collusion > planning.LARGEST_TABLE:
            raise InputError(f"a table is drawn for up to {planning.LARGEST_TABLE} exponents")
        return partitions
    scheme = planning.candidate_schemes(options, product=False)[0]
    sizes = planning.sizes(scheme, options.collusion, options.stragglers, min(workers, planning.LARGEST_TABLE))
    return max((size.partitions for size in sizes), default=least)


def _plan(found: Plan, workers: int) -> str:
    lines = {
        "scheme": found.scheme,
        "partitions": found.partitions,
        "collusion": found.collusion,
        "workers": f"{found.workers} of {workers}",
        "threshold": found.threshold,
        "moduli": " ".join(map(str, found.moduli)) or "none",
        "upload": format_bytes(found.upload_bytes),
        "download": format_bytes(found.download_bytes),
        "memory": f"{format_bytes(found.worker_memory)} for each worker, "
        f"{format_bytes(found.master_memory)} for the master",
        "passes": found.passes,
        "disk": f"{format_bytes(found.master_disk)} for the master, beside the result",
    }
    return "\n".join(f"{name:<12}{value}" for name, value in lines.items())


def _lost(lost: list[Rival]) -> str:
    def size(count: int | None) -> str:
        return "-" if count is None else format_bytes(count)

    rows = [(r.scheme, r.partitions, r.workers or "-", size(r.upload_bytes), size(r.download_bytes)) for r in lost]
    lines = aligned(("plans that lost", "p", "workers", "upload", "download"), rows).splitlines()
    return "\n".join(f"{line}  {why}" for line, why in zip(lines, ["why", *(r.reason for r in lost)], strict=True))
