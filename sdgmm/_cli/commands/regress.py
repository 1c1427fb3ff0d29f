"""`sdgmm regress` fits a linear model to a file, or to a study's summary."""

from argparse import ArgumentParser, Namespace
from collections.abc import Sequence
from dataclasses import asdict, replace
from typing import Any, NamedTuple, cast

import numpy as np

from sdgmm._arrays.variables import Variables
from sdgmm._cli.commands import regress_formula, table_job
from sdgmm._cli.commands.regress_columns import read_columns
from sdgmm._cli.flags import job_flags, table_flags
from sdgmm._cli.results import console, output
from sdgmm._formulas import Formula, parse_formula
from sdgmm._formulas.contrasts import INTERCEPT
from sdgmm._running.deadline import time_limit
from sdgmm._running.jobs import Keywords, options_from
from sdgmm._statistics.fitting.least_squares import Solution
from sdgmm._statistics.regression import estimates_of, prepare, shaped, table_of, warn_about
from sdgmm._study.summary import Summary, is_binary, is_summary
from sdgmm._study.summary import solution as study_solution
from sdgmm._tables import NumericTable, Reading
from sdgmm._tables.wording import quote
from sdgmm.common.arrays import Array
from sdgmm.common.errors import InputError
from sdgmm.master.report import Report

_HEADER = ("estimate", "std_error", "t_value", "p_value")


class _Fitted(NamedTuple):
    target: str
    predictors: list[str]
    solution: Solution
    # Whether the target holds only 0 and 1.
    binary: bool


def configure(parser: ArgumentParser) -> None:
    add = parser.add_mutually_exclusive_group(required=True).add_argument
    add("--target", metavar="COLUMN", help="the column to predict from all the others")
    add("--formula", metavar="F", help="the model, such as 'price ~ log(area) + age * town'; text makes a category")
    parser.add_argument("--no-intercept", dest="intercept", action="store_false", help="fit through the origin")
    table_job.configure(parser, without=("modulus", "bound", "rtol", "leakage"))


def run(arguments: Namespace) -> None:
    if arguments.formula is None:
        fitted, document = _fit_target(arguments)
        intercept = "intercept"
    else:
        fitted, document = _fit_formula(arguments)
        intercept = INTERCEPT
    if fitted.binary:
        console.notice(
            f"{quote(fitted.target)} is 0 or 1, so this linear model's coefficients are differences in probability; "
            'odds ratios come from a study with family = "logistic"'
        )
    fit = shaped(fitted.solution, single=True)
    names, matrix = estimates_of(fit, fitted.predictors, intercept)
    document |= {
        "variables": fitted.predictors,
        "target": fitted.target,
        "coefficients": dict(zip(names, matrix[:, 0], strict=True)),
        "std_errors": dict(zip(names, matrix[:, 1], strict=True)),
        "p_values": dict(zip(names, matrix[:, 3], strict=True)),
        "residual_sd": fit.residual_sd,
        "r_squared": fit.r_squared,
        "rank": fit.rank,
    }
    text = table_of(fit, fitted.predictors, intercept)
    output.write(output.Result(matrix, names, _HEADER, document, text), arguments)


def _fit_target(arguments: Namespace) -> tuple[_Fitted, dict[str, Any]]:
    def recall(study: Summary, required: tuple[int, ...]) -> _Fitted:
        predictors = _others(study.variables, required[0], arguments.intercept)
        return _fit_summary(study, study.variables[required[0]], predictors, arguments.intercept)

    def job(table: NumericTable, **keywords: Any) -> tuple[_Fitted, Report]:
        (target,) = table.required
        predictors = _others(table.names, target, arguments.intercept)
        both = table.variables()
        x = Variables(both.between(0, target) + both.between(target + 1, both.count))
        solver, report = prepare(x, Variables(both.between(target, target + 1)), cast(Keywords, keywords))
        solution = solver(arguments.intercept, 0.0)
        return _fitted(table.names[target], predictors, solution, table.data[target : target + 1]), report

    reading = replace(table_flags.reading(arguments), required=(arguments.target,))
    _, _, fitted, document = table_job.compute(arguments, job, recall, reading)
    return fitted, document


def _others(names: Sequence[str], target: int, intercept: bool) -> list[str]:
    others = [name for at, name in enumerate(names) if at != target]
    if not others:
        raise InputError(f"there is no numeric column beside {names[target]!r} to predict it from")
    if intercept and "intercept" in others:
        raise InputError("a column is named 'intercept'; leave it out with --exclude, or keep it with --no-intercept")
    return others


def _fit_formula(arguments: Namespace) -> tuple[_Fitted, dict[str, Any]]:
    output.check(arguments)
    formula = parse_formula(arguments.formula)
    reading = table_flags.reading(arguments)
    if formula.survival:
        raise InputError('regress fits linear models; Surv() needs a study with family = "cox"')
    if not arguments.intercept:
        raise InputError("--no-intercept does not go with --formula; end the formula with - 1 instead")
    if reading.columns:
        raise InputError("--columns does not go with --formula, which names the columns itself")
    report = None
    if not is_summary(arguments.file):
        fitted, report = _fit_file(arguments, formula, reading)
    elif reading != Reading():
        raise InputError("a summary holds no rows, so with --formula no flag for reading a file applies to it")
    else:
        summary = Summary.load(arguments.file)
        fitted = _fit_summary(summary, *regress_formula.in_summary(formula, summary.variables), formula.intercept)
    observations = fitted.solution.observations
    return fitted, {"formula": formula.text, "observations": observations, "report": report and asdict(report)}


def _fit_file(arguments: Namespace, formula: Formula, reading: Reading) -> tuple[_Fitted, Report]:
    keywords = job_flags.keywords(arguments)
    options_from(keywords)  # a bad flag should not cost the reading of a large file
    with console.progress_bar() as progress:
        columns, levels = read_columns(arguments.file, formula.variables, reading, console.notice, progress)
        target, predictors, x, y = regress_formula.matrices(formula, columns, levels)
        with job_flags.open_cluster(arguments) as cluster, time_limit(keywords.get("timeout")):
            solver, report = prepare(
                Variables([x]), Variables([y[None]]), cast(Keywords, {**keywords, "cluster": cluster})
            )
            solution = solver(formula.intercept, 0.0)
    console.report(report)
    return _fitted(target, predictors, solution, y), report


def _fitted(target: str, predictors: list[str], solution: Solution, outcomes: Array) -> _Fitted:
    """Return the fit of a file's rows, after any warning that it calls for."""
    warn_about(solution, predictors, [target])
    return _Fitted(target, predictors, solution, bool(np.isin(outcomes, (0, 1)).all()))


def _fit_summary(summary: Summary, target: str, predictors: list[str], intercept: bool) -> _Fitted:
    solution = study_solution(summary, target, predictors, intercept)
    return _Fitted(target, predictors, solution, is_binary(summary, target))
