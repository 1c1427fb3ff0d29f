"""sdgmm compare"""

import csv
import sys
from argparse import ArgumentParser, Namespace
from dataclasses import asdict, astuple, fields

import numpy as np

from sdgmm._arrays.entries import working_dtype
from sdgmm._cli.flags import job_flags, values
from sdgmm._cli.results import console, output, plots
from sdgmm._functions.comparison import LARGEST_PARTITIONS, Row, compare, fitting_partitions
from sdgmm._running.clusters import runner_of
from sdgmm._running.jobs import options_from
from sdgmm._tables import Reading, read_table
from sdgmm.common.errors import PlanError
from sdgmm.master import schemes
from sdgmm.master.fleet.status import serving_operators
from sdgmm.master.matrix import Matrix
from sdgmm.master.options import Options
from sdgmm.master.schemes.base import ExactScheme


def configure(parser: ArgumentParser) -> None:
    add = parser.add_argument
    source = parser.add_mutually_exclusive_group()
    source.add_argument("file", metavar="FILE", nargs="?", help="a table or .npy file; default: random bytes")
    source.add_argument("--shape", metavar="TxS", type=values.shape, default=(32, 42_000), help="default: 32x42000")
    add("--schemes", metavar="A,B,...", help="default: the exact ones; adgmm needs --collusion 0, and analog --leakage")
    add(
        "--partitions",
        dest="sweep",
        metavar="P,...",
        type=values.positives,
        help="default: the most that fit; all with --plot",
    )
    add("--plot", metavar="IMAGE", help="draw threshold and upload against p to a .png, .svg or .pdf file")
    form = parser.add_mutually_exclusive_group()
    form.add_argument("--csv", action="store_true", help="print CSV")
    form.add_argument("--json", action="store_true", help="print a JSON list")
    job_flags.add_cluster(parser, local=9)
    job_flags.add_keywords(parser, without=("scheme", "partitions"))


def run(arguments: Namespace) -> None:
    options = options_from(job_flags.keywords(arguments))
    plots.check(arguments.plot)
    with console.progress_bar() as progress:
        if arguments.file:
            data = read_table(arguments.file, Reading(), console.notice, progress).data
        else:
            data = np.random.default_rng(0).integers(-128, 128, arguments.shape, np.int8)
        with job_flags.open_cluster(arguments) as cluster:
            cases = _cases(arguments, options, serving_operators(runner_of(cluster).status()))
            rows = list(compare(Matrix.of(data, working_dtype(data.dtype)), cases, options, cluster))
    if arguments.json:
        output.write_json([asdict(row) for row in rows], sys.stdout)
    elif arguments.csv:
        csv.writer(sys.stdout, lineterminator="\n").writerows(
            [[field.name for field in fields(Row)], *map(astuple, rows)]
        )
    else:
        print(f"A is {len(data):,} × {data.shape[1]:,}. Bytes are measured, with the prediction beside them.")
        print(_table(rows))
    if arguments.plot:
        plots.comparison(rows, options.collusion or 1, options.stragglers, arguments.plot)


def _cases(arguments: Namespace, options: Options, workers: int) -> list[tuple[str, int]]:
    names = [name for name, scheme in schemes.SCHEMES.items() if isinstance(scheme, ExactScheme)]
    if not options.collusion:
        names.append("adgmm")
    if options.leakage:
        names.append("analog")
    cases = []
    for name in arguments.schemes.split(",") if arguments.schemes else names:
        fitting = fitting_partitions(name, workers, options)
        if arguments.sweep:
            chosen = [p for p in arguments.sweep if p in fitting]
        elif arguments.plot:
            step = plots.work_factor(name)
            chosen = [p for p in fitting if p % step == 0 and p <= step * LARGEST_PARTITIONS]
        else:
            chosen = fitting[-1:]
        if not chosen or len(chosen) < len(arguments.sweep or ()):
            limit = f"at most p = {fitting[-1]}" if fitting else "no p"
            console.notice(f"{name} can run with {limit} on the {workers} workers that are serving")
        cases += [(name, p) for p in chosen]
    if not cases:
        raise PlanError(f"no scheme can run on {workers} workers as asked; add workers, or ask for fewer partitions")
    return cases


def _table(rows: list[Row]) -> str:
    header = (
        "scheme",
        "p",
        "threshold",
        "upload",
        "predicted",
        "in ts",
        "download",
        "predicted",
        "seconds",
        "verified",
    )
    lines = []
    for row in rows:
        upload = f"{row.upload_bytes:,}", f"{row.predicted_upload_bytes:,}", f"{row.upload_per_entry:.2f}"
        download = f"{row.download_bytes:,}", f"{row.predicted_download_bytes:,}"
        verdict = f"to {row.error:.0e}" if row.error else "exact"
        lines.append((row.scheme, row.partitions, row.threshold, *upload, *download, f"{row.seconds:.2f}", verdict))
    return output.format_columns(header, lines)
