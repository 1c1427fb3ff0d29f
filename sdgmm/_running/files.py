"""Output files, which appear whole or not at all."""

import os
import secrets
from collections.abc import Collection, Iterator
from contextlib import contextmanager, suppress
from math import prod
from pathlib import Path
from typing import IO, Any

import numpy as np

from sdgmm._arrays import stores
from sdgmm.common import disk
from sdgmm.common.arrays import Array, native_dtype
from sdgmm.common.errors import Error, InputError
from sdgmm.common.memory import format_bytes


def check_writable(name: str, suffixes: Collection[str], source: str | None = None) -> None:
    """Refuse a name that cannot be written. Call it before the job, so that no result is lost to a misspelling."""
    path = Path(name)
    if path.suffix.lower() not in suffixes:
        raise InputError(f"cannot tell the format of {name}; end its name in {', '.join(suffixes)}")
    if not path.parent.is_dir():
        raise InputError(f"cannot write {name}: there is no folder {path.parent}")
    if path.is_dir() or not os.access(path.resolve().parent, os.W_OK):
        raise InputError(f"cannot write {name}: {'it is a folder' if path.is_dir() else 'permission denied'}")
    if source and path.exists() and Path(source).exists() and path.samefile(source):
        raise InputError(f"{name} is the input; choose another name for the output")


def check_room(name: str, size: int, hint: str = "") -> None:
    if size > (free := disk.free_space(Path(name).resolve().parent)):
        raise InputError(f"{name} needs {format_bytes(size)}, but its disk has {format_bytes(free)} free{hint}")


def _unnamed(folder: Path) -> int | None:
    """Open a file that vanishes even if this process is killed. Return None if it could not be named later."""
    with suppress(AttributeError, OSError):
        if os.path.isdir("/proc/self/fd"):
            return os.open(folder, os.O_TMPFILE | os.O_RDWR, 0o666)
    return None


def _name(descriptor: int, path: Path) -> None:
    descriptors = os.open("/proc/self/fd", os.O_RDONLY)
    try:
        os.link(str(descriptor), path, src_dir_fd=descriptors)
    finally:
        os.close(descriptors)


@contextmanager
def whole_file(name: str, *, text: bool = False) -> Iterator[IO[Any]]:
    """Yield an open file, which gets its name only when the block ends well."""
    path = Path(name).resolve()
    partial = path.with_name(f".{path.name[:100]}.{secrets.token_hex(4)}.partial")
    try:
        unnamed = _unnamed(path.parent)
        descriptor = os.open(partial, os.O_CREAT | os.O_EXCL | os.O_RDWR, 0o666) if unnamed is None else unnamed
        with open(descriptor, "w", encoding="utf-8", newline="") if text else open(descriptor, "w+b") as file:
            if path.exists():
                os.chmod(descriptor, path.stat().st_mode)
            yield file
            file.flush()
            os.fsync(descriptor)
            if unnamed is not None:
                _name(descriptor, partial)
        partial.replace(path)
    except OSError as error:
        raise Error(f"cannot write {name}: {error.strerror or error}") from None
    finally:
        partial.unlink(missing_ok=True)


@contextmanager
def filling(out: Any, shape: tuple[int, int], dtype: np.dtype[Any], hint: str = "") -> Iterator[Array | None]:
    """Yield the array that `out=` stands for, or None if there is none.

    A file's room is taken now, and it gets its name when the block ends well.
    """
    if out is None:
        yield None
    elif isinstance(out, np.ndarray):
        _check_holds(out, shape, dtype)
        if not out.flags.writeable:
            raise InputError("out is read-only")
        yield out
    elif stores.is_writable_store(out):
        with _filling_store(out, shape, dtype) as array:
            yield array
    elif isinstance(out, str | os.PathLike):
        check_writable(name := os.fspath(out), (".npy",))
        check_room(name, prod(shape) * dtype.itemsize, hint)
        with whole_file(name) as file:
            np.lib.format.write_array_header_1_0(file, {"descr": dtype.str, "fortran_order": False, "shape": shape})
            yield disk.map_file(file, shape, dtype)
    else:
        raise InputError(
            f"out must be an array of NumPy, h5py or Zarr, or the name of a .npy file, not {type(out).__name__}"
        )


def _check_holds(out: Any, shape: tuple[int, int], dtype: np.dtype[Any]) -> None:
    holds = out.dtype.kind == dtype.kind and out.dtype.itemsize >= dtype.itemsize
    holds_any_integer = isinstance(out, np.ndarray) and out.dtype == object
    if out.shape != shape or not (holds or (dtype.kind == "i" and holds_any_integer)):
        raise InputError(f"out must have the shape {shape} and hold {dtype}, but it is {out.shape} of {out.dtype}")


@contextmanager
def _filling_store(out: Any, shape: tuple[int, int], dtype: np.dtype[Any]) -> Iterator[Array]:
    """Yield a temporary array, and copy it to the store at the end, so that a job that fails leaves it untouched."""
    stores.store_of(out, "out")  # refuses a closed file
    _check_holds(out, shape, dtype)
    if stores.is_read_only(out):
        raise InputError("out is read-only; open it with mode 'r+' or 'a'")
    allocate = disk.temporary if prod(shape) * dtype.itemsize > stores.TILE_BYTES else np.zeros
    array = allocate(shape, native_dtype(dtype))
    yield array
    try:
        stores.write_store(out, array)
    except OSError as error:
        raise Error(f"cannot write out, which now holds only a part of the result: {error}") from None


def filled(out: Any) -> Any:
    """Return what a function gives back for `out=`: the file as a memory map, or the array itself."""
    return np.load(out, mmap_mode="r") if isinstance(out, str | os.PathLike) else out
