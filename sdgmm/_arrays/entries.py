"""Single arrays of numbers, and the Python numbers in arrays of objects."""

import sys
from decimal import Decimal
from numbers import Complex, Integral, Real
from typing import Any

import numpy as np

from sdgmm._arrays.notices import warn
from sdgmm.common.arrays import Array, native_dtype
from sdgmm.common.errors import InputError

# From here on a double may be a rounded integer.
EXACT_LIMIT = 2**53
BEYOND_FLOATS = "has a number beyond 1.8e308, the largest double; scale it down"


def is_instance(value: object, module: str, *names: str) -> bool:
    """Return whether the value is of one of these classes of an optional library, without importing it.

    If the caller has not imported the library, no value can be of its classes.
    """
    library = sys.modules.get(module)
    return library is not None and isinstance(value, tuple(getattr(library, name, ()) for name in names))


def is_sparse(value: object) -> bool:
    return is_instance(value, "scipy.sparse", "spmatrix", "sparray")


def numpy_dtype(dtype: np.dtype[Any]) -> np.dtype[Any]:
    """Return NumPy's own type for these numbers. Those of ml_dtypes, such as JAX's bfloat16, widen exactly."""
    if dtype.type.__module__.partition(".")[0] != "ml_dtypes":
        return native_dtype(dtype)
    if "int" in dtype.name:
        return np.dtype(np.int8)
    return np.dtype(np.complex64 if "complex" in dtype.name else np.float32)


def check_dtype(dtype: np.dtype[Any], name: str) -> None:
    if dtype.kind not in "biufcO":
        raise InputError(f"{name} must hold numbers, but its dtype is {dtype}")
    if dtype.kind in "fc" and np.finfo(dtype).bits > 64:
        raise InputError(f"{name} is {dtype}, which would lose precision; convert it to double precision yourself")


def working_dtype(*dtypes: np.dtype[Any]) -> np.dtype[Any] | None:
    """Return the floating-point type of the result, or None if all entries are integers."""
    if all(dtype.kind not in "fc" for dtype in dtypes):
        return None
    return np.result_type(np.float32, *(np.float64 if dtype == object else dtype for dtype in set(dtypes)))


def python_numbers(array: Array, name: str) -> Array:
    """Return an array of objects with its integers as Python's own, and refuse what is no number.

    No entry is rounded yet.
    """
    kinds = set(map(type, array.flat))
    if strange := {kind for kind in kinds if not issubclass(kind, Complex | Decimal | np.bool_)}:
        position, entry = next(pair for pair in np.ndenumerate(array) if type(pair[1]) in strange)
        raise InputError(f"{name} must hold numbers, but has a {type(entry).__name__} at position {position}")
    for kind in kinds:
        if issubclass(kind, np.generic):
            check_dtype(np.dtype(kind), name)
    numbers = np.empty(array.size, object)
    numbers[:] = [int(entry) if isinstance(entry, Integral | np.bool_) else entry for entry in array.flat]
    return numbers.reshape(array.shape)


def all_integers(numbers: Array) -> bool:
    return set(map(type, numbers.flat)) == {int}


def to_floats(numbers: Array, name: str) -> Array:
    real = all(issubclass(kind, Real | Decimal) for kind in set(map(type, numbers.flat)))
    try:
        return numbers.astype(np.float64 if real else np.complex128)
    except OverflowError:
        raise InputError(f"{name} {BEYOND_FLOATS}") from None
    except ValueError:  # a signalling NaN
        raise InputError(f"{name} has a NaN; remove or replace it") from None


def one_variable(numbers: Array, name: str) -> Array:
    """Return a vector of Python numbers in the type that keeps most of its spread."""
    floats = to_floats(numbers, name)
    if floats.dtype.kind == "c" or not np.isfinite(floats).all():
        return floats
    largest = np.abs(floats).max()
    if largest >= EXACT_LIMIT and any(not isinstance(entry, float) for entry in numbers):
        integers = np.array([int(entry) for entry in numbers], object)
        if (integers == numbers).all():
            return integers
    if np.ptp(floats / (largest or 1)) < 1e-7 and len(set(numbers)) > 1 and (floats.astype(object) != numbers).any():
        warn(f"the entries of {name} differ only in digits that doubles round; subtract their offset first")
    return floats
