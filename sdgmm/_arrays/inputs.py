"""What users pass, as arrays. Optional libraries are recognised only if the caller has already imported them."""

import sys
from numbers import Integral, Real
from typing import Any

import numpy as np

from sdgmm.common.arrays import Array
from sdgmm.common.errors import InputError


def is_instance(value: object, module: str, *names: str) -> bool:
    return module in sys.modules and isinstance(value, tuple(getattr(sys.modules[module], name) for name in names))


def numeric_array(value: Any, name: str) -> Array:
    """Without a copy, if it is an array already."""
    if isinstance(value, str | bytes):
        raise InputError(f"{name} must be an array, not text; to read a file, use the command line or NumPy")
    if is_instance(value, "scipy.sparse", "spmatrix", "sparray"):
        raise InputError(f"{name} is sparse, but shares are dense whatever the data; pass {name}.toarray()")
    if is_instance(value, "numpy.ma", "MaskedArray") and np.ma.is_masked(value):
        raise InputError(f"{name} has masked entries; fill or drop them first")
    try:
        array = np.asarray(value)
    except ValueError:
        raise InputError(f"the rows of {name} differ in length") from None
    if isinstance(value, list | tuple) and array.dtype == np.float64 and np.abs(array).max(initial=0) >= 2**63:
        array = np.array(value, dtype=object)  # NumPy makes floats of integers that need both int64 and uint64
    if array.dtype == object:
        array = _from_objects(array, name)
    if array.dtype.kind not in "biufcO":
        raise InputError(f"{name} must hold numbers, but its dtype is {array.dtype}")
    if array.dtype.kind in "fc" and np.finfo(array.dtype).bits > 64:
        raise InputError(
            f"{name} is {array.dtype}, which would lose precision; convert it to double precision yourself"
        )
    if not array.size:
        raise InputError(f"{name} is empty: its shape is {array.shape}")
    return array


def _from_objects(array: Array, name: str) -> Array:
    if all(isinstance(entry, Integral | np.bool_) for entry in array.flat):
        return np.array([int(entry) for entry in array.flat], dtype=object).reshape(array.shape)
    for position, entry in np.ndenumerate(array):
        if not isinstance(entry, Real | np.bool_):
            raise InputError(f"{name} must hold numbers, but has a {type(entry).__name__} at position {position}")
    return array.astype(np.float64)


def two_dimensional(value: Any, name: str) -> Array:
    array = numeric_array(value, name)
    if array.ndim != 2:
        hint = f"; for a single row, pass {name}[None, :]" if array.ndim == 1 else ""
        raise InputError(f"{name} must have two dimensions, but its shape is {array.shape}{hint}")
    return array


def working_dtype(*dtypes: np.dtype[Any]) -> np.dtype[Any] | None:
    """The floating-point type of the result, or None if all entries are integers."""
    if all(dtype.kind not in "fc" for dtype in dtypes):
        return None
    return np.result_type(np.float32, *(np.float64 if dtype == object else dtype for dtype in set(dtypes)))
