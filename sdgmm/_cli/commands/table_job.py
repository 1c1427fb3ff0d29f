"""The steps that all commands on a file share."""

from argparse import ArgumentParser, Namespace
from collections.abc import Callable, Iterable
from dataclasses import asdict, replace
from typing import Any, TypeVar

from sdgmm._cli.flags import job_flags, table_flags
from sdgmm._cli.results import console, output
from sdgmm._running.deadline import time_limit
from sdgmm._running.jobs import options_from
from sdgmm._study.summary import Summary, chosen, is_summary
from sdgmm._tables import Reading, read_table
from sdgmm._tables.selection import select
from sdgmm.common.errors import InputError
from sdgmm.master.report import Report

T = TypeVar("T")


def configure(parser: ArgumentParser, without: Iterable[str] = (), *, pairwise: bool = False) -> None:
    output.configure(parser)
    table_flags.configure(parser, pairwise=pairwise)
    job_flags.add_cluster(parser)
    job_flags.add_keywords(parser, without)


def compute(
    arguments: Namespace,
    job: Callable[..., tuple[T, Report]],
    recall: Callable[[Summary, tuple[int, ...]], T] | None,
    reading: Reading | None = None,
) -> tuple[list[str], tuple[int, ...], T, dict[str, Any]]:
    """Call `job(table, **keywords)` or, on the summary of a study, `recall(summary, required)`.

    Returns the variables, the positions of the required ones, the result, and what every command's JSON holds.
    """
    output.check(arguments)
    reading = reading or table_flags.reading(arguments)
    if recall and is_summary(arguments.file):
        summary, required = _recalled(arguments, reading)
        names = list(summary.variables)
        document = {"variables": names, "observations": summary.observations, "report": None}
        return names, required, recall(summary, required), document
    keywords = job_flags.keywords(arguments)
    options_from(keywords)  # a bad flag should not cost the reading of a large file
    with console.progress_bar() as progress:
        table = read_table(arguments.file, reading, console.notice, progress)
        with job_flags.open_cluster(arguments) as cluster, time_limit(keywords.get("timeout")):
            result, report = job(table, cluster=cluster, return_report=True, **keywords)
    console.report(report)
    document = {"variables": table.names, "observations": table.data.shape[1], "report": asdict(report)}
    return table.names, table.required, result, document


def _recalled(arguments: Namespace, reading: Reading) -> tuple[Summary, tuple[int, ...]]:
    if replace(reading, columns=(), exclude=(), required=()) != Reading():
        raise InputError("a summary holds no rows, so only --columns and --exclude apply to it")
    summary = Summary.load(arguments.file)
    selection = select(summary.variables, reading)
    required = tuple(selection.kept.index(at) for at in selection.required)
    return chosen(summary, [summary.variables[at] for at in selection.kept]), required
