"""What the reader is asked for, what it returns, and what passes between its steps."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple, Protocol, TypeAlias

import numpy as np

from sdgmm._arrays.variables import Variables
from sdgmm.common.arrays import Array

Notify: TypeAlias = Callable[[str], None]
Progress: TypeAlias = Callable[[str, int, int], None]
# A spreadsheet's numbers arrive as floats, so that no decimal mark applies to them.
Cell: TypeAlias = str | float

# Two delimiters that are not one character of the file. A single column is split at a character that text lacks.
SPACES = " "
UNDIVIDED = "\x1f"


@dataclass(frozen=True)
class NumericTable:
    names: list[str]
    # One row a variable, one column an observation. Read-only. That of a large HDF5 or Zarr array is `Streamed`.
    data: Any
    # The rows of `data` that `Reading.required` named, in its order.
    required: tuple[int, ...] = ()
    # By row: whole variables that floats in `data` would round, as int64.
    exact: dict[int, Array] = field(default_factory=dict)
    # For each observation, its cell in the column that `Reading.key` names.
    keys: list[Any] = field(default_factory=list)

    def variables(self) -> Variables:
        if not self.exact:
            return Variables([self.data], self.names)
        parts = []
        top = 0
        for row, integers in sorted(self.exact.items()):
            gaps = np.isnan(self.data[row, None])
            parts += [self.data[top:row], np.ma.masked_array(integers[None], gaps) if gaps.any() else integers[None]]
            top = row + 1
        return Variables([part for part in (*parts, self.data[top:]) if len(part)], self.names)


@dataclass(frozen=True)
class Reading:
    """The user's choices about how a file is read. None leaves a choice to the file."""

    variables: str | None = None
    # Each entry is a name, a position, or several of them separated by commas.
    columns: tuple[str, ...] = ()
    exclude: tuple[str, ...] = ()
    # Single names or positions: they must be numeric, and are kept whatever `columns` says.
    required: tuple[str, ...] = ()
    na: tuple[str, ...] = ()
    missing: str = "drop"
    delimiter: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    header: bool | None = None
    skip: int = 0
    sheet: str | None = None
    # A column to keep as it is written, and not as a variable. It needs missing="pairwise", which drops no row.
    key: str | None = None
    # Whether a row's place matters, so that an empty one above the last is an observation.
    in_order: bool = False
    # Which array of an HDF5 file or a Zarr group.
    dataset: str | None = None


class GridRow(NamedTuple):
    line: int
    cells: Sequence[Cell]


class Batch(NamedTuple):
    """Consecutive rows, which are split into cells only on demand."""

    first_line: int
    rows: Callable[[], list[GridRow]]
    # The text itself, if no quote is left open and each line is therefore one row.
    plain: str | None = None
    lines: int = 0


class Grid(Protocol):
    """Delimited text or a sheet. It can be read any number of times."""

    unit: str  # what a message calls a row
    delimiter: str | None

    def batches(self, after: int) -> Iterator[Batch]:
        """Yield the rows below the first `after` lines."""
