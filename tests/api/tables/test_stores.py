"""HDF5, Zarr and folders of Parquet files, as the command line reads them."""

import gzip
import json
import sys

import anndata
import h5py
import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import xarray as xr
import zarr
from processes import cli
from scipy import sparse

from sdgmm._arrays import stores
from sdgmm._tables import Reading, read_table
from sdgmm._tables.formats import parquet
from sdgmm.common.errors import InputError

A = np.random.default_rng(0).normal(size=(4, 50))


def read(path, notices=None, **choices):
    return read_table(str(path), Reading(**choices), ([] if notices is None else notices).append, lambda *_: None)


@pytest.fixture(params=["hdf5", "zarr"])
def group(request, tmp_path, monkeypatch):
    """Save some arrays under their names, and return the path."""
    monkeypatch.setattr(stores, "TILE_BYTES", 200)
    path = tmp_path / "data"

    def save(**arrays):
        root = h5py.File(path, "w") if request.param == "hdf5" else zarr.open_group(path, mode="w")
        for name, values in arrays.items():
            root[name] = values
        if request.param == "hdf5":
            root.close()
        return path

    return save


def test_the_only_array_is_found_and_its_variables_are_chosen(group):
    path = group(**{"run/a": A})
    assert np.array_equal(read(path).data, A)
    assert np.array_equal(read(path, variables="columns").data, A.T)
    for columns, rows in (("2,3", [1, 2]), ("4,1", [3, 0]), ("4,3,2,1", [3, 2, 1, 0])):
        table = read(path, columns=(columns,))
        assert (table.names, table.data.tolist()) == ([f"V{row + 1}" for row in rows], A[rows].tolist())


def test_one_of_several_arrays_must_be_named(group):
    path = group(**{"b": A, "run/a": A[0], "cube": np.ones((2, 2, 2))})
    assert np.array_equal(read(path, dataset="/run/a").data, A[:1])
    refusals = {
        None: "3 arrays; give --dataset with one of 'b', ",
        "c": "no array",
        "run": "is a group",
        "cube": "3 dimensions",
    }
    for dataset, words in refusals.items():
        with pytest.raises(InputError, match=words):
            read(path, dataset=dataset)
    with pytest.raises(InputError, match="--na does not apply"):
        read(path, dataset="b", na=("0",))


def test_a_missing_library_is_named(group, monkeypatch):
    path = group(a=A)
    monkeypatch.setitem(sys.modules, "h5py", None)
    monkeypatch.setitem(sys.modules, "zarr", None)
    with pytest.raises(InputError, match=r"pip install (h5py|zarr)"):
        read(path)


def test_damage_is_named(group):
    path = group(a=A)
    file = path / "zarr.json" if path.is_dir() else path
    file.write_bytes(file.read_bytes()[:40])
    with pytest.raises(InputError, match="damaged"):
        read(path)


def test_a_compressed_hdf5_file_outlives_its_unpacked_copy(tmp_path, monkeypatch):
    monkeypatch.setattr(stores, "TILE_BYTES", 200)
    with h5py.File(tmp_path / "a", "w") as file:
        file["a"] = A
    (tmp_path / "a.gz").write_bytes(gzip.compress((tmp_path / "a").read_bytes()))
    assert np.array_equal(read(tmp_path / "a.gz").data, A)


def test_a_shape_past_the_limit_is_refused_at_once(tmp_path):
    zarr.create_array(tmp_path / "a", shape=(10**12, 2), dtype="f8")
    with pytest.raises(InputError, match="1,000,000,000,000 variables"):
        read(tmp_path / "a")


@pytest.mark.parametrize("version", [2, 3])
@pytest.mark.parametrize(
    "encoding",
    [{}, {"_FillValue": -9999.0}, {"dtype": "i2", "scale_factor": 0.01, "add_offset": 5.0, "_FillValue": -32768}],
)
def test_what_xarray_wrote_is_read_as_xarray_reads_it(tmp_path, version, encoding):
    labelled = xr.DataArray(np.where(A > 1, np.nan, A), {"site": np.arange(4), "time": np.arange(50)}, name="t")
    labelled.to_zarr(tmp_path / "a", zarr_format=version, encoding={"t": encoding}, consolidated=False)
    np.testing.assert_allclose(read(tmp_path / "a").data, xr.open_zarr(tmp_path / "a", consolidated=False)["t"], 1e-15)


def test_packed_values_in_hdf5(tmp_path):
    with h5py.File(tmp_path / "a.nc", "w") as file:
        file["t"] = np.array([[2, -1, 4]], ">i2")
        file["t"].attrs.update(scale_factor=[0.5], add_offset=[10], missing_value=[-1])
        file["time"] = [1, 2, 3]
        file["time"].make_scale()
    np.testing.assert_equal(read(tmp_path / "a.nc", notices := []).data, [[11, np.nan, 12]])
    assert len(notices) == 2


def test_the_matrix_of_an_anndata_file(tmp_path):
    anndata.AnnData(A).write_h5ad(tmp_path / "dense.h5ad")
    assert np.array_equal(read(tmp_path / "dense.h5ad", notices := []).data, A)
    assert "--variables columns" in notices[0]
    anndata.AnnData(sparse.csr_matrix(A)).write_h5ad(tmp_path / "sparse.h5ad")
    with pytest.raises(InputError, match="'X' is a sparse matrix"):
        read(tmp_path / "sparse.h5ad")


def spark(folder, parts):
    for name, columns in parts.items():
        path = folder / name
        path.parent.mkdir(parents=True, exist_ok=True)
        pq.write_table(pa.table(columns), path)
        path.with_name(f".{path.name}.crc").write_bytes(b"crc")
    (folder / "_SUCCESS").touch()
    return folder


def test_the_parts_of_a_folder_are_one_table(tmp_path):
    parts = {
        "part-10-c000.snappy.parquet": {"b": [0.5], "a": [2**53 + 1]},
        "part-2-c000.snappy.parquet": {"a": [1, 2], "b": [3, 4]},
        "part-3-c000.snappy.parquet": {"a": pa.array([], pa.int64()), "b": pa.array([], pa.int64())},
        "part-4": {"a": [7], "b": [None]},
    }
    (spark(tmp_path, parts) / "README.md").write_text("about")
    table = read(tmp_path, notices := [])
    assert (table.names, table.exact[0].tolist(), table.data[1].tolist()) == (
        ["a", "b"],
        [1, 2, 2**53 + 1],
        [3, 4, 0.5],
    )
    assert ("README.md" in notices[0], "dropped 1 of 4" in notices[1]) == (True, True)


def test_the_names_of_partitions_are_columns(tmp_path):
    frame = pd.DataFrame({"x": [1.5, 2.5, 3.5], "year": [2023, 2024, 2024], "site": ["a/b", "a/b", "c"]})
    frame.to_parquet(tmp_path, partition_cols=["year", "site"])
    table = read(tmp_path, notices := [])
    assert (table.names, table.data.tolist()) == (["x", "year"], [[1.5, 2.5, 3.5], [2023, 2024, 2024]])
    assert "took 'year' from the names of the folders" in notices[0]
    assert read(tmp_path, key="site", missing="pairwise").keys == ["a/b", "a/b", "c"]


@pytest.mark.parametrize(
    ("name", "content", "words"),
    [
        ("part-1.parquet", {"a": [1], "b": [2]}, "differ in the columns 'b'"),
        ("part-1.parquet", {"a": ["1"]}, "numbers in some parts"),
        ("k=1/part-1.parquet", {"a": [1]}, "partitioned by different columns"),
        ("part-1.parquet", b"", "part-1.parquet.* is damaged"),
        ("_temporary/0/part-1.parquet", b"", "not finished"),
        ("_delta_log/0.json", b"{}", "Delta Lake"),
        ("metadata/v1.metadata.json", b"{}", "Iceberg"),
    ],
)
def test_a_folder_that_is_not_one_whole_table_is_refused(tmp_path, name, content, words):
    path = spark(tmp_path, {"part-0.parquet": {"a": [1]}}) / name
    path.parent.mkdir(parents=True, exist_ok=True)
    if isinstance(content, bytes):
        path.write_bytes(content)
    else:
        spark(tmp_path, {name: content})
    with pytest.raises(InputError, match=words):
        read(tmp_path)


def test_large_row_groups_are_read_a_few_columns_at_a_time(tmp_path, monkeypatch):
    for name, value in (("_GROUP_BYTES", 0), ("_COLUMNS_AT_ONCE", 2), ("_BATCH_CELLS", 1)):
        monkeypatch.setattr(parquet, name, value)
    frame = pd.DataFrame(np.tile(A.T, (6, 1)), columns=["a.x", "b", "c", "d"]).assign(
        k=pd.Categorical(["p", "q"] * 150)
    )
    frame.to_parquet(tmp_path / "a", row_group_size=170)
    assert np.array_equal(read(tmp_path / "a").data, np.tile(A, 6))


@pytest.mark.slow
def test_the_commands_take_each_store(cluster, tmp_path):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.update({"a": A, "other": A[:2]})
    zarr.create_array(tmp_path / "a.zarr", data=A)
    spark(tmp_path / "parts", {f"part-{at}.parquet": dict(zip("pqrs", A[:, at::2], strict=True)) for at in range(2)})
    for arguments in (["a.h5", "--dataset", "a"], ["a.zarr/"], ["parts"]):
        done = cli("cov", *arguments, "--json", "--workers", ",".join(cluster.addresses), cwd=tmp_path)
        assert done.returncode == 0, done.stderr
        np.testing.assert_allclose(json.loads(done.stdout)["matrix"], np.cov(A))
