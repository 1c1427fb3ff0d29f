"""The summary, [tables] and [models] of a study file, and which of them each split allows."""

from collections.abc import Iterable
from dataclasses import replace
from typing import Any

from sdgmm._formulas import Condition, DesignColumn, Factor, Levels, design, parse_condition, parse_formula
from sdgmm._study.terms.checks import check_keys, check_known, is_text, names_in, repeated, suggestion
from sdgmm._study.terms.model import Analysis, Terms
from sdgmm._tables.wording import quote
from sdgmm.common.errors import InputError

FAMILIES = ("linear", "logistic", "poisson", "cox")
MOST_ANALYSES = 100
MOST_COLUMNS = 4096
# The information matrix of an iterative fit is summed in every round, so it has a lower limit.
MOST_PARAMETERS = 200
_LEAST_OBSERVATIONS = 10
_MODEL_OPTIONS = {"family": str, "where": str, "complete": list, "robust": bool, "weights": str}


def plain_factor(name: str) -> Factor:
    return Factor(name, (name,), True, name)


def columns_for(name: str, levels: Levels, *, reference: bool) -> list[DesignColumn]:
    """Return a number's column, or a category's indicators, with or without that of its reference level."""
    factor = plain_factor(name)
    if name not in levels:
        return [DesignColumn(name, name, ((factor, None),))]
    labels = list(enumerate(levels[name]))[0 if reference else 1 :]
    return [DesignColumn(f"{name}[{'' if reference else 'T.'}{label}]", name, ((factor, at),)) for at, label in labels]


def summary_of(variables: tuple[str, ...], levels: Levels) -> Analysis:
    columns = _all_columns(variables, levels, "the summary", reference=False)
    if twice := repeated(column.name for column in columns):
        raise InputError(f"two columns of the summary would be called {quote(twice)}; rename a variable or a level")
    return Analysis("summary", "summary", variables, columns, max(_LEAST_OBSERVATIONS, 3 * len(columns)))


def read_analyses(document: dict[str, Any], terms: Terms) -> tuple[Analysis, ...]:
    """Return the models, the tables and the summary, in that order. `terms` holds the rest of the file."""
    models = document.get("models", {})
    tables = document.get("tables", {})
    if len(models) + len(tables) > MOST_ANALYSES:
        raise InputError(f"there are {len(models) + len(tables):,} models and tables; the limit is {MOST_ANALYSES}")
    if not all(map(is_text, [*models, *tables])):
        raise InputError("the name of a model or a table is empty, or holds a control character")
    analyses = [_model(name, table, terms) for name, table in models.items()]
    analyses += [_table(name, table, terms) for name, table in tables.items()]
    if document.get("summary", not analyses):
        analyses.append(summary_of(terms.variables, terms.levels))
    if not analyses:
        raise InputError("the study asks for nothing; add a model or a table, or leave out summary = false")
    return tuple(analyses)


def read_conditions(text: str, terms: Terms) -> tuple[Condition, ...]:
    """Return the study's `where` as conditions that single owners can apply."""
    condition = _condition(text, terms, "where of the study")
    parts = condition.conjuncts() if terms.rules.by_variables else (condition,)
    for part in parts:
        if terms.rules.by_variables and len(owners := terms.holders(part.variables)) > 1:
            raise InputError(
                f"where of the study needs variables of both {owners[0]} and {owners[1]} at once, and no party sees "
                "both; join conditions on different owners' variables only with 'and'"
            )
    return parts


def _condition(text: str, terms: Terms, where: str) -> Condition:
    try:
        condition = parse_condition(" ".join(text.splitlines()))
        check_known(condition.variables, terms.variables, "it")
        condition.check(terms.levels)
    except InputError as error:
        raise InputError(f"{where}: {error}") from None
    return condition


def _all_columns(names: Iterable[str], levels: Levels, where: str, *, reference: bool) -> tuple[DesignColumn, ...]:
    columns: list[DesignColumn] = []
    for name in names:
        columns += columns_for(name, levels, reference=reference)
        if len(columns) > MOST_COLUMNS:
            raise InputError(f"{where} has more than {MOST_COLUMNS:,} numbers and levels, which is the limit")
    return tuple(columns)


def _table(name: str, table: Any, terms: Terms) -> Analysis:
    where = f"the table {quote(name)}"
    check_keys(table, {"variables": list}, {"by": str}, where)
    shown = names_in(table["variables"], f"the variables of {where}")
    by = table.get("by")
    variables = shown if by is None else (*shown, by)
    check_known(variables, terms.variables, where)
    if not shown or repeated(variables):
        raise InputError(f"{where} must list at least one variable, each of them once, and not the one in `by`")
    if by is not None and by not in terms.levels:
        raise InputError(f"{where} is grouped by {quote(by)}, which must be a category; list its levels in [variables]")
    columns = _all_columns(shown, terms.levels, where, reference=True)
    if by is not None and len(columns) * len(terms.levels[by]) > 25 * MOST_COLUMNS:
        raise InputError(f"{where} has more than {25 * MOST_COLUMNS:,} cells, which is the limit")
    return Analysis("table", name, variables, columns, max(_LEAST_OBSERVATIONS, 3 * len(shown)), by=by)


def _model(name: str, table: Any, terms: Terms) -> Analysis:
    where = f"the model {quote(name)}"
    check_keys(table, {"formula": str}, _MODEL_OPTIONS, where)
    family = table.get("family", "linear")
    if family not in FAMILIES:
        hint = "did you mean 'logistic'?" if family in ("binomial", "logit") else suggestion(family, FAMILIES)
        raise InputError(f"family of {where} cannot be {quote(family)}; {hint}")
    try:
        formula = parse_formula(" ".join(table["formula"].splitlines()))
        check_known(formula.variables, terms.variables, "its formula")
        columns = design(formula, terms.levels)
    except InputError as error:
        raise InputError(f"{where}: {error}") from None
    weights = table.get("weights")
    more = [*names_in(table.get("complete", []), f"complete of {where}"), *([weights] if weights else [])]
    check_known(more, terms.variables, where)
    rows_each = 3 if family == "linear" else 10
    model = Analysis(
        family,
        name,
        tuple(dict.fromkeys([*formula.variables, *more])),
        columns,
        max(_LEAST_OBSERVATIONS, rows_each * len(columns)),
        formula,
        robust=table.get("robust", False),
        weights=weights,
    )
    if "where" in table:
        model = replace(model, where=_condition(table["where"], terms, f"where of {where}"))
    _check_model(model, terms.levels)
    if terms.rules.by_variables:
        _check_split_by_variables(model, terms)
    return model


def _check_model(model: Analysis, levels: Levels) -> None:
    survival = len(model.outcome) == 2
    if survival != (model.kind == "cox"):
        remedy = 'write family = "cox"' if survival else "its left side must be Surv(time, event)"
        raise InputError(f"{model.title} has the family {model.kind}, which does not fit its formula; {remedy}")
    numbers = [*([model.weights] if model.weights else []), *([model.outcome[0].name] if survival else [])]
    if model.kind == "poisson":
        numbers.append(model.outcome[0].name)
    if categories := [name for name in numbers if name in levels]:
        raise InputError(f"{model.title} needs {quote(categories[0])} to be a number, but it has levels")
    if len(labels := levels.get(model.outcome[-1].name, ())) > 2:
        raise InputError(
            f"the outcome of {model.title} has {len(labels)} levels, and can have only two; merge them, as in "
            "levels = { no = [0], yes = [1, 2] }"
        )
    if model.is_iterative and len(model.columns) > MOST_PARAMETERS:
        raise InputError(f"{model.title} has {len(model.columns):,} parameters; the limit is {MOST_PARAMETERS}")


def sides_of(model: Analysis, terms: Terms) -> list[str]:
    """Return the owners whose values enter an iterative fit other than through the product of X and y."""
    variables = [name for column in model.columns for name in column.variables]
    variables += [name for offset in model.offsets for name in offset.variables]
    if model.robust or model.weights:
        variables += [*model.outcome[0].variables, *([model.weights] if model.weights else [])]
    return terms.holders(variables)


def _check_split_by_variables(model: Analysis, terms: Terms) -> None:
    if model.kind == "cox":
        raise InputError(
            f'{model.title} is a Cox model, which split = "variables" cannot fit: its risk sets would show the other '
            "owners the order of the events. Fit a Poisson model of the events with offset(log(time)) instead"
        )
    if model.where:
        raise InputError(
            f'{model.title} has its own `where`, but under split = "variables" all analyses use one set of rows; move '
            "the condition to the top of the file, or to a study of its own"
        )
    parts = [(column.term, column.variables) for column in model.columns]
    parts += [(factor.name, factor.variables) for factor in (*model.outcome, *model.offsets)]
    for name, variables in parts:
        if len(owners := terms.holders(variables)) > 1:
            raise InputError(
                f"the term {quote(name)} of {model.title} joins variables of {owners[0]} and {owners[1]}, but an "
                "interaction or a transformation must lie within one owner; enter them as separate terms instead"
            )
    if not model.is_iterative or len(owners := sides_of(model, terms)) <= 2:
        return
    if model.robust or model.weights:
        raise InputError(
            f"{model.title} has robust errors or weights, so its variables must lie with at most two owners, not with "
            f"{', '.join(owners)}; leave out those options, or one owner's variables"
        )
    raise InputError(
        f"the predictors and offsets of {model.title} lie with {', '.join(owners)}, but a {model.kind} model can have "
        "them at two owners at most; leave out one owner's, or fit a linear model instead"
    )
