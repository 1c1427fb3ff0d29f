"""The arrays of h5py, Zarr, xarray and dask, which lie on a disk or are not computed yet, behind one interface."""

import sys
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import product
from math import prod
from typing import Any

import numpy as np

from sdgmm._arrays.entries import is_instance
from sdgmm.common.arrays import Array
from sdgmm.common.errors import InputError

# About this many bytes are read or written at a time, unless one chunk is larger.
TILE_BYTES = 16 << 20

# A slice for each dimension.
Region = tuple[slice, ...]
Receiver = Callable[[Region, Array], None]


@dataclass(frozen=True)
class Store:
    """The shape and the chunks of a stored array, and a function that reads a region of it."""

    shape: tuple[int, ...]
    dtype: np.dtype[Any]
    # The shape of the pieces that can only be read whole.
    chunks: tuple[int, ...]
    read: Callable[[Region], Array]
    # For an array that is computed, and may differ each time: it hands every block to a receiver, once.
    compute: Callable[[Receiver], None] | None = None

    @property
    def nbytes(self) -> int:
        return prod(self.shape) * self.dtype.itemsize

    def pour(self, receive: Receiver) -> None:
        """Hand the whole array to `receive`, in tiles of whole chunks."""
        if self.compute:
            self.compute(receive)
            return
        for region in tiles(self.shape, self.chunks, self.dtype.itemsize):
            receive(region, self.read(region))


def tiles(shape: tuple[int, ...], chunks: tuple[int, ...], itemsize: int) -> Iterator[Region]:
    """Cover an array with regions of whole chunks, row by row."""
    tile = [min(chunk, length) for chunk, length in zip(chunks, shape, strict=True)]
    for axis in reversed(range(len(shape))):
        tile[axis] = min(shape[axis], tile[axis] * max(1, TILE_BYTES // (prod(tile) * itemsize)))
    cuts = [
        [slice(start, min(start + step, length)) for start in range(0, length, step)]
        for step, length in zip(tile, shape, strict=True)
    ]
    return product(*cuts)


def store_of(value: Any, name: str) -> Store | None:
    """Describe an array of one of these libraries, without reading it. Any other value gives None."""
    if is_instance(value, "h5py", "Dataset"):
        return _from_h5py(value, name)
    if is_instance(value, "zarr", "Array"):
        return _from_zarr(value, name)
    if is_instance(value, "xarray", "Variable"):
        preferred = value.encoding.get("preferred_chunks", {})
        chunks = tuple(int(np.max(preferred.get(dimension, 1))) for dimension in value.dims)
        return Store(value.shape, value.dtype, chunks, lambda region: value[region].to_numpy())
    if is_instance(value, "dask.array", "Array") and type(value._meta) in (np.ndarray, np.ma.MaskedArray):
        return _from_dask(value)
    return None


def _from_h5py(dataset: Any, name: str) -> Store:
    if not dataset:
        raise InputError(f"the HDF5 file of {name} is closed; keep it open until the function returns")
    shape = dataset.shape or ()
    chunks = dataset.chunks
    # HDF5 can read a part of a chunk that is not compressed, which pays if the chunk is large.
    if not chunks or (prod(chunks) * dataset.dtype.itemsize > TILE_BYTES and not _has_filters(dataset)):
        chunks = (1,) * len(shape)
    return Store(shape, dataset.dtype, chunks, dataset.__getitem__)


def _has_filters(dataset: Any) -> bool:
    return bool(dataset.id.get_create_plist().get_nfilters())


def _from_zarr(array: Any, name: str) -> Store:
    # Only Zarr's format 2 can name this codec, as a filter or as the compressor.
    compressors = array.compressors if hasattr(array, "compressors") else [array.compressor]
    if any(getattr(codec, "codec_id", None) == "pickle" for codec in (*(array.filters or ()), *compressors)):
        raise InputError(f"{name} is stored with the codec pickle, which is never run; save it with another")
    return Store(array.shape, np.dtype(array.dtype), array.chunks, array.__getitem__)


def _from_dask(array: Any) -> Store:
    if np.isnan(array.shape).any():  # as after a filter, or from a data frame
        array = array.copy().compute_chunk_sizes()
    chunks = tuple(max(1, length) for length in array.chunksize)

    def read(region: Region) -> Array:
        block: Array = np.asanyarray(array[region].compute())
        return block

    def compute(receive: Receiver) -> None:
        dask = sys.modules["dask"]
        if dask.base.get_scheduler(collections=[array]) in (dask.threaded.get, dask.local.get_sync):
            # In one graph, so that what the chunks have in common is computed once.
            threads = max(1, 4 * TILE_BYTES // (prod(chunks) * array.dtype.itemsize))
            threads = min(threads, dask.config.get("num_workers", None) or dask.system.CPU_COUNT)
            array.store(_Target(receive), lock=False, num_workers=threads)
        else:  # other processes cannot write to this one's memory
            for region in tiles(array.shape, chunks, array.dtype.itemsize):
                receive(region, read(region))

    return Store(array.shape, array.dtype, chunks, read, compute)


class _Target:
    """An object that dask can store its blocks in, and that hands each to a receiver."""

    def __init__(self, receive: Receiver) -> None:
        self._receive = receive

    def __setitem__(self, region: Region, block: Array) -> None:
        self._receive(region, block)

    def __dask_tokenize__(self) -> int:
        return id(self)


def is_writable_store(value: Any) -> bool:
    return is_instance(value, "h5py", "Dataset") or is_instance(value, "zarr", "Array")


def is_read_only(store: Any) -> bool:
    return bool(store.file.mode == "r" if is_instance(store, "h5py", "Dataset") else store.read_only)


def write_store(store: Any, values: Array) -> None:
    """Fill an array of h5py or Zarr so that each chunk, or each shard of chunks, is written once."""
    chunks = getattr(store, "shards", None) or store.chunks or (1,) * values.ndim
    for region in tiles(values.shape, chunks, values.itemsize):
        store[region] = values[region]
    if is_instance(store, "h5py", "Dataset"):
        store.flush()
