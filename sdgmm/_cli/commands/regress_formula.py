"""What `regress --formula` fits: a design matrix made from a file's columns, or some of a summary's variables."""

import re
from collections.abc import Sequence

import numpy as np

from sdgmm._formulas import Columns, DesignColumn, Formula, Levels, design
from sdgmm._formulas.tokens import likely_spelling
from sdgmm._tables.wording import count, listing, quote
from sdgmm.common.arrays import Array
from sdgmm.common.errors import InputError

# A category and one of its labels. An interaction of two indicators, which has "]:" in it, is none.
_INDICATOR = re.compile(r"(?!.*\]:)(.+?)\[T\.(.*)\]")
# A summary does not record the label of a category's reference level.
_REFERENCE = "the reference level"
_REMEDY = 'fit it as a model of the study, under [models] with family = "linear"'


def matrices(formula: Formula, columns: Columns, levels: Levels) -> tuple[str, list[str], Array, Array]:
    """Return the target's name, the predictors' names, a row for each predictor, and the target less any offset."""
    predictors = _predictors(formula, levels)
    target = _target(formula, levels)
    for factor in (*formula.outcome, *formula.factors, *formula.offsets):
        _refuse_non_finite(factor.name, factor.evaluate(columns))
    y = formula.outcome[0].evaluate(columns)
    with np.errstate(over="ignore", invalid="ignore"):
        for offset in formula.offsets:
            y -= offset.evaluate(columns)
    _refuse_non_finite(f"{target} less its offset", y)
    x = np.empty((len(predictors), len(y)))
    for row, predictor in zip(x, predictors, strict=True):
        row[:] = predictor.evaluate(columns, len(y))
        _refuse_non_finite(predictor.name, row)
    return target, [predictor.name for predictor in predictors], x, y


def in_summary(formula: Formula, variables: Sequence[str]) -> tuple[str, list[str]]:
    """Return the names that the formula's target and predictors have among a summary's variables."""
    levels: dict[str, list[str]] = {}
    for name in variables:
        if (indicator := _INDICATOR.fullmatch(name)) and indicator[1] not in variables:
            levels.setdefault(indicator[1], [_REFERENCE]).append(indicator[2])
    if formula.offsets:
        raise InputError(f"a model with an offset cannot be fitted from a summary; {_REMEDY}")
    target = _target(formula, levels)
    predictors = _predictors(formula, levels)
    for column in (DesignColumn(target, target, ((formula.outcome[0], None),)), *predictors):
        if column.name not in variables:
            raise InputError(_why_not_held(column, variables, levels))
    return target, [predictor.name for predictor in predictors]


def _why_not_held(column: DesignColumn, variables: Sequence[str], levels: Levels) -> str:
    known = [*levels, *(name for name in variables if not _INDICATOR.fullmatch(name))]
    if unknown := [name for name in column.variables if name not in known]:
        close = likely_spelling(unknown[0], known)
        advice = f"did you mean {quote(close)}?" if close else f"choose from {listing(known)}"
        return f"the summary has no variable {quote(unknown[0])}; {advice}"
    if len(column.parts) == 1 and column.term in levels:
        return f"the summary has no indicator for the reference level of {quote(column.term)}; keep the intercept"
    return f"a summary holds sums and no rows, so {quote(column.term)} cannot be computed from it; {_REMEDY}"


def _predictors(formula: Formula, levels: Levels) -> list[DesignColumn]:
    predictors = [column for column in design(formula, levels) if column.parts]
    if not predictors:
        raise InputError("the formula has no predictor; add one to its right side")
    return predictors


def _target(formula: Formula, levels: Levels) -> str:
    """Return the outcome's name, which for a category is that of its second level's indicator."""
    name = formula.outcome[0].name
    if name not in levels:
        return name
    if len(levels[name]) != 2:
        raise InputError(
            f"the outcome {quote(name)} is a category of {count(len(levels[name]), 'level')}, "
            "but a linear model needs a number, or two levels"
        )
    return f"{name}[T.{levels[name][1]}]"


def _refuse_non_finite(name: str, values: Array) -> None:
    if rows := np.count_nonzero(~np.isfinite(values)):
        raise InputError(
            f"{quote(name)} is not a finite number in {count(int(rows), 'row')}; change the formula, or give --na for "
            "a code that means missing"
        )
