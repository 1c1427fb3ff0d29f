"""Arrays of h5py, Zarr, xarray and dask are read by slabs, and h5py's and Zarr's are written as `out`."""

import tracemalloc
from collections import Counter
from concurrent.futures import ThreadPoolExecutor

import dask
import dask.array as da
import h5py
import numcodecs
import numpy as np
import pytest
import xarray as xr
import zarr
from hypothesis import given
from hypothesis import strategies as st
from sklearn import covariance, decomposition, linear_model

import sdgmm
from sdgmm._arrays import stores
from sdgmm._arrays.inputs import take
from sdgmm._arrays.streamed import Streamed, opened
from sdgmm.common import disk
from sdgmm.master import matrix
from sdgmm.sklearn import PCA, EmpiricalCovariance, LinearRegression

A = np.random.default_rng(0).normal(size=(6, 1500))
ROW_WISE, COLUMN_WISE = (2, 1500), (6, 300)


@pytest.fixture(autouse=True)
def small_tiles(monkeypatch):
    monkeypatch.setattr(stores, "TILE_BYTES", 8000)
    monkeypatch.setattr(matrix, "_BLOCK_ENTRIES", 600)


@pytest.fixture
def file(tmp_path):
    with h5py.File(tmp_path / "a.h5", "w") as opened_file:
        yield opened_file


@pytest.fixture(params=["h5py", "zarr", "xarray", "dask"])
def stored(request, file, tmp_path):
    def store(values, chunks):
        if request.param == "h5py":
            return file.create_dataset(f"a{len(file)}", data=values, chunks=chunks, compression="gzip")
        if request.param == "zarr":
            return zarr.array(values, chunks=chunks)
        if request.param == "dask":
            return da.from_array(values, chunks)
        folder = zarr.storage.MemoryStore()
        xr.DataArray(values, name="a").to_zarr(folder, encoding={"a": {"chunks": chunks}}, consolidated=False)
        return xr.open_zarr(folder, chunks=None, consolidated=False)["a"]

    return store


@pytest.mark.parametrize("chunks", [ROW_WISE, COLUMN_WISE])
def test_every_function_takes_a_streamed_array(stored, chunks):
    a, tall = stored(A, chunks), stored(A.T, chunks[::-1])
    assert isinstance(take(a, "a").parts[0], Streamed)
    np.testing.assert_allclose(sdgmm.gram(a), A @ A.T)
    np.testing.assert_allclose(sdgmm.matmul(a, tall), A @ A.T)
    np.testing.assert_allclose(sdgmm.cov(tall, rowvar=False), np.cov(A))
    np.testing.assert_allclose(sdgmm.corrcoef(a, missing="pairwise"), np.corrcoef(A))
    y = stored(A[0] - 2 * A[5], (500,))
    np.testing.assert_allclose(sdgmm.lstsq(tall, y).coef, [1, 0, 0, 0, 0, -2], atol=1e-12)


def test_wide_data_is_streamed_too(file):
    a = file.create_dataset("a", data=A, chunks=COLUMN_WISE)
    with pytest.warns(RuntimeWarning, match="minimum-norm"):
        np.testing.assert_allclose(sdgmm.lstsq(a, np.arange(6)).coef, np.linalg.lstsq(A, np.arange(6))[0], atol=1e-14)
    np.testing.assert_allclose(
        PCA(3).fit(a).explained_variance_, decomposition.PCA(3, svd_solver="full").fit(A).explained_variance_
    )


def test_estimators_fit_and_predict_without_loading(file, monkeypatch):
    monkeypatch.setattr(Streamed, "__array__", lambda *_, **__: pytest.fail("the matrix was loaded"))
    monkeypatch.setattr("sdgmm.sklearn._BLOCK_ENTRIES", 600)
    x, y = file.create_dataset("x", data=A.T), A[0] * A[1]
    ours, theirs = LinearRegression().fit(x, y), linear_model.LinearRegression().fit(A.T, y)
    np.testing.assert_allclose(ours.predict(x), theirs.predict(A.T))
    assert ours.score(x, y) == pytest.approx(theirs.score(A.T, y))
    ours, theirs = PCA(2).fit(x), decomposition.PCA(2).fit(A.T)
    np.testing.assert_allclose(ours.transform(x), theirs.transform(A.T))
    np.testing.assert_allclose(ours.score_samples(x), theirs.score_samples(A.T))
    ours, theirs = EmpiricalCovariance().fit(x), covariance.EmpiricalCovariance().fit(A.T)
    np.testing.assert_allclose(ours.mahalanobis(x), theirs.mahalanobis(A.T))
    assert ours.score(x) == pytest.approx(theirs.score(A.T))
    with pytest.raises(ValueError, match="expecting 6 features"):
        ours.mahalanobis(file.create_dataset("narrow", data=A[:5].T))
    with pytest.raises(ValueError, match="1500 observations but y has 7"):
        LinearRegression().fit(x, y[:7])


def counting(values, chunks):
    """A streamed matrix, and how often each of its chunks has been read."""
    reads = Counter()
    numbers = np.add.outer(np.arange(len(values)) // chunks[0] * 10**6, np.arange(values.shape[1]) // chunks[1])

    def read(region):
        reads.update(np.unique(numbers[region]).tolist())
        return values[region].copy()

    return opened(stores.Store(values.shape, values.dtype, chunks, read), "a"), reads


@pytest.mark.parametrize("chunks", [ROW_WISE, COLUMN_WISE, (4, 70), (6, 1500)])
def test_a_pass_reads_each_chunk_once(chunks):
    streamed, reads = counting(A, chunks)
    assert np.array_equal(np.hstack([streamed[:, at : at + 7] for at in range(0, 1500, 7)]), A)
    assert set(reads.values()) == {1}


def test_chunks_that_suit_the_slabs_need_no_room_and_others_ask_for_it(file, monkeypatch):
    monkeypatch.setattr(disk, "free_space", lambda *_: 1000)
    suited, crossing = (
        file.create_dataset(str(c), data=A, chunks=c, compression="gzip") for c in (COLUMN_WISE, ROW_WISE)
    )
    for a in (suited, file.create_dataset("contiguous", data=A)):
        assert np.array_equal(
            np.hstack([block for _, block in take(a, "a").factor(in_rows=True).stacked().blocks()]), A
        )
    with pytest.raises(sdgmm.InputError, match="set TMPDIR"):
        sdgmm.gram(crossing)


def test_reads_that_jump_about_do_not_read_a_chunk_for_each():
    streamed, reads = counting(A, (6, 100))
    columns = np.random.default_rng(0).permutation(1500).tolist()
    with ThreadPoolExecutor(4) as pool:
        assert np.array_equal(np.hstack(list(pool.map(lambda at: streamed[:, at : at + 1], columns))), A[:, columns])
    assert reads.total() < 10 * len(reads)


@given(
    st.tuples(st.integers(1, 7), st.integers(1, 1600)), st.lists(st.tuples(st.slices(6), st.slices(1500)), max_size=3)
)
def test_any_slice_is_numpys(chunks, keys):
    streamed, everything = counting(A, chunks)[0], slice(None)
    for rows, columns in keys:
        for key in ((everything, columns), (rows, everything), (rows, columns)):
            assert np.array_equal(streamed[key], A[key])
            assert np.array_equal(streamed.T[key[::-1]], A[key].T)


@pytest.mark.parametrize("chunks", [(1, 250_000), (16, 5000)])
@pytest.mark.slow
def test_reading_holds_a_small_part_of_the_matrix(stored, chunks, monkeypatch):
    monkeypatch.setattr(stores, "TILE_BYTES", 500_000)
    monkeypatch.setattr(matrix, "_BLOCK_ENTRIES", 50_000)
    values = np.ones((16, 250_000))
    a = stored(values, chunks)
    tracemalloc.start()
    try:
        total = sum(block.sum() for _, block in take(a, "a").factor(in_rows=True).stacked().blocks())
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert (total, peak < values.nbytes / 2) == (values.size, True)


def test_a_dask_array_is_computed_once_on_any_scheduler():
    for scheduler in ("threads", lambda *arguments, **_: dask.get(*arguments)):
        calls = []
        a = da.from_array(A, COLUMN_WISE).map_blocks(
            lambda block, calls=calls: calls.append(1) or block, meta=A[:0, :0]
        )
        with dask.config.set(scheduler=scheduler):
            np.testing.assert_allclose(sdgmm.cov(a), np.cov(A))
        assert len(calls) == a.npartitions


def test_a_dask_array_of_unknown_shape():
    a, kept = da.from_array(A.T, (400, 6)), A.T[A[0] > 0]
    np.testing.assert_allclose(sdgmm.cov(a[a[:, 0] > 0], rowvar=False), np.cov(kept.T))


def test_a_dask_array_keeps_its_mask():
    masked = np.ma.masked_greater(A, 3)
    with pytest.raises(sdgmm.InputError, match="masked"):
        sdgmm.gram(da.from_array(masked, COLUMN_WISE))
    found = sdgmm.cov(da.from_array(masked, COLUMN_WISE), missing="pairwise")
    np.testing.assert_allclose(found.diagonal(), masked.var(axis=1, ddof=1))


def test_a_dask_array_that_misstates_its_dtype_is_not_truncated():
    with pytest.raises(sdgmm.InputError, match=r"of int64, but it is .* of float64"):
        sdgmm.gram(da.from_array(A, COLUMN_WISE).map_blocks(lambda block: block, dtype=np.int64))


def test_a_copy_reports_its_progress_and_can_be_stopped():
    streamed, reads = counting(A, (1, 1500))

    def stop(stage, done, total):
        raise sdgmm.QuorumError(f"{stage} {done} of {total}")

    with pytest.raises(sdgmm.QuorumError, match="reading 1500 of 9000"):
        next(matrix.Matrix.of(streamed).blocks(stop))
    assert reads.total() == 1


def test_what_cannot_be_used_is_refused_unread(file):
    for shape, dtype, words in (
        ((10**5,) * 3, "f8", "two dimensions"),
        ((10**6,) * 2, "S4", "numbers"),
        ((0, 4), "f8", "empty"),
    ):
        with pytest.raises(sdgmm.InputError, match=words):
            sdgmm.gram(file.create_dataset(words, shape, dtype, chunks=True if all(shape) else None))
    closed = file.create_dataset("a", data=A)
    file.close()
    with pytest.raises(sdgmm.InputError, match="closed"):
        sdgmm.gram(closed)


def test_a_damaged_chunk_is_an_input_error(tmp_path):
    a = zarr.create_array(tmp_path / "a", data=A, chunks=COLUMN_WISE)
    (tmp_path / "a/c/0/2").write_bytes(b"damaged")
    with pytest.raises(sdgmm.InputError, match="cannot read a"):
        sdgmm.gram(a)


def test_zarr_is_not_allowed_to_unpickle():
    for codecs in ({"filters": [numcodecs.Pickle()]}, {"compressors": numcodecs.Pickle()}):
        with pytest.raises(sdgmm.InputError, match="pickle"):
            sdgmm.gram(zarr.create_array({}, shape=(2, 2), dtype="f8", zarr_format=2, **codecs))


@pytest.mark.parametrize("library", ["h5py", "zarr"])
def test_a_store_is_filled_as_out(library, file):
    def empty(dtype):
        if library == "h5py":
            return file.create_dataset(str(len(file)), (40, 40), dtype, chunks=(7, 9))
        return zarr.create_array({}, shape=(40, 40), dtype=dtype, chunks=(5, 10), shards=(20, 20))

    a = A.reshape(40, -1)
    whole = (a * 100).astype(int)
    cases = [(sdgmm.gram, whole, ">i8", whole @ whole.T), (sdgmm.cov, a, "f8", np.cov(a))]
    for function, values, dtype, expected in [*cases, (sdgmm.corrcoef, a, "f8", np.corrcoef(a))]:
        out = empty(dtype)
        assert function(values, out=out) is out
        np.testing.assert_allclose(out[:], expected)
    with pytest.raises(sdgmm.InputError, match="hold float64"):
        sdgmm.gram(a, out=empty("f4"))
    with pytest.raises(sdgmm.InputError, match="beyond 64 bits"):
        sdgmm.gram(whole << 40, out=empty("i8"))
    with pytest.raises(sdgmm.InputError, match="NaN"):
        sdgmm.gram(a * np.nan, out=out)
    np.testing.assert_allclose(out[:], expected)


def test_a_store_that_cannot_be_written_is_refused(tmp_path):
    zarr.create_array(tmp_path / "z", shape=(6, 6), dtype="f8")
    with h5py.File(tmp_path / "h", "w") as file:
        file["g"] = np.zeros((6, 6))
    with h5py.File(tmp_path / "h") as file:
        for out in (file["g"], zarr.open(tmp_path / "z", mode="r")):
            with pytest.raises(sdgmm.InputError, match="read-only"):
                sdgmm.gram(A, out=out)
    with pytest.raises(sdgmm.InputError, match="NumPy, h5py or Zarr"):
        sdgmm.gram(A, out=da.zeros((6, 6)))
