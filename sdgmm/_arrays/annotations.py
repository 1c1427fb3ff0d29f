"""What users pass, as the overloads of the public functions name it. No optional library is imported for that."""

import os
from collections.abc import Sequence
from typing import Any, Protocol, TypeAlias, TypeVar

from sdgmm.common.arrays import Array


class StoredArray(Protocol):
    """An array of h5py, Zarr, xarray or dask."""

    @property
    def chunks(self) -> tuple[Any, ...] | None: ...


class LabelledFrame(Protocol):
    """A data frame of pandas or Polars. A matrix over its columns comes back as a frame of the same library."""

    @property
    def columns(self) -> Any: ...

    def to_numpy(self) -> Any: ...


Frame = TypeVar("Frame", bound=LabelledFrame)

# An input whose result is a NumPy array.
ArrayInput: TypeAlias = Array | Sequence[Any] | StoredArray
# A value of `out=` with which the result is a NumPy array.
ArrayOutput: TypeAlias = Array | str | os.PathLike[str] | None
