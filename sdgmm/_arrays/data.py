"""A user's vector, matrix or table, and the labels that its results get."""

import sys
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from sdgmm._arrays.entries import all_integers, is_sparse, one_variable, to_floats
from sdgmm._arrays.notices import warn
from sdgmm._arrays.variables import Variables
from sdgmm.common.arrays import Array
from sdgmm.common.errors import InputError


@dataclass(frozen=True)
class Data:
    """One argument of a public function, as arrays and the labels that came with them."""

    name: str
    # Arrays that stand side by side, the way round that the user gave them. A vector is one column. Python objects
    # are not rounded yet.
    parts: list[Any]
    ndim: int = 2
    # The names of a table's columns.
    columns: Any = None
    # pandas' labels for the rows.
    index: Any = None
    # "pandas" or "polars", whose results are labelled.
    library: str | None = None
    # The class of a galois array.
    field: Any = None

    @property
    def shape(self) -> tuple[int, ...]:
        return (self.parts[0].shape[0], sum(part.shape[1] for part in self.parts))[: self.ndim]

    def _oriented(self, in_rows: bool) -> list[Any]:
        if in_rows and self.columns is None and self.ndim == 2:
            return self.parts
        return [part.T for part in self.parts]

    def variables(self, *, in_rows: bool) -> Variables:
        """Return the data as the variables of a statistic.

        A vector is one variable, and a table's variables are its columns whatever `in_rows` says.
        """
        parts = []
        for part in self._oriented(in_rows):
            if part.dtype != object:
                parts.append(part.tocsr() if is_sparse(part) else part)
            elif all_integers(np.asarray(part)):
                to_floats(np.asarray(part), self.name)  # refuses what is beyond them
                parts.append(part)
            else:
                parts += [_masked_like(row, one_variable(np.asarray(row), self.name))[None] for row in part]
        return Variables(parts, self.columns)

    def factor(self, *, in_rows: bool) -> Variables:
        """Return the data as a factor of a product, which is in floats if any entry is."""
        parts = self._oriented(in_rows)
        return Variables([p if p.dtype != object or all_integers(p) else to_floats(p, self.name) for p in parts])

    def aligned(self, labels: Any, subject: str) -> Self:
        """Return the data with its rows in the order of `labels`, if both have pandas' labels."""
        if (order := order_of(self.index, labels, subject)) is None:
            return self
        return replace(self, parts=[part[order] for part in self.parts], index=labels)

    def labelled(self, square: Array) -> Any:
        """Return a matrix over the table's columns as a frame of the table's library, if that has labels."""
        if self.library is None:
            return square
        module = sys.modules[self.library]
        if self.library == "pandas":
            return module.DataFrame(square, index=self.columns, columns=self.columns, copy=False)
        dtype = module.Object if square.dtype == object else None
        series = [module.Series(name, row, dtype) for name, row in zip(self.columns, square.T, strict=True)]
        return module.DataFrame(series)

    def indexed(self, values: Array, others: Any = None) -> Any:
        """Label values that have a row for each of the table's columns. Only pandas has labels for rows."""
        if self.library != "pandas":
            return values
        pandas = sys.modules["pandas"]
        if values.ndim == 1:
            return pandas.Series(values, index=self.columns)
        return pandas.DataFrame(values, index=self.columns, columns=others)

    def need_matrix(self) -> Self:
        if self.ndim == 1:
            raise InputError(
                f"{self.name} must have two dimensions, but its shape is {self.shape}; for a single row, pass "
                f"{self.name}[None, :]"
            )
        return self


def _masked_like(model: Array, values: Array) -> Array:
    return np.ma.masked_array(values, model.mask) if isinstance(model, np.ma.MaskedArray) else values


def order_of(own: Any, wanted: Any, subject: str) -> Array | None:
    """Return where each wanted label stands among our own, or None if they are to be paired by position."""
    if own is None or wanted is None or len(own) != len(wanted) or own.equals(wanted):
        return None
    if own.is_unique and wanted.is_unique and own.nlevels == wanted.nlevels and own.isin(wanted).all():
        order = np.asarray(own.get_indexer(wanted))
        if (order >= 0).all():
            return order
    warn(f"{subject} have different or repeated labels, so they are paired by position")
    return None
