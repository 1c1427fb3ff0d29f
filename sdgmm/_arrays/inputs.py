"""Turn whatever a user passes into `Data`. Nothing is dropped on the way: no mask, label, field or digit."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from sdgmm._arrays.containers import contents
from sdgmm._arrays.data import Data, order_of
from sdgmm._arrays.entries import EXACT_LIMIT, check_dtype, is_instance, is_sparse, numpy_dtype, python_numbers
from sdgmm._arrays.stores import store_of
from sdgmm._arrays.streamed import Streamed, opened
from sdgmm._arrays.tables import as_column, as_table
from sdgmm.common.arrays import Array
from sdgmm.common.errors import InputError

_SCALARS = (int, float, complex, np.generic, str, bytes, type(None))


def take(value: Any, name: str, *, numeric_only: bool = False, gaps: bool = False) -> Data:
    """Return the user's value as `Data`, without a copy if it is an array already.

    With `gaps`, missing entries are masked or NaN instead of refused.
    """
    if isinstance(value, str | bytes):
        raise InputError(f"{name} must be an array, not text; to read a file, use the command line or NumPy")
    value = _unpacked(value, name, gaps)
    if isinstance(value, Streamed):
        return Data(name, [value])
    if table := as_table(value, name, numeric_only=numeric_only, gaps=gaps):
        return table
    found = _Found(name)
    array = value if is_sparse(value) else found.array(value, gaps)
    check_dtype(array.dtype, name)
    _check_shape(array.shape, name)
    data = Data(name, [array.reshape(-1, 1) if array.ndim == 1 else array], array.ndim, field=found.field())
    return replace(data, index=value.index) if is_instance(value, "pandas", "Series") else data


def _check_shape(shape: tuple[int, ...], name: str) -> None:
    if 0 in shape:
        raise InputError(f"{name} is empty: its shape is {shape}")
    if len(shape) not in (1, 2):
        raise InputError(f"{name} must have one or two dimensions, but its shape is {shape}")


def _unpacked(value: Any, name: str, gaps: bool) -> Any:
    """Take an array out of its wrapper or its store. One that cannot be used is refused before it is read."""
    value = contents(value, name)
    if (store := store_of(value, name)) is None:
        return computed(value)
    _check_shape(store.shape, name)
    if not (store.dtype.names and len(store.shape) == 1):  # which is a table
        check_dtype(numpy_dtype(store.dtype), name)
    return opened(store, name, gaps)


def computed(value: Any) -> Any:
    """Return what a lazy array or frame stands for, and any other value as it is."""
    if is_instance(value, "polars", "LazyFrame"):
        return value.collect()
    return value.compute() if hasattr(type(value), "__dask_graph__") else value


def refuse_masks(value: Any, name: str) -> Any:
    """Return the unwrapped value, unless it has masked entries, which scikit-learn would silently unmask."""
    value = _unpacked(value, name, gaps=False)
    if _is_list(value) or isinstance(value, np.ndarray):
        _Found(name).unwrap(value, gaps=False)
    return value


def _is_list(value: Any) -> bool:
    return isinstance(value, Sequence) and not isinstance(value, str | bytes | bytearray | memoryview)


class _Found:
    """A walk through an array or nested lists, which notes the galois fields and the pandas labels that it meets."""

    def __init__(self, name: str) -> None:
        self._name = name
        self._fields: set[type | None] = set()
        self._labels: Any = None

    def field(self) -> Any:
        if len(self._fields) > 1:
            raise InputError(f"{self._name} mixes galois fields, or a field and plain numbers; make it one array")
        return next(iter(self._fields), None)

    def array(self, value: Any, gaps: bool) -> Array:
        plain = self.unwrap(value, gaps)
        array = plain if isinstance(plain, np.ndarray) else self._joined(plain)
        if array.dtype != object:
            return array
        absent = np.ma.getmaskarray(array)
        if gaps:
            absent = absent | np.frompyfunc(_is_gap, 1, 1)(np.asarray(array)).astype(bool)
        if not absent.any():
            return python_numbers(np.asarray(array), self._name)
        return np.ma.masked_array(python_numbers(np.where(absent, 0, np.asarray(array)), self._name), absent)

    def _joined(self, nested: Any) -> Array:
        try:
            array = np.asarray(nested)
        except ValueError:
            raise InputError(f"the rows of {self._name} differ in length") from None
        # NumPy makes floats of integers that stand beside floats, or that need both int64 and uint64.
        if array.dtype.kind in "fc" and (np.abs(array) >= EXACT_LIMIT).any():
            exact = np.array(nested, dtype=object)
            if not all(isinstance(entry, float | complex | np.inexact) for entry in exact.flat):
                return exact
        return array

    def unwrap(self, value: Any, gaps: bool, depth: int = 0) -> Any:
        """Return the same nesting of lists, with NumPy's arrays in place of all other arrays."""
        if _is_list(value):
            if depth > 2:
                raise InputError(f"{self._name} must have one or two dimensions, but its lists lie deeper")
            if all(issubclass(kind, _SCALARS) for kind in set(map(type, value))):
                self._fields.add(None)
                return value
            return [self.unwrap(item, gaps, depth + 1) for item in value]
        array = self._leaf(computed(contents(value, self._name)), gaps, depth)
        if not depth:
            return array
        if isinstance(array, np.ma.MaskedArray):  # a list would lose the mask
            array = np.where(array.mask, np.array(None), array.data.astype(object))
        return array if array.ndim else array[()]

    def _leaf(self, value: Any, gaps: bool, depth: int) -> Array:
        self._fields.add(type(value) if is_instance(value, "galois", "FieldArray") else None)
        if depth and is_instance(value, "pandas", "Series"):
            self._labels = value.index if self._labels is None else self._labels
            order = order_of(value.index, self._labels, f"the series in {self._name}")
            value = value if order is None else value.iloc[order]
        if gaps and is_instance(value, "pandas", "Series") and value.dtype.kind in "biu" and value.hasnans:
            value = value.astype(object)
        if column := as_column(value):
            array, absent = column
        else:
            wrapped = self._converted(value)
            array, absent = np.asarray(wrapped), np.asarray(getattr(wrapped, "mask", False))
        if array.dtype == object and array.ndim and any(isinstance(entry, np.ndarray) for entry in array.flat):
            return self._joined(self.unwrap(array.tolist(), gaps, depth))
        if absent.dtype != bool or not absent.any():
            return array
        if not gaps:
            raise InputError(f"{self._name} has masked or missing entries; fill or drop them first")
        return np.ma.masked_array(array, np.broadcast_to(absent, array.shape))

    def _converted(self, value: Any) -> Array:
        try:
            array: Array = np.asanyarray(value)
        except (TypeError, ValueError, RuntimeError, NotImplementedError) as error:
            raise InputError(
                f"{self._name} is a {type(value).__name__} that NumPy cannot take ({error}); convert it to a dense "
                "array of float32, float64 or integers in this machine's memory"
            ) from error
        wanted = numpy_dtype(array.dtype)
        # Another byte order alone is converted later, a slab at a time.
        return array if wanted.char == array.dtype.char else array.astype(wanted)


def _is_gap(entry: Any) -> bool:
    return entry is None or type(entry).__name__ == "NAType" or bool(entry != entry)
