"""The peak heap of `gram` on 800 MB of float64 in each kind of store, and on ten times the columns

The stores are written to TMPDIR one at a time, which needs 25 GB there for the largest.
"""

import sys
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import dask.array as da
import h5py
import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import xarray as xr
import zarr

from benchmarks.measuring import SDGMM, normal, peak_heaps, show, worker_services
from sdgmm._arrays.stores import tiles
from sdgmm.common.arrays import Array

ROWS = 500
COLUMNS = 200_000
# The matrix repeats after so many columns, so that its Gram matrix is known. A part of the Parquet folder is as long.
PERIOD = 50_000
TARGET_MB = 450

_OPENERS = {
    "h5py": "import h5py; a = h5py.File('a')['a']",
    "Zarr": "import zarr; a = zarr.open('a', mode='r')['a']",
    "xarray": "import xarray; a = xarray.open_zarr('a', chunks=None, consolidated=False)['a']",
    "dask": "import dask.array; a = dask.array.from_zarr('a', 'a')",
}
_JOB = "; import sdgmm, sys; sdgmm.gram(a, out='g.npy', cluster=sdgmm.Cluster(sys.argv[1].split(',')))"


def _fill(store: Any, period: Array) -> None:
    for rows, columns in tiles(store.shape, store.chunks, 8):
        store[rows, columns] = period[rows][:, np.arange(columns.start, columns.stop) % PERIOD]


def _write_hdf5(path: Path, period: Array, columns: int, chunks: tuple[int, int]) -> None:
    with h5py.File(path, "w") as file:
        _fill(file.create_dataset("a", (ROWS, columns), "f8", chunks=chunks, compression="lzf"), period)


def _write_zarr(path: Path, period: Array, columns: int, chunks: tuple[int, int]) -> None:
    layout = xr.DataArray(da.empty((ROWS, columns), chunks=chunks), name="a")
    layout.to_zarr(path, compute=False, consolidated=False)
    _fill(zarr.open_array(path / "a", mode="r+"), period)


def _write_parquet(path: Path, period: Array, columns: int) -> None:
    path.mkdir()
    table = pa.table({f"v{at}": row for at, row in enumerate(period)})
    for part in range(columns // PERIOD):
        pq.write_table(table, path / f"part-{part:05}.snappy.parquet")


def _peak(command: list[str], folder: Path, expected: Array, pids: list[int]) -> tuple[float, float]:
    """Return the master's peak heap in MB, and the time."""
    peaks, taken = peak_heaps(command, str(folder), pids)
    if not np.allclose(np.load(folder / "g.npy"), expected, rtol=0, atol=1e-11 * expected.max()):
        sys.exit("the job's result is wrong")
    (folder / "g.npy").unlink()
    return peaks[0], taken


def run() -> None:
    period = normal(ROWS, PERIOD)
    product = period @ period.T
    first: dict[str, float] = {}

    def measure(commands: dict[str, list[str]], write: Callable[..., None], columns: int, *chunks: Any) -> None:
        with tempfile.TemporaryDirectory() as folder:
            write(Path(folder) / "a", period, columns, *chunks)
            for name, command in commands.items():
                peak, taken = _peak(command, Path(folder), product * (columns // PERIOD), pids)
                growth = f"; {peak / first[name]:.2f} times the smaller's" if name in first else ""
                show(f"{name}, {columns:,} columns, in MB", peak, f"{taken:.0f} s{growth}", at_most=TARGET_MB)
                first.setdefault(name, peak)

    with worker_services(3) as (addresses, pids):
        workers = ",".join(addresses)
        for columns in (COLUMNS, 10 * COLUMNS):
            for way, chunks in (("row-wise", (1, columns)), ("column-wise", (ROWS, 2000))):
                for write, names in ((_write_hdf5, ["h5py"]), (_write_zarr, ["Zarr", "xarray", "dask"])):
                    jobs = {f"{name}, {way}": [sys.executable, "-c", _OPENERS[name] + _JOB, workers] for name in names}
                    measure(jobs, write, columns, chunks)
            command = [*SDGMM, "gram", "a", "-o", "g.npy", "--workers", workers]
            measure({"a folder of Parquet": command}, _write_parquet, columns)
