"""Choose one array of an HDF5 file or a Zarr group, and stream it."""

import base64
import struct
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from importlib import import_module
from pathlib import Path
from typing import IO, Any, cast

import numpy as np

from sdgmm._arrays.entries import check_dtype, numpy_dtype
from sdgmm._arrays.stores import Region, Store, store_of
from sdgmm._arrays.streamed import Streamed, opened
from sdgmm._tables import limits
from sdgmm._tables.formats.npy import table_of_array
from sdgmm._tables.model import Notify, NumericTable, Reading
from sdgmm._tables.wording import listing, quote
from sdgmm.common.arrays import Array
from sdgmm.common.errors import Error, InputError


def is_zarr(folder: Path) -> bool:
    return any((folder / name).is_file() for name in ("zarr.json", ".zarray", ".zgroup"))


def read_zarr(folder: Path, reading: Reading, notify: Notify) -> NumericTable:
    zarr = _library("zarr", "Zarr")
    with _opening("Zarr"):
        root = zarr.open(folder, mode="r")
        if isinstance(root, zarr.Array) and reading.dataset is not None:
            raise InputError("--dataset does not apply to a single Zarr array; leave it out")
        array = root if isinstance(root, zarr.Array) else _choose(root, dict(_zarr_arrays(root)), reading.dataset)
        attributes = dict(array.attrs)
        if "_ARRAY_DIMENSIONS" in attributes and array.fill_value is not None:  # as xarray writes format 2
            attributes.setdefault("_FillValue", array.fill_value)
        store = _store(array, attributes, reading, notify)
    return table_of_array(opened(store, "the array"), reading)


def read_hdf5(file: IO[bytes], reading: Reading, notify: Notify) -> NumericTable:
    """Read an array of an HDF5 file, which stays open for as long as the table's data lasts."""
    h5py = _library("h5py", "HDF5")
    # Standard input and an unpacked file have only a descriptor, which is about to be closed.
    has_name = isinstance(file.name, str)
    with _opening("HDF5"):
        root = h5py.File(file.name if has_name else file, "r")
        found: dict[str, Any] = {}
        root.visititems(found.__setitem__)
        arrays = {name: item for name, item in found.items() if isinstance(item, h5py.Dataset) and not item.is_scale}
        array = _choose(root, arrays, reading.dataset)
        store = _store(array, array.attrs, reading, notify)
    if has_name:
        return table_of_array(opened(store, "the array"), reading)
    with root:
        data = opened(store, "the array")
        return table_of_array(data.whole() if isinstance(data, Streamed) else data, reading)


def _library(module: str, kind: str) -> Any:
    try:
        return import_module(module)
    except ImportError:
        raise InputError(f"reading {kind} needs {module}: pip install {module}") from None


@contextmanager
def _opening(kind: str) -> Iterator[None]:
    try:
        yield
    except (Error, BrokenPipeError):  # the latter from a notice
        raise
    except Exception as error:  # damaged metadata raises errors of every class
        raise InputError(
            f"cannot open it as {kind} ({error}); it may be damaged, cut short or still being written"
        ) from None


def _zarr_arrays(group: Any, prefix: str = "") -> Iterator[tuple[str, Any]]:
    """Yield the arrays at any depth, except those that label a dimension."""
    for name, array in group.arrays():
        named = getattr(getattr(array, "metadata", None), "dimension_names", None)
        if list(named or array.attrs.get("_ARRAY_DIMENSIONS", ())) != [name]:
            yield prefix + name, array
    for name, inner in group.groups():
        yield from _zarr_arrays(inner, f"{prefix}{name}/")


def _is_sparse(group: Any) -> bool:
    """Return whether a group is a sparse matrix, which AnnData keeps as three vectors that mean nothing alone."""
    return group.attrs.get("encoding-type") in ("csr_matrix", "csc_matrix")


def _names(root: Any, arrays: dict[str, Any]) -> list[str]:
    """List what holds numbers. Matrices come first, since a message cuts a long list."""
    is_matrix = {}
    for name, array in arrays.items():
        parent = name.rpartition("/")[0]
        if parent and _is_sparse(root[parent]):
            is_matrix[parent] = True
        elif array.dtype.kind in "biufc" and array.shape:
            is_matrix[name] = array.ndim == 2
    return sorted(is_matrix, key=lambda name: (not is_matrix[name], name))


def _choose(root: Any, arrays: dict[str, Any], wanted: str | None) -> Any:
    names = _names(root, arrays)
    choices = f"give --dataset with one of {listing(names)}" if names else "it holds no array of numbers"
    if wanted is None:
        if len(names) != 1:
            raise InputError(f"it holds {len(names)} arrays; {choices}" if names else f"{choices}; check the file")
        wanted = names[0]
    name = wanted.strip("/")
    if not name or {".", ".."} & set(name.split("/")) or name not in root:
        raise InputError(f"there is no array {quote(wanted)}; {choices}")
    if not hasattr(root[name], "shape"):
        if _is_sparse(root[name]):
            raise InputError(
                f"{quote(wanted)} is a sparse matrix; read it with anndata, and pass it to sdgmm in Python"
            )
        raise InputError(f"{quote(wanted)} is a group, not an array; {choices}")
    return root[name]


def _store(array: Any, attributes: Mapping[str, Any], reading: Reading, notify: Notify) -> Store:
    store = cast(Store, store_of(array, "the array"))
    if numpy_dtype(store.dtype).kind not in "biufc":
        raise InputError(f"the array holds {store.dtype}, not numbers; save an array of numbers")
    check_dtype(numpy_dtype(store.dtype), "the array")
    if len(store.shape) not in (1, 2):
        raise InputError(f"the array has {len(store.shape)} dimensions; reshape it to variables by observations")
    if 0 in store.shape:
        raise InputError(f"the array is empty, with shape {store.shape}; check the step that wrote it")
    variables = store.shape[reading.variables == "columns"] if len(store.shape) == 2 else 1
    if variables > limits.STORED_VARIABLES:
        raise InputError(
            f"the array has {variables:,} variables, and the limit is {limits.STORED_VARIABLES:,}; if they run the "
            "other way, say so with --variables"
        )
    if attributes.get("encoding-type") == "array" and len(store.shape) == 2 and reading.variables is None:
        notify("warning: took the rows for variables; AnnData keeps observations there, so give --variables columns")
    return _decoded(store, attributes, notify)


def _decoded(store: Store, attributes: Mapping[str, Any], notify: Notify) -> Store:
    """Apply netCDF's conventions for packed and missing values, without which the stored numbers are wrong."""
    codes = [code for name in ("_FillValue", "missing_value") for code in _numbers(attributes.get(name, ()))]
    codes = [code for code in codes if code == code]
    (scale,) = _numbers(attributes.get("scale_factor", 1))
    (offset,) = _numbers(attributes.get("add_offset", 0))
    packed = (scale, offset) != (1, 0)
    unsigned = store.dtype.kind == "i" and attributes.get("_Unsigned") in ("true", b"true")
    if not (codes or packed or unsigned):
        return store
    if packed:
        notify("unpacked the values by the array's scale_factor and add_offset")
    if codes:
        notify(f"the array marks missing values by {', '.join(f'{code:g}' for code in codes)}, which is read as NaN")
    dtype = numpy_dtype(store.dtype) if store.dtype.kind in "fc" and not packed else np.result_type(store.dtype, float)

    def read(region: Region) -> Array:
        stored = store.read(region)
        absent = np.isin(stored, np.array(codes, stored.dtype if stored.dtype.kind == "f" else None))
        values = (stored.view(stored.dtype.str.replace("i", "u")) if unsigned else stored).astype(dtype)
        values[absent] = np.nan
        if stored.dtype.kind in "iu" and not packed and (np.abs(values) >= 2**53).any():
            raise InputError(
                "the array has a code for missing values and integers beyond 2^53; save it without the code"
            )
        return values * scale + offset if packed else values

    return replace(store, dtype=dtype, read=read)


def _numbers(attribute: Any) -> list[Any]:
    if isinstance(attribute, str):  # as xarray writes a float in Zarr's format 3
        return list(struct.unpack("<d", base64.b64decode(attribute)))
    values = np.ravel(attribute)
    return list(values.tolist()) if values.dtype.kind in "iuf" else []
