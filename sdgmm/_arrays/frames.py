"""pandas and Polars data frames, in and out. Neither library is imported unless the caller uses it."""

import sys
from dataclasses import dataclass
from typing import Any

import numpy as np

from sdgmm._arrays.inputs import is_instance, numeric_array
from sdgmm.common.arrays import Array
from sdgmm.common.errors import InputError


@dataclass(frozen=True)
class Frame:
    library: str
    labels: Any
    # Each keeps its own dtype, so that large integers beside floats stay exact.
    columns: list[Array]

    def labelled(self, square: Array) -> Any:
        """A matrix over the frame's columns, as a frame of the same library."""
        module = sys.modules[self.library]
        if self.library == "pandas":
            return module.DataFrame(square, index=self.labels, columns=self.labels)
        dtype = module.Object if square.dtype == object else None
        return module.DataFrame(
            [module.Series(name, row, dtype) for name, row in zip(self.labels, square.T, strict=True)]
        )

    def indexed(self, values: Array, others: "Frame | None") -> Any:
        """Values that have a row for each of the frame's columns. Polars has no row labels, so they stay an array."""
        if self.library != "pandas":
            return values
        pandas = sys.modules["pandas"]
        if values.ndim == 1:
            return pandas.Series(values, index=self.labels)
        return pandas.DataFrame(values, index=self.labels, columns=others.labels if others else None)


def as_frame(value: Any) -> Frame | None:
    if is_instance(value, "pandas", "DataFrame"):
        library, series = "pandas", [value.iloc[:, at] for at in range(value.shape[1])]
    elif is_instance(value, "polars", "DataFrame"):
        library, series = "polars", value.get_columns()
    else:
        return None
    if 0 in value.shape:
        raise InputError(f"the data frame is empty: its shape is {value.shape}")
    columns = []
    for label, each in zip(value.columns, series, strict=True):
        if (gaps := np.asarray(each.isna() if library == "pandas" else each.is_null())).any():
            raise InputError(
                f"column {label!r} has a missing value (NaN) in row {gaps.argmax()}; drop or fill it first"
            )
        columns.append(numeric_array(each.to_numpy(), f"column {label!r}"))
        if columns[-1].dtype.kind == "f" and not (finite := np.isfinite(columns[-1])).all():
            raise InputError(f"column {label!r} is NaN or infinite in row {finite.argmin()}; drop or replace it first")
    return Frame(library, value.columns, columns)
