"""sdgmm regress"""

from argparse import ArgumentParser, Namespace
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, cast

import numpy as np

from sdgmm._arrays.variables import Variables
from sdgmm._cli.commands import table_job
from sdgmm._cli.flags import table_flags
from sdgmm._cli.results import output
from sdgmm._running.jobs import Keywords
from sdgmm._statistics.fitting.least_squares import Solution
from sdgmm._statistics.fitting.significance import f_test
from sdgmm._statistics.regression import Fit, prepare, shaped, warn_about
from sdgmm._study.summary import Summary
from sdgmm._study.summary import solution as study_solution
from sdgmm._tables import Table
from sdgmm.common.arrays import Array
from sdgmm.common.errors import InputError
from sdgmm.master.report import Report

_HEADER = ("estimate", "std_error", "t_value", "p_value")


def configure(parser: ArgumentParser) -> None:
    parser.add_argument("--target", metavar="COLUMN", required=True, help="the column to predict from all the others")
    parser.add_argument("--no-intercept", dest="intercept", action="store_false", help="fit through the origin")
    table_job.configure(parser, without=("modulus", "bound", "rtol", "leakage"))


def _predictors(names: Sequence[str], target: int, intercept: bool) -> list[str]:
    others = [name for at, name in enumerate(names) if at != target]
    if not others:
        raise InputError(f"there is no numeric column beside {names[target]!r} to predict it from")
    if intercept and "intercept" in others:
        raise InputError("a column is named 'intercept'; leave it out with --exclude, or keep it with --no-intercept")
    return others


def run(arguments: Namespace) -> None:
    def recall(study: Summary, required: tuple[int, ...]) -> Solution:
        others = _predictors(study.variables, required[0], arguments.intercept)
        return study_solution(study, study.variables[required[0]], others, arguments.intercept)

    def job(table: Table, **keywords: Any) -> tuple[Solution, Report]:
        (target,) = table.required
        names = _predictors(table.names, target, arguments.intercept)
        both = table.variables()
        x = Variables(both.between(0, target) + both.between(target + 1, both.count))
        solver, report = prepare(x, Variables(both.between(target, target + 1)), cast(Keywords, keywords))
        solution = solver(arguments.intercept, 0.0)
        warn_about(solution, names, [table.names[target]])
        return solution, report

    reading = replace(table_flags.reading(arguments), required=(arguments.target,))
    variables, (target,), solution, document = table_job.compute(arguments, job, recall, reading)
    predictors = _predictors(variables, target, arguments.intercept)
    fit, freedom = shaped(solution, single=True), solution.freedom
    first = slice(0 if arguments.intercept else 1, None)
    names = ["intercept", *predictors][first]
    estimates, errors = np.append(fit.intercept, fit.coef)[first], np.append(fit.intercept_stderr, fit.stderr)[first]
    with np.errstate(all="ignore"):
        t_values = estimates / errors
        matrix = np.column_stack([estimates, errors, t_values, [f_test(t * t, 1, freedom) for t in t_values]])
    document |= {
        "variables": predictors,
        "target": variables[target],
        "coefficients": dict(zip(names, estimates, strict=True)),
        "std_errors": dict(zip(names, errors, strict=True)),
        "p_values": dict(zip(names, matrix[:, 3], strict=True)),
        "residual_sd": fit.residual_sd,
        "r_squared": fit.r_squared,
        "rank": fit.rank,
    }
    summary = _summary(fit, freedom, document["observations"], solution.has_constant)
    text = f"{_coefficient_table(names, matrix)}\n\n{summary}"
    output.write(output.Result(matrix, names, _HEADER, document, text), arguments)


def _number(value: float, digits: int) -> str:
    return "NA" if np.isnan(value) else f"{value:.{digits}g}"


def _p_value(value: float) -> str:
    return "<2e-16" if value < 2e-16 else _number(value, 3)


def _coefficient_table(names: list[str], matrix: Array) -> str:
    rows = [
        (name, _number(b, 8), _number(e, 6), _number(t, 4), _p_value(p))
        for name, (b, e, t, p) in zip(names, matrix, strict=True)
    ]
    return output.format_columns(("", "Estimate", "Std. Error", "t value", "Pr(>|t|)"), rows)


def _summary(fit: Fit, freedom: int, observations: int, centred: bool) -> str:
    total = observations - 1 if centred else observations
    explaining = total - freedom
    with np.errstate(all="ignore"):
        unexplained = np.float64(1 - fit.r_squared) / (freedom or np.nan)
        statistic = fit.r_squared / np.float64(explaining) / unexplained
    return (
        f"Residual standard error: {_number(fit.residual_sd, 6)} on {freedom} degrees of freedom\n"
        f"R-squared{'' if centred else ' (uncentred)'}: {_number(fit.r_squared, 6)}, "
        f"adjusted: {_number(1 - unexplained * total, 6)}\n"
        f"F-statistic: {_number(statistic, 5)} on {explaining} and {freedom} degrees of freedom, "
        f"p-value: {_p_value(f_test(statistic, explaining, freedom))}\n"
        f"Observations: {observations}"
    )
