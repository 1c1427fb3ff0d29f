"""An object with a shape is that shape, whichever protocols it offers besides."""

import anndata
import dask.array as da
import h5py
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import xarray as xr
import zarr
from scipy import sparse

import sdgmm
from sdgmm.sklearn import PCA

A = np.array([[1, 2, 3], [4, 5, 7]])


class Flattening:
    """An array that gives Arrow one row for each entry."""

    shape = A.shape

    def __array__(self, dtype=None, copy=None):
        return A

    def __arrow_c_stream__(self, requested_schema=None):
        return pa.table({"value": A.ravel()}).__arrow_c_stream__(requested_schema)


class Exchanging:
    shape = A.shape

    def __array__(self, dtype=None, copy=None):
        return A

    def __dataframe__(self, nan_as_null=False, allow_copy=True):
        return pa.table({"value": A.ravel()}).__dataframe__()


class Tensor:
    """As much of PyTorch's protocol as a conversion meets."""

    def __init__(self, values, dtype, requires_grad=False):
        self.values = values
        self.dtype = dtype
        self.requires_grad = requires_grad

    def detach(self):
        return Tensor(self.values, self.dtype)

    def cpu(self):
        return self

    def float(self):
        return Tensor(self.values.astype(np.float32), "torch.float32", self.requires_grad)

    def __array__(self, dtype=None, copy=None):
        if self.requires_grad:
            raise RuntimeError("the tensor requires grad")
        if self.dtype not in ("torch.float32", "torch.int64"):
            raise TypeError(f"unsupported scalar type {self.dtype}")
        return self.values


ARRAYS = {
    "xarray": xr.DataArray,
    "xarray with labels": lambda a: xr.DataArray(a, [np.arange(n) + 10 for n in a.shape], name="v"),
    "xarray over dask": lambda a: xr.DataArray(a).chunk(2),
    "xarray's variable": lambda a: xr.DataArray(a).variable,
    "rows of xarray": lambda a: list(xr.DataArray(a)),
    "zarr": zarr.array,
    "dask": da.from_array,
    "tensor": lambda a: Tensor(a, "torch.int64"),
}


@pytest.mark.parametrize("kind", ARRAYS)
def test_each_result_has_the_shape_that_its_input_implies(kind):
    make = ARRAYS[kind]
    assert sdgmm.gram(make(A)).tolist() == [[14, 35], [35, 90]]
    assert sdgmm.matmul(make(A.T), make(A)).tolist() == (A.T @ A).tolist()
    assert sdgmm.matmul(make(A), make(A[0])).tolist() == [14, 35]
    np.testing.assert_allclose(sdgmm.cov(make(A)), np.cov(A), strict=True)
    np.testing.assert_allclose(sdgmm.corrcoef(make(A), False), np.corrcoef(A.T), strict=True)
    np.testing.assert_allclose(sdgmm.lstsq(make(A.T), make(A[0] - A[1])).coef, [1.0, -1.0], strict=True)
    with pytest.raises(sdgmm.InputError, match="two dimensions"):
        sdgmm.gram(make(np.ones((2, 2, 2), int)))


@pytest.mark.parametrize("kind", [Flattening, Exchanging])
def test_an_array_is_not_taken_for_the_table_that_it_offers(kind):
    assert sdgmm.gram(kind()).tolist() == [[14, 35], [35, 90]]


def test_a_frame_that_offers_a_table_of_another_shape_is_refused():
    frame = Flattening()
    frame.columns = ["a", "b", "c"]
    with pytest.raises(sdgmm.InputError, match=r"shape \(2, 3\).*\(6, 1\)"):
        sdgmm.gram(frame)


@pytest.mark.parametrize(
    "kind", [pd.Series, pd.Index, pl.Series, pa.array, lambda v: pa.chunked_array([v]), xr.DataArray]
)
def test_a_lone_column_is_a_vector(kind):
    assert sdgmm.matmul(A, kind([1, 2, 3])).tolist() == [14, 35]


def test_an_xarray_dataset_is_a_table_only_if_its_variables_are_columns():
    table = xr.Dataset({"p": ("time", A[0]), "q": ("time", A[1])}, {"time": [7, 8, 9], "site": ("time", [1, 1, 2])})
    assert sdgmm.gram(table).to_dict("list") == {"p": [14, 35], "q": [35, 90]}
    with pytest.raises(sdgmm.InputError, match="one of them by its name, from 'v'"):
        sdgmm.gram(xr.Dataset({"v": (("a", "b"), A)}))


@pytest.mark.parametrize("dtype", ["bfloat16", "float8_e5m2", "float8_e4m3fn", "int4"])
def test_the_narrow_types_of_machine_learning_widen_exactly(dtype):
    narrow = A.astype(getattr(pytest.importorskip("ml_dtypes"), dtype))
    expected = (A @ A.T).astype(np.int64 if dtype == "int4" else np.float32)
    for given in (narrow, list(narrow), da.from_array(narrow)):
        np.testing.assert_allclose(sdgmm.gram(given), expected, rtol=1e-5, strict=True)


def test_a_tensor_is_taken_in_bfloat16_and_with_gradients():
    tensor = Tensor(A, "torch.bfloat16", requires_grad=True)
    np.testing.assert_allclose(sdgmm.gram(tensor), (A @ A.T).astype(np.float32), rtol=1e-5, strict=True)
    np.testing.assert_allclose(PCA().fit(tensor).mean_, A.mean(axis=0))
    with pytest.raises(sdgmm.InputError, match=r"qint8.*convert it"):
        sdgmm.gram(Tensor(A, "torch.qint8"))


@pytest.mark.parametrize("kind", [np.array, sparse.csr_matrix])
def test_anndata_is_refused_with_a_remedy_that_works(kind, tmp_path):
    data = anndata.AnnData(kind(A.astype(float)))
    for call in (sdgmm.gram, sdgmm.cov, PCA().fit):
        with pytest.raises(sdgmm.InputError, match=r"pass its \.X"):
            call(data)
    data.write_h5ad(tmp_path / "a.h5ad")
    backed = anndata.read_h5ad(tmp_path / "a.h5ad", backed="r")
    for matrix in (data.X, data[:, :].X, backed.X):
        np.testing.assert_allclose(sdgmm.cov(matrix, rowvar=False), np.cov(A.T))
    backed.file.close()


def test_a_group_of_arrays_is_refused_with_their_names(tmp_path):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        for group in (file, zarr.group()):
            group["counts"] = A
            with pytest.raises(sdgmm.InputError, match="'counts'"):
                sdgmm.gram(group)
