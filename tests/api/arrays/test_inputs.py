"""Nothing that an input says is lost on the way in: no label, mask, field or digit."""

from decimal import Decimal
from fractions import Fraction

import dask.array as da
import dask.dataframe as dd
import galois
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from scipy import sparse

import sdgmm
from sdgmm.sklearn import PCA, EmpiricalCovariance, LinearRegression, Ridge

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")

X = pd.DataFrame({"x": [1.0, 2, 3, 4]})
MASKED = np.ma.masked_values([1.0, 2, -999, 4], -999)
TIMES = np.arange(4) * 10 + 1_600_000_000_000_000_000
FLOATS = np.array([0.5, 1.5, 1.0, 4.0])
COLUMNS = {"a": [1.0, 2, 4, 8, 3], "b": [5, 3, 9, 1, 2]}
M = np.array(list(COLUMNS.values()))


def test_rows_are_paired_by_label_where_they_can_be():
    assert sdgmm.lstsq(X, (2 * X.x)[::-1], intercept=True).coef["x"] == 2
    assert sdgmm.lstsq(X.x, (2 * X)[::-1], intercept=True).coef.tolist() == [[2]]
    assert sdgmm.corrcoef([X.x, X.x[::-1]])[0, 1] == pytest.approx(1)
    for labels in ([7, 8, 9, 10], [1, 1, 2, 0]):
        with pytest.warns(RuntimeWarning, match="paired by position"):
            assert sdgmm.lstsq(X, pd.Series([8.0, 6, 4, 2], labels), intercept=True).coef["x"] == -2
    with pytest.warns(RuntimeWarning, match="paired by position"):
        assert LinearRegression().fit(X, (2 * X.x)[::-1]).coef_ == -2


def test_matmul_meets_by_label_and_takes_vectors():
    a, b = pd.DataFrame([[1, 2, 3]], columns=list("pqr")), pd.DataFrame([[4], [5], [6]], index=list("rqp"))
    assert sdgmm.matmul(a, b).tolist() == [[28]]
    assert sdgmm.matmul(a, b[0]).tolist() == sdgmm.matmul(a.iloc[0], b).tolist() == [28]
    assert sdgmm.matmul(a.iloc[0], b[0]) == 28
    assert sdgmm.matmul(M, M[0]).tolist() == (M @ M[0]).tolist()
    assert sdgmm.matmul(pd.DataFrame(COLUMNS), [1, 2]).tolist() == (M.T @ [1, 2]).tolist()


@pytest.mark.parametrize(
    "masked",
    [
        [MASKED, [2.0, 4, 6, 8]],
        (list(MASKED), [2.0, 4, 6, 8]),
        da.from_array(np.ma.vstack([MASKED, MASKED]), chunks=2),
        [da.from_array(MASKED), FLOATS],
    ],
)
def test_a_mask_is_refused_wherever_it_is(masked):
    calls = [sdgmm.gram, sdgmm.cov, sdgmm.corrcoef, lambda m: sdgmm.lstsq(m, [1, 2]), lambda m: sdgmm.matmul([1, 2], m)]
    fitted = PCA(1).fit(np.eye(4)), Ridge().fit(np.eye(4), FLOATS), EmpiricalCovariance().fit(np.eye(4))
    calls += [fitted[0].transform, fitted[0].score, fitted[1].predict, fitted[2].score, fitted[2].mahalanobis]
    for call in [*calls, PCA().fit, EmpiricalCovariance().fit, lambda m: LinearRegression().fit(m, [1, 2])]:
        with pytest.raises(sdgmm.InputError, match="masked"):
            call(masked)


def test_a_masked_target_is_refused():
    with pytest.raises(sdgmm.InputError, match="y has masked"):
        LinearRegression().fit(X, MASKED)


def test_a_field_in_a_list_is_kept():
    field = galois.GF(251, compile="python-calculate")
    for a in ([field([200, 3])], [[field(200), field(3)]]):
        result = sdgmm.gram(a)
        assert (type(result), result.tolist()) == (field, [[100]])
    with pytest.raises(sdgmm.InputError, match="mixes"):
        sdgmm.gram([field([1]), [2]])
    with pytest.raises(sdgmm.InputError, match="statistics"):
        sdgmm.cov(field([[1, 2]]))


def test_signed_beside_unsigned_integers_are_exact():
    big, columns = 2**53 + 1, [np.array([2**53 + 1], "u8"), np.array([1], "i8")]
    assert sdgmm.gram(columns).tolist() == [[big * big, big], [big, 1]]
    assert sdgmm.matmul(pd.DataFrame(dict(enumerate(columns))), [1, 1]).tolist() == [big + 1]


@pytest.mark.parametrize("library", [pd.DataFrame, pl.DataFrame, pa.table])
def test_large_integers_beside_floats_keep_their_spread(library):
    frame, rows = library({"t": TIMES, "f": FLOATS}), list(zip(TIMES.tolist(), FLOATS.tolist(), strict=True))
    for found in (sdgmm.cov([TIMES, FLOATS]), sdgmm.cov(rows, False), sdgmm.cov(frame)):
        assert np.asarray(found)[0, 0] == pytest.approx(500 / 3)
    for given in (frame, rows):
        assert EmpiricalCovariance().fit(given).covariance_[0, 0] == pytest.approx(125)
        assert PCA().fit(given).explained_variance_.sum() == pytest.approx(500 / 3 + FLOATS.var(ddof=1))
        assert LinearRegression().fit(given, [0, 1, 2, 3]).coef_ == pytest.approx([0.1, 0])


def test_integers_beyond_int64_keep_their_spread_in_a_fit():
    assert sdgmm.lstsq([1, 2, 3], [10**25 + 2 * k for k in range(3)], intercept=True).coef.tolist() == [2]
    fit = sdgmm.lstsq([10**30 * k for k in (1, 2, 4)], [3, 5, 9], intercept=True)
    assert (fit.coef[0], fit.intercept) == pytest.approx((2e-30, 1), rel=1e-14, abs=0)


@pytest.mark.parametrize(
    "table",
    [
        pa.table(COLUMNS),
        pa.record_batch(COLUMNS),
        dd.from_pandas(pd.DataFrame(COLUMNS), 2),
        pl.LazyFrame(COLUMNS),
        pd.DataFrame(COLUMNS).to_records(index=False),
        pl.DataFrame(COLUMNS).cast({"a": pl.Decimal(9, 2), "b": pl.Int128}),
        pl.DataFrame({"ab": M.T}),
        pd.DataFrame(COLUMNS).map(Decimal),
    ],
    ids=lambda table: type(table).__name__,
)
def test_in_every_kind_of_table_the_columns_are_the_variables(table):
    assert np.allclose(np.asarray(sdgmm.cov(table)), np.cov(M))
    assert np.allclose(np.asarray(sdgmm.gram(table)), M @ M.T)


@pytest.mark.parametrize("library", [pd.DataFrame, pl.DataFrame, pa.table])
def test_numeric_only_leaves_out_the_other_columns(library):
    frame = library({"who": ["p", None, "r", "s", "t"], **COLUMNS, "day": np.arange(5).astype("M8[ms]")})
    assert np.allclose(np.asarray(sdgmm.cov(frame, numeric_only=True)), np.cov(M))
    assert len(sdgmm.lstsq(frame, M[0], numeric_only=True).coef) == 2
    with pytest.raises(sdgmm.InputError, match="numeric_only=True"):
        sdgmm.cov(frame)


def test_numpys_way_to_say_no_y():
    for arguments, keywords in (((None,), {}), ((None, False), {}), ((None,), {"rowvar": False}), ((), {"y": None})):
        assert np.allclose(sdgmm.cov(M, *arguments, **keywords), np.cov(M, *arguments, **keywords))
    assert np.allclose(sdgmm.corrcoef(M, None), np.corrcoef(M))
    assert np.allclose(sdgmm.cov(M, False), np.cov(M, rowvar=False))
    for y in (M, [0], sparse.csr_array(M), pl.LazyFrame(COLUMNS)):
        with pytest.raises(sdgmm.InputError, match="rowvar"):
            sdgmm.cov(M, y)


@pytest.mark.parametrize("kind", [sparse.csr_matrix, sparse.coo_array, sparse.dok_array])
def test_sparse_input(kind):
    assert np.array_equal(sdgmm.gram(kind(M.astype(int))), M @ M.T)
    assert np.allclose(sdgmm.matmul(kind(M.T), kind(M)), M.T @ M)
    assert np.allclose(sdgmm.cov(kind(M), False), np.cov(M.T))
    assert np.allclose(sdgmm.lstsq(kind(M.T), M[0] - M[1]).coef, [1, -1])


def test_decimals_and_fractions():
    assert sdgmm.gram([[Decimal("1.5"), Fraction(1, 2)]]).tolist() == [[2.5]]
    assert sdgmm.cov([Decimal(10**20 + k) for k in range(3)]).tolist() == [[1]]
    with pytest.warns(RuntimeWarning, match="digits that doubles round"):
        sdgmm.cov([Decimal(f"10000000000000000.{k}") for k in range(3)])


@pytest.mark.parametrize("row", [[10**400, 1], [10**400, 0.5], [Decimal("1e400"), 1]])
def test_a_number_beyond_doubles_is_an_input_error(row):
    for call in (sdgmm.gram, sdgmm.cov, lambda m: sdgmm.lstsq(m[0], [1, 2]), lambda m: sdgmm.matmul(m, [0.5, 1])):
        with pytest.raises(sdgmm.InputError):
            call([row])
    assert sdgmm.gram([[10**400]], modulus=7).tolist() == [[10**800 % 7]]
