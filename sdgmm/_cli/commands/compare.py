"""`sdgmm compare` runs schemes side by side, and measures their bytes and seconds."""

import re
import sys
from argparse import ArgumentParser, Namespace
from typing import Any

import numpy as np

from sdgmm._arrays.entries import working_dtype
from sdgmm._cli.flags import job_flags, values
from sdgmm._cli.results import console, plots, runs, scheme_plots
from sdgmm._functions.comparison import LARGEST_PARTITIONS, Case, compare, fitting_partitions
from sdgmm._running import files
from sdgmm._running.clusters import runner_of
from sdgmm._running.jobs import options_from
from sdgmm._tables import Reading, read_table
from sdgmm.common.errors import PlanError
from sdgmm.master import schemes
from sdgmm.master.fleet.status import serving_operators
from sdgmm.master.matrix import Matrix
from sdgmm.master.options import Options, rate, whole_number

_MOST_REPEATS = 100_000


def configure(parser: ArgumentParser) -> None:
    add = parser.add_argument
    source = parser.add_mutually_exclusive_group()
    source.add_argument("file", metavar="FILE", nargs="?", help="a table or .npy file; default: random bytes")
    source.add_argument("--shape", metavar="TxS", type=values.shape, default=(32, 42_000), help="default: 32x42000")
    add(
        "--schemes",
        "--scheme",
        metavar="A,B,...",
        help="such as sdgmm2,table:0,1,3; default: the exact ones; adgmm needs --collusion 0, and analog --leakage",
    )
    add(
        "--partitions",
        dest="sweep",
        metavar="P,...",
        type=values.positives,
        help="default: the most that fit; all with a plot",
    )
    add("--uplink", dest="rates", metavar="RATE,...", help="run behind each of these limits, such as 20Mbit,100Mbit")
    add("--repeat", metavar="N", type=values.positive, default=1, help="give the median and 95th percentile of N runs")
    add("--plot", metavar="IMAGE", help="draw threshold and upload against p to a .png, .svg or .pdf file")
    add("--plot-time", metavar="IMAGE", help="draw time against p and, with several --uplink rates, against the rate")
    add("-o", "--output", metavar="OUT", help="write every run, with versions and settings, to a .csv or .json file")
    form = parser.add_mutually_exclusive_group()
    form.add_argument("--csv", action="store_true", help="print every run as CSV")
    form.add_argument("--json", action="store_true", help="print every run in a JSON list")
    job_flags.add_cluster(parser, local=9)
    values.add_delays(parser, "to make stragglers of local workers")
    job_flags.add_keywords(parser, without=("scheme", "partitions", "uplink"))


def run(arguments: Namespace) -> None:
    options = options_from(job_flags.keywords(arguments))
    rates = [None] if arguments.rates is None else sorted({rate(text) for text in arguments.rates.split(",")})
    whole_number("--repeat", arguments.repeat, 1, _MOST_REPEATS)
    plots.check(arguments.plot)
    plots.check(arguments.plot_time)
    if arguments.output:
        files.check_writable(arguments.output, (".csv", ".json"), arguments.file)
    with console.progress_bar() as progress:
        if arguments.file:
            data = read_table(arguments.file, Reading(), console.notice, progress).data
        else:
            data = np.random.default_rng(0).integers(-128, 128, arguments.shape, np.int8)
        matrix = Matrix.of(data, working_dtype(data.dtype))
        with job_flags.open_cluster(arguments) as cluster:
            workers = runner_of(cluster).status()
            chosen = _cases(arguments, options, serving_operators(workers))
            cases = [Case(name, partitions, uplink) for uplink in rates for name, partitions in chosen]
            found = compare(matrix, cases, options, cluster, arguments.repeat)
    settings = _settings(arguments, options, matrix) | {"cluster": type(cluster).__name__} | runs.versions(workers)
    if arguments.output:
        with files.whole_file(arguments.output, text=True) as file:
            runs.write(found, settings, file, as_json=arguments.output.lower().endswith(".json"))
    if arguments.json or arguments.csv:
        runs.write(found, settings, sys.stdout, as_json=arguments.json)
    else:
        print(f"A is {len(data):,} × {data.shape[1]:,}. Bytes are measured, with the prediction beside them.")
        print(runs.table(found))
    if arguments.plot:
        scheme_plots.costs(found, options.collusion or 1, options.stragglers, arguments.plot)
    if arguments.plot_time:
        scheme_plots.times(found, arguments.plot_time)


def _settings(arguments: Namespace, options: Options, matrix: Matrix) -> dict[str, Any]:
    return (
        {"rows": matrix.rows, "columns": matrix.columns, "dtype": str(matrix.dtype)}
        | {name: getattr(options, name) for name in ("stragglers", "rtol", "modulus", "bound", "leakage", "verify")}
        | {name: getattr(arguments, name) for name in ("repeat", "delay", "delay_tail", "delay_seed")}
    )


def _cases(arguments: Namespace, options: Options, workers: int) -> list[tuple[str, int]]:
    """Return each scheme and number of partitions to run, and say which of those asked for do not fit."""
    names = [
        name
        for name, scheme in schemes.SCHEMES.items()
        if (scheme.has_noise or not options.collusion) and (options.leakage or not scheme.takes_leakage)
    ]
    cases = []
    if arguments.schemes:  # a number after a comma goes on with a table
        names = [name.strip() for name in re.split(r",(?!\s*[-+.\d])", arguments.schemes)]
    for name in names:
        fitting = fitting_partitions(name, workers, options)
        if arguments.sweep:
            chosen = [p for p in arguments.sweep if p in fitting]
        elif (arguments.plot or arguments.plot_time) and not name.startswith("table:"):
            step = scheme_plots.work_factor(name) if arguments.plot else 1
            chosen = [p for p in fitting if p % step == 0 and p <= step * LARGEST_PARTITIONS]
        else:
            chosen = fitting[-1:]
        if not fitting:
            console.notice(f"{name} needs more than the {workers} workers that are serving; `sdgmm plan` says how many")
        elif not chosen or len(chosen) < len(arguments.sweep or ()):
            console.notice(f"{name} can run with at most p = {fitting[-1]} on the {workers} workers that are serving")
        cases += [(name, p) for p in chosen]
    if not cases:
        raise PlanError(f"no scheme can run on {workers} workers as asked; add workers, or ask for fewer partitions")
    return cases
