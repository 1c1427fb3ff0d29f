"""sdgmm pca"""

import sys
from argparse import ArgumentParser, Namespace
from typing import Any, cast

import numpy as np

from sdgmm._cli.commands import table_job
from sdgmm._cli.flags import values
from sdgmm._cli.results import output, plots
from sdgmm._running.jobs import Keywords
from sdgmm._statistics.covariance import moments
from sdgmm._statistics.pca import principal_components
from sdgmm._tables import Table
from sdgmm.common.arrays import Array
from sdgmm.common.errors import InputError
from sdgmm.master.report import Report

_SUMMARISED = 10


def configure(parser: ArgumentParser) -> None:
    table_job.configure(parser, without=("modulus", "bound"))
    add = parser.add_argument
    add("--components", metavar="K", type=values.positive, help="how many to keep; default: all")
    add("--standardize", action="store_true", help="scale each variable to variance 1, as their units differ")
    add("--plot", metavar="IMAGE", help="draw variances and loadings to a .png, .svg or .pdf file")


def run(arguments: Namespace) -> None:
    def job(table: Table, **keywords: Any) -> tuple[Array, Report]:
        if table.data.shape[1] < 2 or table.data.dtype.kind == "c":
            raise InputError("principal components need at least 2 observations, of real numbers")
        if (arguments.components or 0) > min(table.data.shape):
            raise InputError(f"--components is {arguments.components}, but this data has only {min(table.data.shape)}")
        found = moments(table.data, True, cast(Keywords, keywords))
        constant = [name for name, square in zip(table.names, found.scatter.diagonal(), strict=True) if not square]
        if constant and (arguments.standardize or len(constant) == len(table.names)):
            raise InputError(f"there is no variance to analyse in {', '.join(constant)}; leave it out with --exclude")
        return found.correlation() if arguments.standardize else found.covariance(1), found.report

    plots.check(arguments.plot)
    table, matrix, document = table_job.compute(arguments, job)
    count = arguments.components or min(table.data.shape)
    variances, components = (each[:count] for each in principal_components(matrix))
    ratios, names = variances / np.trace(matrix), [f"PC{number + 1}" for number in range(count)]
    summary = zip(names[:_SUMMARISED], variances, ratios, ratios.cumsum(), strict=False)
    lines = [(name, f"{variance:.6g}", f"{ratio:.2%}", f"{total:.2%}") for name, variance, ratio, total in summary]
    print(output.format_columns(("", "variance", "share", "cumulative"), lines), file=sys.stderr)
    document |= {"matrix": components, "explained_variance": variances, "explained_variance_ratio": ratios}
    output.write(output.Result(components, names, table.names, document), arguments)
    if arguments.plot:
        plots.components(ratios, components, table.names, arguments.plot)
