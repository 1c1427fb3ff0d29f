"""Numbers in, numbers out, through real workers."""

import tracemalloc
from fractions import Fraction

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra import numpy as arrays
from oracles import assert_within, exact_product, relative_error

import sdgmm

generator = np.random.default_rng(0)
shapes = st.tuples(st.integers(1, 5), st.integers(1, 12))
INTEGERS = [np.bool_, np.int8, np.uint8, np.int16, np.uint16, np.int32, np.uint32, np.int64, np.uint64]


def test_int16_does_not_wrap(cluster):
    result = sdgmm.gram(np.full((2, 3), 3201, np.int16), cluster=cluster)
    assert result.dtype == np.int64
    assert result.tolist() == [[30_739_203] * 2] * 2


@settings(max_examples=40)
@given(arrays.arrays(st.sampled_from(INTEGERS), shapes))
def test_integers_are_exact(cluster, a):
    result, expected = sdgmm.gram(a, cluster=cluster), exact_product(a)
    assert result.tolist() == expected.tolist()
    assert result.dtype == (np.int64 if expected.max() < 2**63 else object)


@pytest.mark.parametrize("dtype", [np.int64, np.uint64])
def test_the_full_range_of_64_bits_is_exact(cluster, dtype):
    limits = np.iinfo(dtype)
    a = generator.integers(limits.min, limits.max, (4, 500), dtype, endpoint=True)
    a[0], a[1] = limits.min, limits.max
    assert sdgmm.gram(a, cluster=cluster).tolist() == exact_product(a).tolist()


@pytest.mark.parametrize("a", [[[10**40, -3], [7, 10**30]], [[2**63, -1], [2**63 + 1, 1]]])
def test_python_integers_are_exact(cluster, a):
    assert sdgmm.gram(a, cluster=cluster).tolist() == exact_product(np.array(a, object)).tolist()


@pytest.mark.parametrize("dtype", [np.int8, np.float32, np.float64, np.complex128])
def test_zeros_give_zeros(cluster, dtype):
    assert sdgmm.gram(np.zeros((3, 5), dtype), cluster=cluster).tolist() == [[0] * 3] * 3


def test_the_fewest_primes_are_taken(cluster):
    for entry, count in ((11, 1), (12, 2)):  # 2·11² < 251 < 2·12²
        result, report = sdgmm.gram([[entry], [-entry]], cluster=cluster, return_report=True)
        assert (result[0, 1], len(report.moduli), report.error_bound) == (-(entry**2), count, 0)


def test_a_bound_makes_the_moduli_independent_of_the_data(cluster):
    reports = [sdgmm.gram([[entry] * 9], cluster=cluster, bound=1000, return_report=True)[1] for entry in (0, -1000)]
    assert reports[0].moduli == reports[1].moduli
    with pytest.raises(sdgmm.InputError, match="bound=1000"):
        sdgmm.gram([[1, -1001]], cluster=cluster, bound=1000)


@settings(max_examples=40)
@given(arrays.arrays(np.float64, shapes, elements=st.just(0) | st.floats(1e-100, 1e100) | st.floats(-1e9, -1e-9)))
def test_doubles_are_within_the_reported_bound(cluster, a):
    result, report = sdgmm.gram(a, cluster=cluster, return_report=True)
    assert report.error_bound <= 1e-13
    assert_within(result, a, report.error_bound)
    assert np.array_equal(result, result.T)


@pytest.mark.parametrize(("dtype", "rtol"), [("f4", None), ("f4", 2e-7), ("f8", 0.5), ("f8", 1e-6), ("f8", 3e-16)])
def test_rtol_is_kept(cluster, dtype, rtol):
    a = generator.normal(size=(3, 200)).astype(dtype)
    result, report = sdgmm.gram(a, cluster=cluster, rtol=rtol, return_report=True)
    assert result.dtype == dtype
    assert report.error_bound <= (rtol or 1e-5)
    assert_within(result, a, report.error_bound)


def test_rounding_all_one_way_stays_within_the_bound(cluster):
    for value in np.linspace(1, 2, 12):
        a = np.full((1, 400), value)
        result, report = sdgmm.gram(a, cluster=cluster, rtol=1e-2, return_report=True)
        assert_within(result, a, report.error_bound)


def test_a_million_columns(cluster):
    a = generator.random((2, 1_000_000))
    assert relative_error(sdgmm.gram(a, cluster=cluster), a) < 1e-13


@pytest.mark.parametrize("scale", [1e100, 1e150])
def test_rows_of_very_different_scales(cluster, scale):
    a = generator.normal(size=(3, 50)) * [[1 / scale], [1], [scale]]
    assert_within(sdgmm.gram(a, cluster=cluster), a, 1e-13)


def test_a_result_beyond_the_dtype_is_refused_and_one_below_it_warned_of(cluster):
    with pytest.raises(sdgmm.InputError, match="double precision"):
        sdgmm.gram(np.full((1, 2), 1e20, np.float32), cluster=cluster)
    with pytest.raises(sdgmm.InputError, match="scale the matrix down"):
        sdgmm.gram([[1e200]], cluster=cluster)
    with pytest.warns(RuntimeWarning, match="too small"):
        result = sdgmm.gram([[5e-324], [1e100]], cluster=cluster)
    assert result[0, 1] == pytest.approx(float(Fraction(5e-324) * Fraction(1e100)), rel=1e-13, abs=0)


@pytest.mark.parametrize(("value", "word"), [(np.nan, "NaN"), (np.inf, "infinite"), (-np.inf, "infinite")])
def test_a_non_finite_entry_is_refused_before_any_contact(value, word):
    a = np.ones((3, 200_000))
    a[2, 150_001] = value
    with pytest.raises(sdgmm.InputError, match=rf"row 2, column 150001 .* {word}"):
        sdgmm.gram(a, cluster=sdgmm.Cluster(["127.0.0.1:1"] * 3))


@pytest.mark.parametrize("scheme", ["sdgmm1", "sdgmm2", "sdgmm1:3", "orthogonal", "lagrange", "matdot", "dft"])
@pytest.mark.parametrize("shape", [(1, 1), (1, 7), (4, 2), (2, 10)])
def test_any_shape_with_three_partitions(cluster, scheme, shape):
    a = generator.integers(-99, 99, shape)
    p = 2 if scheme == "sdgmm1:3" else 3
    assert np.array_equal(sdgmm.gram(a, cluster=cluster, scheme=scheme, partitions=p), a @ a.T)


@pytest.mark.parametrize(("scheme", "p"), [("orthogonal", 7), ("matdot", 3), ("gasp", 2)])
def test_many_slabs_with_a_ragged_last_one(cluster, scheme, p):
    a = generator.normal(size=(301, 4999))
    assert relative_error(sdgmm.gram(a, cluster=cluster, scheme=scheme, partitions=p), a) < 1e-13


def test_an_answer_beyond_four_megabytes(cluster):
    a = generator.integers(0, 2, (3000, 7))
    result, report = sdgmm.gram(a, cluster=cluster, return_report=True)
    assert max(report.download_by_worker.values()) > 4 * 2**20
    assert np.array_equal(result, a @ a.T)


@pytest.mark.parametrize("q", [5, 251, 257, 2**31 - 1, 2**61 - 1, 2**64 - 59])
@pytest.mark.parametrize("dtype", [np.int8, np.int64, np.uint64])
def test_a_named_modulus(cluster, q, dtype):
    a = generator.integers(np.iinfo(dtype).min, np.iinfo(dtype).max, (3, 40), dtype)
    result, report = sdgmm.gram(a, cluster=cluster, modulus=q, return_report=True)
    assert report.moduli == (q,)
    assert result.tolist() == exact_product(a, modulus=q).tolist()


@pytest.mark.parametrize(("dtype", "rtol"), [(np.complex64, 1e-5), (np.complex128, 1e-13)])
def test_complex_input_is_conjugated(cluster, dtype, rtol):
    a = (generator.normal(size=(4, 300)) + 1e-3j * generator.normal(size=(4, 300))).astype(dtype)
    result = sdgmm.gram(a, cluster=cluster)
    assert result.dtype == dtype
    assert relative_error(result, a) <= rtol
    assert np.array_equal(result, result.conj().T)


def test_views_orders_and_byte_orders_are_read_and_left_unchanged(cluster):
    base = generator.normal(size=(6, 400))
    base.flags.writeable = False
    unaligned = np.frombuffer(b"\0" + base.tobytes(), offset=1).reshape(base.shape)
    for a in (base[::2, ::-3], np.asfortranarray(base), base.astype(">f8"), np.broadcast_to(2.5, (2, 9)), unaligned):
        assert relative_error(sdgmm.gram(a, cluster=cluster), a) < 1e-13


def test_a_memory_map_is_never_copied_whole(cluster, tmp_path):
    a = np.memmap(tmp_path / "a", np.float64, "w+", shape=(40, 1_000_000), order="F")
    a[:, ::1000] = 1.5
    tracemalloc.start()
    try:
        result = sdgmm.gram(a, cluster=cluster, rtol=1e-2)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert np.allclose(result, 2250, rtol=1e-2)
    assert peak < a.nbytes / 3


@pytest.mark.parametrize(
    ("a", "keywords", "message"),
    [
        ([1, 2], {}, "two dimensions"),
        (np.zeros((0, 3)), {}, "empty"),
        ([[1, 2], [3]], {}, "differ in length"),
        ([["a"]], {}, "must hold numbers"),
        ([[1, None]], {}, r"position \(0, 1\)"),
        ("data.csv", {}, "not text"),
        (np.ma.masked_equal([[1, 2]], 2), {}, "masked"),
        ([[1.5]], {"modulus": 7}, "applies to integers"),
        ([[1]], {"modulus": 15}, "not a prime"),
        ([[1]], {"partitions": 0}, "at least 1"),
        ([[1]], {"partitions": 1.5}, "whole number"),
        ([[1]], {"timeout": -1}, "positive"),
        (np.ones((1, 1), "f4"), {"rtol": 1e-9}, "double precision"),
        ([[1.0]], {"rtol": 1e-17}, "the least is"),
        ([[1]], {"random_bytes": lambda count: b"short"}, "random_bytes"),
        ([[1]], {"random_bytes": lambda count: b"\xff" * count}, "random_bytes"),
        (np.broadcast_to(1.0, (3_000_000, 4)), {}, "wrong way round"),
    ],
)
def test_bad_input_names_its_cause(cluster, a, keywords, message):
    with pytest.raises(sdgmm.InputError, match=message):
        sdgmm.gram(a, cluster=cluster, **keywords)


def test_a_mistyped_keyword_gets_a_suggestion():
    with pytest.raises(TypeError, match="did you mean 'partitions'"):
        sdgmm.gram([[1]], partition=3)
