"""An owner's table in a format 1 study: its listed variables, which are all numbers, and its keys."""

import os
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from sdgmm._arrays.entries import is_instance
from sdgmm._arrays.inputs import computed, take
from sdgmm._arrays.variables import Variables
from sdgmm._statistics.groups import Group, scaled, variables_of
from sdgmm._study.holdings.controls import MOST_INFLUENCE, has_leverage_above
from sdgmm._study.holdings.keys import canonical_keys
from sdgmm._study.terms import Terms
from sdgmm._tables import Reading, read_table
from sdgmm._tables.wording import discreetly
from sdgmm.common.arrays import Array
from sdgmm.common.errors import InputError
from sdgmm.master.matrix import Matrix

Say = Callable[[str], None]

# As NumPy, pandas, Polars and Arrow call them.
_SHORT_FLOATS = {"float16", "float32", "halffloat", "float"}


@dataclass(frozen=True)
class Holdings:
    variables: Variables
    keys: list[str] | None
    # For each row, whether it has no gap.
    complete: Array

    def groups(self, rows: Array) -> list[Group]:
        """Return the variables for the given rows, in the given order."""
        in_order = len(rows) == len(self.complete) and bool((np.diff(rows) == 1).all())

        def chosen(part: Array) -> Matrix:
            matrix = Matrix.of(values := np.asarray(part))
            if in_order:
                return matrix
            return Matrix(len(part), len(rows), matrix.dtype, lambda a, b: values[:, rows[a:b]].astype(matrix.dtype))

        return [Group.of(chosen(part), "the data") for part in self.variables.parts]


def load(data: Any, terms: Terms, owner: str, reading: Reading, say: Say) -> Holdings:
    names = terms.columns_of(owner)
    key = terms.rules.key[0] if terms.rules.key else None
    if isinstance(data, str | os.PathLike):
        variables, keys = _from_file(os.fspath(data), names, key, terms.rules.by_variables, reading, say)
    else:
        variables, keys = _from_columns(computed(data), names, key)
    if variables.dtype.kind == "c":
        raise InputError("a study takes real numbers")
    complete = np.ones(variables.observations, bool)
    for start, stop in variables.chunks():
        for part in variables.between(start, stop):
            complete &= ~(np.ma.getmaskarray(part) | (np.asarray(part) != np.asarray(part))).any(axis=0)
    for at, name in enumerate(names):
        if (row := variables.between(at, at + 1)[0]).dtype.kind == "f" and np.isinf(np.asarray(row)).any():
            raise InputError(f"the variable {name!r} has an infinite value")
    if gaps := len(complete) - int(complete.sum()):
        if reading.missing == "error":
            raise InputError(f"{gaps:,} rows have a missing value; fill them in, or give --missing drop")
        say(f"{gaps:,} of {len(complete):,} rows have a missing value, and drop out")
    return Holdings(variables, None if key is None else canonical_keys(keys, key, say, reading.na), complete)


def _from_file(
    path: str, names: tuple[str, ...], key: str | None, paired: bool, reading: Reading, say: Say
) -> tuple[Variables, list[Any]]:
    wanted = replace(reading, columns=names, required=names, missing="pairwise", key=key, in_order=paired and not key)
    with discreetly():
        table = read_table(path, wanted, say, lambda *_: None)
    for name, row in zip(names, table.required, strict=True):
        if name.isdecimal() and table.names[row] != name:  # the reader has taken it for a position
            raise InputError(f"{path}: there is no column {name!r}")
    variables = table.variables()
    if table.required != tuple(range(len(table.names))):
        variables = Variables([part for row in table.required for part in variables.between(row, row + 1)])
    return variables, table.keys


def _column(data: Any, name: str) -> Any:
    if is_instance(data, "pandas", "DataFrame") and name not in data.columns and name in data.index.names:
        return data.index.get_level_values(name)
    try:
        return data[name]
    except Exception:  # each library has an error of its own
        raise InputError(f"the data has no column {name!r}; pass a table with that column, or a file's name") from None


def _from_columns(data: Any, names: tuple[str, ...], key: str | None) -> tuple[Variables, list[Any]]:
    columns = [take(_column(data, name), f"column {name!r}", gaps=True) for name in names]
    keys: Any = [] if key is None else _column(data, key)
    if str(getattr(keys, "dtype", getattr(keys, "type", ""))).lower().removesuffix("[pyarrow]") in _SHORT_FLOATS:
        keys = np.asarray(keys)  # whose entries keep their type
    keys = keys.to_pylist() if hasattr(keys, "to_pylist") else list(keys)
    lengths = {column.shape for column in columns} | ({(len(keys),)} if key else set())
    if len(lengths) > 1 or columns[0].ndim != 1:
        raise InputError("the data's columns must be single columns of one length")
    return Variables([part for column in columns for part in variables_of(column, in_rows=True).parts]), keys


def singles_out_a_row(groups: list[Group]) -> bool:
    """Return whether one row has so much leverage that a format 2 study would withhold the result."""

    def read(start: int, stop: int) -> Array:
        return np.vstack(
            [scaled(each.matrix.read(start, stop).astype(float, copy=False), -each.exponents) for each in groups]
        )

    rows = sum(group.matrix.rows for group in groups)
    return has_leverage_above(Matrix(rows, groups[0].matrix.columns, np.dtype(float), read), MOST_INFLUENCE)
