"""A large stored matrix, read a band of whole chunks at a time.

A job reads slabs that cross the whole matrix, several times over. Where the chunks run the same way, the slabs come
from the store itself. Where they run across, every slab would need every chunk, so the matrix is first copied to a
temporary file, each chunk once.
"""

import tempfile
import threading
from collections import OrderedDict
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from math import prod
from typing import Any, Self, cast

import numpy as np

from sdgmm._arrays import stores
from sdgmm._arrays.entries import numpy_dtype
from sdgmm._arrays.stores import Region, Store
from sdgmm.common import disk
from sdgmm.common.arrays import Array
from sdgmm.common.errors import Error, InputError
from sdgmm.common.memory import format_bytes
from sdgmm.master.matrix import read_progress

# The largest band, and all that are kept, as multiples of a tile.
_BAND_TILES = 2
_KEPT_TILES = 4
# Enough for two readers, each with a slab that lies across two bands.
_KEPT_BANDS = 4
# Once the store has given this many times what was asked for, a copy is cheaper.
_WASTE = 4


@contextmanager
def _reading(name: str) -> Iterator[None]:
    try:
        yield
    except (Error, MemoryError):
        raise
    except Exception as error:  # each codec and each kind of storage has errors of its own
        raise InputError(f"cannot read {name} ({type(error).__name__}: {error}); check or write it again") from error


def opened(store: Store, name: str, gaps: bool = False) -> "Array | Streamed":
    """Load a small array, and stream a large one. With `gaps`, masked entries are kept instead of refused."""
    if store.nbytes <= stores.TILE_BYTES or store.dtype.kind == "O" or store.dtype.names:
        with _reading(name):
            return store.read((slice(None),) * len(store.shape))
    if len(store.shape) == 1:
        return _Copy(store, name, gaps).made()
    return Streamed(_Bands(store, name, gaps))


class _Copy:
    """A store's entries in a temporary file."""

    def __init__(self, store: Store, name: str, gaps: bool) -> None:
        self._store = store
        self._name = name
        self._gaps = gaps
        self._values = self._allocate(numpy_dtype(store.dtype))
        self._mask: Array | None = None
        self._done = 0
        self._progress = read_progress.get()
        # dask calls from several threads.
        self._lock = threading.Lock()

    def _allocate(self, dtype: np.dtype[Any]) -> Array:
        size = prod(self._store.shape) * dtype.itemsize
        free = disk.free_space()
        if size > free:
            raise InputError(
                f"{self._name} must be copied to be read in slabs, which needs {format_bytes(size)}, but "
                f"{tempfile.gettempdir()} has {format_bytes(free)} free; set TMPDIR to a larger disk"
            )
        shape, chunks = self._store.shape, self._store.chunks
        if chunks[0] > chunks[-1]:  # in column-major order, so that tall chunks are written in long runs
            return disk.temporary(shape[::-1], dtype).T
        return disk.temporary(shape, dtype)

    def made(self) -> Array:
        with _reading(self._name):
            self._store.pour(self._receive)
        return self._values if self._mask is None else np.ma.masked_array(self._values, self._mask)

    def _receive(self, region: Region, block: Array) -> None:
        target = self._values[region]
        if block.shape != target.shape or not np.can_cast(block.dtype, target.dtype):
            raise InputError(
                f"{self._name} declares a block to be {target.shape} of {target.dtype}, but it is {block.shape} of "
                f"{block.dtype}; correct the array's dtype or chunks"
            )
        target[...] = np.asarray(block)
        with self._lock:
            if np.ma.is_masked(block):
                if not self._gaps:
                    raise InputError(f"{self._name} has masked or missing entries; fill or drop them first")
                if self._mask is None:
                    self._mask = self._allocate(np.dtype(bool))
                self._mask[region] = np.ma.getmaskarray(block)
            self._done += block.size
            self._progress("reading", self._done, self._values.size)


class _Bands:
    """A cache of the bands of a store that were read last, or its whole copy. Several threads may read from it."""

    def __init__(self, store: Store, name: str, gaps: bool) -> None:
        self.store = store
        self._name = name
        self._gaps = gaps
        # The key of a band is its axis and its first index.
        self._kept: OrderedDict[tuple[int, int], Array] = OrderedDict()
        self._copy: Array | None = None
        self._bytes_asked = 0
        self._bytes_read = 0
        self._lock = threading.RLock()

    def whole(self) -> Array:
        with self._lock:
            if self._copy is None:
                self._kept.clear()
                self._copy = _Copy(self.store, self._name, self._gaps).made()
            return self._copy

    def slab(self, axis: int, start: int, stop: int) -> Array:
        """Return indices `start:stop` of one axis, and all of the other."""
        line = self.store.nbytes // self.store.shape[axis]
        chunk = min(self.store.chunks[axis], self.store.shape[axis])
        with self._lock:
            self._bytes_asked += (stop - start) * line
            too_large = max(chunk, stop - start) * line > _BAND_TILES * stores.TILE_BYTES
            wasteful = self._bytes_read > _WASTE * (self._bytes_asked + _KEPT_TILES * stores.TILE_BYTES)
            if self._copy is not None or self.store.compute or too_large or wasteful:
                return self.whole()[_along(axis, start, stop)]
            width = chunk * max(1, stores.TILE_BYTES // (2 * chunk * line))
            pieces = [
                self._band(axis, first, width)[_along(axis, max(start - first, 0), stop - first)]
                for first in range(start - start % width, stop, width)
            ]
        return pieces[0] if len(pieces) == 1 else np.concatenate(pieces, axis)

    def _band(self, axis: int, first: int, width: int) -> Array:
        if (axis, first) not in self._kept:
            size = self.store.nbytes // self.store.shape[axis] * width
            room = _KEPT_TILES * stores.TILE_BYTES - size
            while len(self._kept) >= _KEPT_BANDS or sum(band.nbytes for band in self._kept.values()) > room:
                self._kept.popitem(last=False)
            with _reading(self._name):
                band = self.store.read(_along(axis, first, min(first + width, self.store.shape[axis])))
            self._kept[axis, first] = band.astype(numpy_dtype(self.store.dtype), copy=False)
            self._bytes_read += band.nbytes
        self._kept.move_to_end((axis, first))
        return self._kept[axis, first]


def _along(axis: int, start: int, stop: int) -> Region:
    return (slice(None), slice(start, stop)) if axis else (slice(start, stop), slice(None))


@dataclass(frozen=True)
class Streamed:
    """A matrix that gives NumPy's arrays when it is sliced. They are not to be written to."""

    _bands: _Bands
    _transposed: bool = False
    ndim = 2

    @property
    def shape(self) -> tuple[int, ...]:
        return self._bands.store.shape[:: -1 if self._transposed else 1]

    @property
    def dtype(self) -> np.dtype[Any]:
        return numpy_dtype(self._bands.store.dtype)

    @property
    def T(self) -> Self:
        return replace(self, _transposed=not self._transposed)

    def __len__(self) -> int:
        return self.shape[0]

    def whole(self) -> Array:
        """Return all of it, mapped from a temporary file."""
        return self._bands.whole().T if self._transposed else self._bands.whole()

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Array:
        return np.array(self.whole(), dtype, copy=copy)

    def __getitem__(self, key: Any) -> Array:
        """Return the entries at `key`. Adjacent rows or columns are streamed, and others come from the copy."""
        keys = key if isinstance(key, tuple) else (key, slice(None))
        if len(keys) == 2 and all(isinstance(each, slice) for each in keys):
            spans = [range(length)[each] for each, length in zip(keys, self.shape, strict=True)]
            for axis in (0, 1):
                span = spans[axis]
                if spans[1 - axis] == range(self.shape[1 - axis]) and span and span.step == 1:
                    if self._transposed:
                        return self._bands.slab(1 - axis, span.start, span.stop).T
                    return self._bands.slab(axis, span.start, span.stop)
        return cast(Array, self.whole()[key])
