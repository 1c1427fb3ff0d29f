"""The steps that all commands on a file share."""

from argparse import ArgumentParser, Namespace
from collections.abc import Callable, Iterable
from dataclasses import asdict
from typing import Any, TypeVar

from sdgmm._cli.flags import job_flags, table_flags
from sdgmm._cli.results import console, output
from sdgmm._running.deadline import time_limit
from sdgmm._running.jobs import options_from
from sdgmm._tables import Reading, Table, read_table
from sdgmm.master.report import Report

T = TypeVar("T")


def configure(parser: ArgumentParser, without: Iterable[str] = (), *, pairwise: bool = False) -> None:
    output.configure(parser)
    table_flags.configure(parser, pairwise=pairwise)
    job_flags.add_cluster(parser)
    job_flags.add_keywords(parser, without)


def compute(
    arguments: Namespace, job: Callable[..., tuple[T, Report]], reading: Reading | None = None
) -> tuple[Table, T, dict[str, Any]]:
    """Call `job(table, **keywords)`. The last value returned is what every command's JSON holds."""
    output.check(arguments)
    keywords = job_flags.keywords(arguments)
    options_from(keywords)  # a bad flag should not cost the reading of a large file
    with console.progress_bar() as progress:
        table = read_table(arguments.file, reading or table_flags.reading(arguments), console.notice, progress)
        with job_flags.open_cluster(arguments) as cluster, time_limit(keywords.get("timeout")):
            result, report = job(table, cluster=cluster, return_report=True, **keywords)
    console.report(report)
    return table, result, {"variables": table.names, "observations": table.data.shape[1], "report": asdict(report)}
