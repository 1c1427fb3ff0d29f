"""sdgmm plan"""

import sys
from argparse import ArgumentParser, Namespace
from dataclasses import asdict

from sdgmm._cli.flags import job_flags, values
from sdgmm._cli.results import output
from sdgmm._functions.planning import plan
from sdgmm.common.memory import format_bytes


def configure(parser: ArgumentParser) -> None:
    add = parser.add_argument
    add(
        "--shape", metavar="TxS", type=values.shape, required=True, help="variables by observations, such as 500x100000"
    )
    add("--workers", metavar="N", type=values.positive, required=True, help="how many there are")
    add("--dtype", help="of the entries; default: float64, or int64 with --bound or --modulus")
    add("--json", action="store_true", help="print one JSON object")
    job_flags.add_keywords(parser, without=("timeout", "verify"))


def run(arguments: Namespace) -> None:
    found = plan(arguments.shape, arguments.workers, dtype=arguments.dtype, **job_flags.keywords(arguments))
    if arguments.json:
        output.write_json(asdict(found), sys.stdout)
        return
    lines = {
        "scheme": found.scheme,
        "partitions": found.partitions,
        "collusion": found.collusion,
        "workers": f"{found.workers} of {arguments.workers}",
        "threshold": found.threshold,
        "moduli": " ".join(map(str, found.moduli)) or "none",
        "upload": format_bytes(found.upload_bytes),
        "download": format_bytes(found.download_bytes),
        "memory": f"{format_bytes(found.worker_memory)} for each worker, "
        f"{format_bytes(found.master_memory)} for the master",
        "passes": found.passes,
        "disk": f"{format_bytes(found.master_disk)} for the master, beside the result",
    }
    print("\n".join(f"{name:<12}{value}" for name, value in lines.items()))
