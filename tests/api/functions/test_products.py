"""matmul and the analog schemes, through real workers."""

from itertools import combinations

import numpy as np
import pytest
from liars import Spy, serving
from oracles import exact_product, relative_error

import sdgmm
from sdgmm.master.codes import decoding
from sdgmm.master.schemes import SCHEMES
from sdgmm.master.schemes.base import Size

generator = np.random.default_rng(0)


def complex_normal(*shape):
    return generator.normal(size=shape) + 1j * generator.normal(size=shape)


@pytest.mark.parametrize(
    "keywords",
    [
        {},
        {"scheme": "matdot"},
        {"scheme": "dft"},
        {"scheme": "gasp", "partitions": 2},
        {"collusion": 2, "stragglers": 1},
    ],
)
def test_matmul_of_every_kind_of_number(cluster, keywords):
    a, b = generator.integers(-(2**40), 2**40, (5, 23)), generator.integers(0, 2**64, (23, 3), np.uint64)
    assert sdgmm.matmul(a, b, cluster=cluster, **keywords).tolist() == exact_product(a, b).tolist()
    for x, y in ((a, generator.normal(size=(23, 3))), (complex_normal(5, 23), complex_normal(23, 1))):
        scale = np.outer(np.linalg.norm(x, axis=1), np.linalg.norm(y, axis=0))
        assert (np.abs(sdgmm.matmul(x, y, cluster=cluster, **keywords) - x @ y) <= 1e-13 * scale).all()


def test_matmul_by_zeros(cluster):
    assert sdgmm.matmul([[2**62, 5]], [[0], [0]], cluster=cluster).tolist() == [[0]]


def test_matmul_refusals(cluster):
    with pytest.raises(sdgmm.InputError, match="2 columns but b has 3 rows"):
        sdgmm.matmul(np.ones((1, 2)), np.ones((3, 1)), cluster=cluster)
    with pytest.raises(sdgmm.InputError, match="row 1, column 0"):
        sdgmm.matmul(np.ones((1, 2)), [[1], [np.nan]], cluster=cluster)
    with pytest.raises(sdgmm.PlanError, match="only Gram matrices"):
        sdgmm.matmul([[1]], [[1]], scheme="sdgmm2", cluster=cluster)


ANALOG = [{"scheme": "adgmm", "collusion": 0}, {"scheme": "analog", "leakage": 1e-3}]


@pytest.mark.parametrize("keywords", ANALOG)
@pytest.mark.parametrize("dtype", [np.float32, np.float64, np.complex128, np.int64])
def test_analog_results_are_within_their_bound(cluster, keywords, dtype):
    a = complex_normal(5, 1001) * [[1e9], [10], [1e3], [1e5], [1e7]]
    a = a if dtype is np.complex128 else a.real.astype(dtype)
    result, report = sdgmm.gram(a, cluster=cluster, partitions=3, return_report=True, **keywords)
    assert result.dtype == (np.float64 if dtype is np.int64 else dtype)
    assert relative_error(result, a) <= report.error_bound < 1e-6
    assert np.array_equal(result, result.conj().T)
    assert not report.rejected


@pytest.mark.parametrize("keywords", ANALOG)
def test_analog_keeps_zero_rows_and_never_ignores_rtol(cluster, keywords):
    a = generator.normal(size=(2, 5000)) * [[0], [1]]
    assert sdgmm.gram(a, cluster=cluster, **keywords)[0].tolist() == [0, 0]
    with pytest.raises(sdgmm.PlanError, match="can promise"):
        sdgmm.gram(a, cluster=cluster, rtol=1e-14, **keywords)


@pytest.mark.parametrize("p", [1, 2, 3, 5])
def test_adgmm_decodes_from_any_2p_minus_1(p):
    scheme, blocks = SCHEMES["adgmm"], complex_normal(p, 2, 6)
    code = scheme.build(scheme.field, Size(p, 0, 2 * p + 1))
    shares = np.einsum("ai,atw->itw", code.generators[0], blocks)
    products = shares @ shares.conj().mT
    for slots in combinations(range(2 * p + 1), 2 * p - 1):
        assert np.allclose(
            np.tensordot(decoding.weights(code, slots)[0], products[list(slots)], 1), (blocks @ blocks.conj().mT).sum(0)
        )
    assert p == 1 or decoding.weights(code, tuple(range(2 * p - 2))) is None


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"scheme": "adgmm"}, "no privacy"),
        ({"collusion": 0}, "no privacy"),
        ({"scheme": "lagrange", "collusion": 0}, "no privacy"),
        ({"scheme": "analog"}, "leakage"),
        ({"leakage": 0.1}, "leakage"),
        ({"scheme": "analog", "leakage": 0.1, "collusion": 2}, "collusion=1"),
    ],
)
def test_privacy_is_never_given_up_by_accident(cluster, keywords, message):
    with pytest.raises(sdgmm.PlanError, match=message):
        sdgmm.gram([[1.0]], cluster=cluster, **keywords)


def test_analog_shares_have_the_stated_ratio_of_signal_to_noise(cluster):
    spy, p, leakage = Spy(), 2, 0.05
    with serving(spy) as address:  # the first worker's point is 1, where a constant input adds up to the most signal
        workers = sdgmm.Cluster([address, *cluster.addresses[:5]])
        sdgmm.gram(np.full((1, 400_000), 7.0), cluster=workers, scheme="analog", leakage=leakage, partitions=p)
    share = np.frombuffer(spy.shares[0][1], complex)
    assert np.log1p(abs(share.mean()) ** 2 / share.var()) == pytest.approx(p * leakage, rel=0.08)
    assert share.real.var() == pytest.approx(share.imag.var(), rel=0.03)
