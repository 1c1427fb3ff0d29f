"""An owner's table, read as a format 2 study describes it."""

from dataclasses import dataclass

import numpy as np

from sdgmm.common.arrays import Array


@dataclass(frozen=True)
class OwnedTable:
    # For each of the owner's variables, float64: a number, or the index of a category's level. NaN is a missing value.
    columns: dict[str, Array]
    # For each row, its place in the owner's source, for error messages.
    lines: Array
    # What those places are called: "line" or "row".
    unit: str = "row"
    # For each row, its key, if the study has one. They are distinct, and rows without one are gone.
    keys: list[str] | None = None
    # The variables that the source stores in single precision.
    single: frozenset[str] = frozenset()

    @property
    def rows(self) -> int:
        return len(self.lines)

    def place(self, row: int | np.integer) -> str:
        return f"{self.unit} {self.lines[row]}"
