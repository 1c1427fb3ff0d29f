"""`sdgmm gram`, `cov` and `corr` give a matrix over the variables of a file."""

from argparse import ArgumentParser, Namespace
from typing import Any, cast

from sdgmm._cli.commands import table_job
from sdgmm._cli.results import output, plots
from sdgmm._functions.products import gram
from sdgmm._running.jobs import Keywords, spills
from sdgmm._statistics.covariance import matrix_of
from sdgmm._study.summary import Summary, correlation, covariance
from sdgmm._tables import NumericTable
from sdgmm.common.arrays import Array
from sdgmm.master.options import whole_number
from sdgmm.master.report import Report


def configure(parser: ArgumentParser) -> None:
    command = parser.prog.split()[-1]
    table_job.configure(parser, without=() if command == "gram" else ("modulus", "bound"), pairwise=command != "gram")
    if command == "cov":
        parser.add_argument("--ddof", metavar="D", type=int, default=1, help="divide by observations - D; default: 1")
    if command == "corr":
        parser.add_argument("--plot", metavar="IMAGE", help="draw a heat map to a .png, .svg or .pdf file")
    else:
        parser.set_defaults(plot=None)


def run(arguments: Namespace) -> None:
    def job(table: NumericTable, **keywords: Any) -> tuple[Array, Report]:
        if arguments.command == "gram":
            return cast(tuple[Array, Report], gram(table.data, out=out, **keywords))
        ddof = whole_number("ddof", arguments.ddof, 0) if arguments.command == "cov" else None
        return matrix_of(table.variables(), ddof, arguments.missing, out, cast(Keywords, keywords))

    def recall(summary: Summary, _required: object) -> Array:
        return covariance(summary, arguments.ddof) if arguments.command == "cov" else correlation(summary)

    out = arguments.output if (arguments.output or "").lower().endswith(".npy") else None
    plots.check(arguments.plot)
    spills.set(True)
    names, _, matrix, document = table_job.compute(arguments, job, None if arguments.command == "gram" else recall)
    output.write(
        output.Result(matrix, names, names, document | {"matrix": matrix}),
        arguments,
        saved=bool(out and document["report"]),
    )
    if arguments.plot:
        plots.correlations(matrix.real, names, arguments.plot)
