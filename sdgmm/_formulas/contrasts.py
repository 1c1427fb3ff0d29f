"""The columns of a formula's design matrix.

formulaic expands the terms and decides where a category loses its reference level. It sees only placeholders: the
formula's skeleton, and a made-up table in which every category has two levels.
"""

from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import lru_cache
from itertools import product
from math import prod
from typing import NamedTuple

import numpy as np

from sdgmm._formulas.factors import Columns, Factor, Floats, Levels
from sdgmm._formulas.formula import Formula, placeholder
from sdgmm._formulas.limits import MOST_COLUMNS
from sdgmm._formulas.tokens import quoted
from sdgmm.common.errors import InputError

INTERCEPT = "Intercept"


@dataclass(frozen=True)
class DesignColumn:
    name: str
    # The term that it belongs to, such as "age:sex".
    term: str
    # The factors whose product it is, each with the index of its level, or with None if it is a number.
    parts: tuple[tuple[Factor, int | None], ...]

    @property
    def variables(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys(name for factor, _ in self.parts for name in factor.variables))

    def evaluate(self, columns: Columns, rows: int) -> Floats:
        """Return the column's values, which are NaN wherever one of its variables is missing."""
        result = np.ones(rows)
        for factor, level in self.parts:
            values = factor.evaluate(columns)
            with np.errstate(all="ignore"):
                result *= values if level is None else np.where(np.isnan(values), np.nan, values == level)
        return result


class _TermColumns(NamedTuple):
    """Adjacent columns of one term, with factors given by their indices in `Formula.factors`."""

    term: tuple[int, ...]
    # Each factor, and whether it is a category without its reference level.
    coding: tuple[tuple[int, bool], ...]


def design(formula: Formula, levels: Levels) -> tuple[DesignColumn, ...]:
    """Return the columns of the design matrix, with formulaic's names and in its order."""
    _check_categories(formula, levels)
    sizes = {at: len(levels[factor.name]) for at, factor in enumerate(formula.factors) if _is_category(factor, levels)}
    count = _count_columns(_terms(formula.skeleton), sizes) - formula.survival
    if count > MOST_COLUMNS:
        raise InputError(
            f"the formula {quoted(formula.text)} gives {count:,} columns, and the limit is {MOST_COLUMNS:,}; "
            "use fewer interactions, or merge some levels"
        )
    if count == 0:
        raise InputError(f"the formula {quoted(formula.text)} leaves nothing to estimate; add a term to its right side")
    blocks = _blocks(formula.skeleton, len(formula.factors), frozenset(sizes))
    columns = [DesignColumn(INTERCEPT, INTERCEPT, ())] if formula.intercept else []
    columns += [column for block in blocks for column in _columns(block, formula.factors, levels)]
    if repeated := [name for name, times in Counter(column.name for column in columns).items() if times > 1]:
        raise InputError(
            f"two columns of the formula {quoted(formula.text)} would be called {quoted(repeated[0])}; "
            "rename a variable or a level"
        )
    return tuple(columns)


def _is_category(factor: Factor, levels: Levels) -> bool:
    return factor.plain and factor.name in levels


def _check_categories(formula: Formula, levels: Levels) -> None:
    for factor in (*formula.outcome, *formula.factors, *formula.offsets):
        for name in factor.variables:
            if name in levels and not factor.plain:
                raise InputError(
                    f"{quoted(factor.name)} needs numbers, but {quoted(name)} is a category; use it as a term by itself"
                )
            if name in levels and len(levels[name]) < 2:
                raise InputError(f"the category {quoted(name)} needs at least 2 levels, but has {len(levels[name])}")


@lru_cache(maxsize=64)
def _terms(skeleton: str) -> tuple[tuple[int, ...], ...]:
    """Return each term as the indices of its factors. The intercept has none."""
    import formulaic  # slow to load

    terms = formulaic.Formula(skeleton)
    return tuple(tuple(_index(factor.expr) for factor in term.factors if factor.expr != "1") for term in terms)


def _index(name: str) -> int:
    """Return the index that `placeholder` turned into this name."""
    return int(name[1:])


def _count_columns(terms: Sequence[tuple[int, ...]], sizes: dict[int, int]) -> int:
    """Return the number of columns without making them. `sizes` has each category's number of levels.

    A term spans the products of its numbers with the contrasts of any subset of its categories, and the design holds
    each such product once.
    """
    spanned: set[frozenset[int | None]] = set()
    for term in terms:
        choices = [(at, None) if at in sizes else (at,) for at in term]
        spanned.update(frozenset(choice) - {None} for choice in product(*choices))
    return sum(prod(sizes[at] - 1 for at in factors if at in sizes) for factors in spanned)


@lru_cache(maxsize=64)
def _blocks(skeleton: str, factors: int, categories: frozenset[int]) -> tuple[_TermColumns, ...]:
    """Return the blocks of every term but the intercept."""
    import formulaic
    import pandas

    table = pandas.DataFrame(
        {placeholder(at): pandas.Categorical(["a", "b"]) if at in categories else [1.0, 2.0] for at in range(factors)},
        index=range(2),
    )
    matrix = formulaic.Formula(skeleton).get_model_matrix(table, context={}, output="numpy")
    return tuple(
        _TermColumns(
            tuple(_index(factor.expr) for factor in encoded.term.factors),
            tuple((_index(each.factor.expr), bool(each.reduced)) for each in scoped.factors),
        )
        for encoded in matrix.model_spec.structure
        for scoped in encoded.scoped_terms
        if scoped.factors
    )


def _columns(block: _TermColumns, factors: Sequence[Factor], levels: Levels) -> Iterator[DesignColumn]:
    term = ":".join(factors[at].name for at in block.term)
    choices = [_choices(factors[at], reduced, levels) for at, reduced in block.coding]
    for backwards in product(*reversed(choices)):  # the first factor's level changes fastest
        names, parts = zip(*reversed(backwards), strict=True)
        yield DesignColumn(":".join(names), term, parts)


def _choices(factor: Factor, reduced: bool, levels: Levels) -> list[tuple[str, tuple[Factor, int | None]]]:
    """Return the name and the part that the factor adds to each of its columns."""
    if not _is_category(factor, levels):
        return [(factor.name, (factor, None))]
    labels = list(enumerate(levels[factor.name]))
    if reduced:
        return [(f"{factor.name}[T.{label}]", (factor, at)) for at, label in labels[1:]]
    return [(f"{factor.name}[{label}]", (factor, at)) for at, label in labels]
