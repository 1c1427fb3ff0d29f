"""`sdgmm pca` gives the principal components of a file's variables, or of a study's summary."""

import sys
from argparse import ArgumentParser, Namespace
from collections.abc import Sequence
from typing import Any, cast

import numpy as np

from sdgmm._cli.commands import table_job
from sdgmm._cli.flags import values
from sdgmm._cli.results import output, plots
from sdgmm._running.jobs import Keywords
from sdgmm._statistics.fitting.printing import aligned
from sdgmm._statistics.pca import analyse, refuse_constants
from sdgmm._study.summary import Summary, covariance
from sdgmm._tables import NumericTable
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
    def wanted(names: Sequence[str], observations: int) -> int:
        most = min(len(names), observations)
        if (arguments.components or 0) > most:
            raise InputError(f"--components is {arguments.components}, but this data has only {most}")
        return int(arguments.components or most)

    def job(table: NumericTable, **keywords: Any) -> tuple[tuple[Array, Array], Report]:
        found, report = analyse(
            table.variables(), arguments.standardize, cast(Keywords, keywords), arguments.file, False
        )
        count = wanted(table.names, table.data.shape[1])
        if not found.variances.any():
            refuse_constants(table.names, np.zeros(len(table.names)))
        return (found.variances, found.components(count)), report

    def recall(study: Summary, _required: object) -> tuple[Array, Array]:
        if arguments.standardize and study.observations > 1:  # unlike the summary's own refusal, this names a flag
            refuse_constants(study.variables, covariance(study, 1).diagonal())
        found = study.pca(standardize=arguments.standardize)
        count = wanted(study.variables, study.observations)
        return np.asarray(found.explained_variance), np.asarray(found.components)[:count]

    plots.check(arguments.plot)
    variables, _, (spectrum, components), document = table_job.compute(arguments, job, recall)
    variances = spectrum[: len(components)]
    ratios = variances / spectrum.sum()
    names = [f"PC{number + 1}" for number in range(len(components))]
    summary = zip(names[:_SUMMARISED], variances, ratios, ratios.cumsum(), strict=False)
    lines = [(name, f"{variance:.6g}", f"{ratio:.2%}", f"{total:.2%}") for name, variance, ratio, total in summary]
    print(aligned(("", "variance", "share", "cumulative"), lines), file=sys.stderr)
    document |= {"matrix": components, "explained_variance": variances, "explained_variance_ratio": ratios}
    output.write(output.Result(components, names, variables, document), arguments)
    if arguments.plot:
        plots.components(ratios, components, variables, arguments.plot)
