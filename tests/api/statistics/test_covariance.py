from fractions import Fraction

import numpy as np
import pandas as pd
import polars as pl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra import numpy as arrays
from oracles import fractions

import sdgmm

generator = np.random.default_rng(0)


def assert_accurate(result, m, rtol, ddof=1):
    rows = fractions(m)
    centred = rows - rows.sum(axis=1, keepdims=True) / rows.shape[1]
    exact = centred @ centred.T / (rows.shape[1] - ddof)
    assert (
        (fractions(result) - exact) ** 2 <= Fraction(rtol) ** 2 * np.outer(exact.diagonal(), exact.diagonal())
    ).all()


@pytest.mark.parametrize("keywords", [{}, {"rowvar": False}, {"ddof": 0}])
@pytest.mark.parametrize("dtype", [np.float64, np.complex128, np.int8, bool])
def test_cov_is_numpys(cluster, keywords, dtype):
    m = generator.normal(0, 20, (4, 30)) + 1j * generator.normal(size=(4, 30))
    m = m if dtype is np.complex128 else (m.real > 0 if dtype is bool else m.real.astype(dtype))
    assert np.allclose(sdgmm.cov(m, cluster=cluster, **keywords), np.cov(m, **keywords), rtol=1e-11, atol=1e-11)


def test_corrcoef_is_numpys(cluster):
    m = generator.normal(size=(30, 4))
    assert np.allclose(sdgmm.corrcoef(m, False, cluster=cluster), np.corrcoef(m, rowvar=False), rtol=0, atol=1e-13)


@settings(max_examples=40)
@given(
    st.tuples(st.integers(1, 3), st.integers(2, 9)).flatmap(
        lambda shape: (
            arrays.arrays(st.sampled_from([np.int64, np.uint64, np.int16]), shape)
            | arrays.arrays(np.float64, shape, elements=st.just(0) | st.floats(1e-50, 1e50) | st.floats(-1e3, -1e-3))
        )
    )
)
def test_cov_keeps_its_bound(cluster, m):
    result, report = sdgmm.cov(m, cluster=cluster, return_report=True)
    assert report.error_bound <= 1e-13
    assert_accurate(result, m, report.error_bound)


@pytest.mark.parametrize(
    ("dtype", "offset", "rtol"),
    [("f8", 1e15, 1e-13), ("f4", 4e6, 1e-5), ("i8", 2**62, 1e-13), ("u8", 2**64 - 9, 1e-13)],
)
def test_a_tiny_spread_on_a_huge_offset(cluster, dtype, offset, rtol):
    m = np.array(offset, dtype) + generator.integers(0, 3, (3, 500)).astype(dtype)
    m[2] = m[2, 0]
    m[2, 7] += 1
    assert_accurate(sdgmm.cov(m, cluster=cluster), m, rtol)


@pytest.mark.parametrize("length", [2, 3, 7, 1000, 300_001])
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_constants_have_zero_covariance_and_no_correlation(cluster, length, dtype):
    m = np.array([[0.42] * length, [0.1] * length, np.arange(length)], dtype)
    assert not sdgmm.cov(m, cluster=cluster)[:2].any()
    with pytest.warns(RuntimeWarning, match="constant variable .* 0, 1"):
        result = sdgmm.corrcoef(m, cluster=cluster)
    assert np.array_equal(result, [[np.nan] * 3, [np.nan] * 3, [np.nan, np.nan, 1]], equal_nan=True)


def test_correlations_stay_in_range_at_any_scale(cluster):
    m = np.outer([1, 3, -7, 0.1, 1e300, -1e-300, 1 / 3], generator.normal(size=50))
    result = sdgmm.corrcoef(m, cluster=cluster)
    assert (np.abs(result) <= 1).all()
    assert (np.abs(result) > 1 - 1e-13).all()
    assert (result.diagonal() == 1).all()


def test_degenerate_shapes(cluster):
    assert (
        sdgmm.cov([1, 2, 3], cluster=cluster).tolist() == sdgmm.cov([1, 2, 3], False, cluster=cluster).tolist() == [[1]]
    )
    assert sdgmm.cov([[1.5], [2]], ddof=0, cluster=cluster).tolist() == [[0, 0], [0, 0]]
    with pytest.warns(RuntimeWarning, match="needs 2 observations"):
        assert np.isnan(sdgmm.cov([[1.5], [2]], cluster=cluster)).all()
    wide = generator.normal(size=(12, 3))
    assert_accurate(sdgmm.cov(wide, cluster=cluster), wide, 1e-13)


def test_a_last_slab_of_one_observation(cluster):
    from sdgmm.master.options import Options
    from sdgmm.master.plans import planning

    width = planning.choose(planning.Demand(4, 0, 10**7, 2**110), 9, Options(partitions=7)).layout.slab_columns
    m = generator.normal(size=(3, 7 * width + 1))
    m[:, -1] = 1000
    assert np.allclose(sdgmm.cov(m, cluster=cluster, partitions=7), np.cov(m), rtol=1e-12)


def test_the_position_of_a_nan_is_the_users(cluster):
    m = np.ones((5, 2))
    m[3, 1] = np.nan
    with pytest.raises(sdgmm.InputError, match="row 3, column 1"):
        sdgmm.cov(m, rowvar=False, cluster=cluster)


COLUMNS = {"time": [2**60 + 1, 2**60 + 2, 2**60 + 6], "value": [0.5, 1.0, 3.0]}


def test_pandas_frames_keep_their_labels_and_their_integers(cluster):
    expected = pd.DataFrame([[7, 3.5], [3.5, 1.75]], index=list(COLUMNS), columns=list(COLUMNS))
    pd.testing.assert_frame_equal(sdgmm.cov(pd.DataFrame(COLUMNS), cluster=cluster), expected, rtol=1e-13)
    frame = pd.DataFrame({"a": [1, 2], "b": pd.array([3, 4], "Int32")})
    pd.testing.assert_frame_equal(
        sdgmm.gram(frame, cluster=cluster), pd.DataFrame({"a": [5, 11], "b": [11, 25]}, ["a", "b"])
    )


def test_polars_frames_keep_their_labels(cluster):
    result = sdgmm.corrcoef(pl.DataFrame(COLUMNS), cluster=cluster)
    assert result.columns == list(COLUMNS)
    assert np.allclose(result.to_numpy(), 1)
    assert sdgmm.gram(pl.DataFrame({"a": [2**60]}), cluster=cluster)["a"][0] == 2**120


@pytest.mark.parametrize("library", [pd, pl])
def test_frames_with_text_or_gaps_name_the_column(cluster, library):
    with pytest.raises(sdgmm.InputError, match="column 'name' must hold numbers"):
        sdgmm.cov(library.DataFrame({"x": [1, 2], "name": ["a", "b"]}), cluster=cluster)
    with pytest.raises(sdgmm.InputError, match=r"column 'x' .* row 1"):
        sdgmm.gram(library.DataFrame({"x": [1.0, None]}), cluster=cluster)


def test_a_second_array_as_numpy_takes_it_is_refused_with_the_way_round(cluster):
    with pytest.raises(sdgmm.InputError, match=r"np\.vstack"):
        sdgmm.cov([1, 2, 3], [4, 5, 7], cluster=cluster)
