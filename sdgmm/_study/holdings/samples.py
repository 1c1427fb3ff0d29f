"""The rows and the values that each analysis takes from an owner's table."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from sdgmm._formulas import DesignColumn, Factor
from sdgmm._study.holdings import integers
from sdgmm._study.holdings.table import OwnedTable
from sdgmm._study.terms import Analysis, Terms
from sdgmm._study.terms.analyses import plain_factor
from sdgmm._tables.wording import quote
from sdgmm.common.arrays import Array
from sdgmm.common.errors import InputError


@dataclass(frozen=True)
class Sample:
    """One owner's part of one analysis."""

    terms: Terms
    owner: str
    analysis: Analysis
    table: OwnedTable
    # The table's rows that take part, in the order that all owners share.
    rows: Array
    # The rows that were left out for a missing value, and not for a condition.
    dropped: int = 0

    @property
    def count(self) -> int:
        return len(self.rows)

    @cached_property
    def _variables(self) -> dict[str, Array]:
        whole = self.count == self.table.rows and bool((np.diff(self.rows) == 1).all())
        columns = self.table.columns
        names = [name for name in self.analysis.variables if name in columns]
        return {name: columns[name] if whole else columns[name][self.rows] for name in names}

    def holds(self, part: DesignColumn | Factor) -> bool:
        return self.terms.holds(self.owner, part.variables)

    def values(self, part: DesignColumn | Factor) -> Array:
        """Return a column's or a factor's value in each row. The caller must not write to them."""
        if isinstance(part, Factor):
            return self._variables[part.name] if part.plain else part.evaluate(self._variables)
        if len(part.parts) == 1 and part.parts[0][1] is None:
            return self.values(part.parts[0][0])
        return part.evaluate(self._variables, self.count)

    def stacked(self, parts: "list[DesignColumn] | list[DesignColumn | Factor]") -> Array:
        """Return the values with a row for each part."""
        matrix = np.empty((len(parts), self.count))
        for row, part in zip(matrix, parts, strict=True):
            row[:] = self.values(part)
        return matrix

    @property
    def own_columns(self) -> list[DesignColumn]:
        """The columns that this owner computes, without the intercept."""
        return [column for column in self.analysis.columns if column.parts and self.holds(column)]

    @property
    def weight_factor(self) -> Factor | None:
        """The model's weights, if it has any and they lie with this owner."""
        name = self.analysis.weights
        return plain_factor(name) if name and self.terms.holds(self.owner, [name]) else None

    def offset(self) -> Array:
        """Return the sum of the offsets that lie with this owner."""
        return sum((self.values(each) for each in self.analysis.offsets if self.holds(each)), np.zeros(self.count))

    def is_single(self, part: DesignColumn | Factor) -> bool:
        """Return whether the part comes from a number that is stored in single precision."""
        return any(name in self.table.single and name not in self.terms.levels for name in part.variables)


def _meets_conditions(table: OwnedTable, terms: Terms, owner: str, analyses: tuple[Analysis, ...]) -> Array:
    meets = np.ones(table.rows, bool)
    for condition in (*terms.where, *(each.where for each in analyses if each.where)):
        if terms.holds(owner, condition.variables):
            meets &= condition.evaluate(table.columns, terms.levels, table.rows)
    for name in {each.weights for each in analyses if each.weights in table.columns}:
        meets &= table.columns[str(name)] != 0  # as in R, such a row is no observation
    return meets


def usable_rows(table: OwnedTable, terms: Terms, owner: str, analyses: tuple[Analysis, ...]) -> tuple[Array, int]:
    """Return which rows can take part in all of these analyses, and how many more would if they had no gaps."""
    meets = _meets_conditions(table, terms, owner, analyses)
    usable = meets.copy()
    for name in {name for each in analyses for name in each.variables if name in table.columns}:
        usable &= ~np.isnan(table.columns[name])
    return usable, int(meets.sum() - usable.sum())


def samples_of(table: OwnedTable, terms: Terms, owner: str, matched: Array | None = None) -> Iterator[Sample]:
    """Yield the owner's part of each analysis.

    Split by observations, each has its own complete rows. Split by variables, all have the `matched` rows, or before
    the matching those that are usable in all of them.
    """
    for analysis in terms.analyses:
        if terms.rules.by_variables and matched is not None:
            yield Sample(terms, owner, analysis, table, matched)
        else:
            usable, dropped = usable_rows(
                table, terms, owner, terms.analyses if terms.rules.by_variables else (analysis,)
            )
            yield Sample(terms, owner, analysis, table, np.flatnonzero(usable), dropped)


def check_values(table: OwnedTable, terms: Terms, owner: str) -> None:
    """Refuse a value that an analysis cannot take, naming the variable and the line but not the value."""
    for sample in samples_of(table, terms, owner):
        analysis = sample.analysis
        weights = [sample.weight_factor] if sample.weight_factor else []
        parts: list[DesignColumn | Factor] = [*analysis.outcome, *analysis.offsets, *weights, *analysis.columns]
        for part in filter(sample.holds, parts):
            values = sample.values(part)
            _require(sample, part, np.isfinite(values), "a finite number")
            if not integers.fits_the_grid(np.frexp(np.abs(values).max(initial=0))[1]):
                raise integers.beyond_the_grid(part.name)
        for part in weights:
            _require(sample, part, sample.values(part) >= 0, "at least 0")
        if analysis.outcome and sample.holds(outcome := analysis.outcome[-1]):
            values = sample.values(outcome)
            if analysis.kind in ("logistic", "cox"):
                _require(sample, outcome, (values == 0) | (values == 1), "0 or 1, or a category of two levels")
            elif analysis.kind == "poisson":
                _require(sample, outcome, values >= 0, "at least 0")


def _require(sample: Sample, part: DesignColumn | Factor, fine: Array, wanted: str) -> None:
    if not fine.all():
        place = sample.table.place(sample.rows[np.argmin(fine)])
        raise InputError(
            f"{sample.analysis.title} needs {quote(part.name)} to be {wanted}, which it is not in {place}; correct it, "
            "or describe the variable's levels or missing codes under [variables]"
        )
