from itertools import combinations

import galois
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from oracles import elements, exact_product

from sdgmm.common.algebra import packing, triangle
from sdgmm.common.algebra.prime_field import PrimeField
from sdgmm.common.algebra.primes import is_prime
from sdgmm.common.errors import ProtocolError
from sdgmm.master.codes import linear
from sdgmm.master.codes.square_roots import square_root

PRIMES = [
    2,
    3,
    17,
    127,
    251,
    257,
    65521,
    2097143,
    2097169,
    2**31 - 1,
    2**32 - 5,
    2**61 - 1,
    2**62 - 57,
    2**64 - 59,
    2**127 - 1,
]


@pytest.mark.parametrize("q", PRIMES)
def test_prime_field_agrees_with_python_integers(q):
    field = PrimeField(q)
    a, b = elements(field, (3, 1100), 0), elements(field, (3, 1100), 1)
    x, y = a.astype(object), b.astype(object)
    assert np.array_equal(field.add(a, b), (x + y) % q)
    assert np.array_equal(field.subtract(a, b), (x - y) % q)
    assert np.array_equal(field.multiply(a, b), x * y % q)
    assert np.array_equal(field.matmul(a, b.T), exact_product(a, b.T, q))
    assert np.array_equal(field.unpack(field.pack(a), a.size), a.reshape(-1))


@pytest.mark.parametrize("q", PRIMES)
def test_long_sums_of_extreme_residues_do_not_overflow(q):
    field = PrimeField(q)
    a = np.repeat(
        field.array([[q - 1], [q // 2], [(q // 2 + 1) % q], [(2**21 - 1) % q], [(2**42 - 2**21) % q]]), 5000, 1
    )
    assert np.array_equal(field.matmul(a, a.T), exact_product(a[:, :1]) * 5000 % q)


@pytest.mark.parametrize("q", PRIMES)
def test_every_integer_dtype_is_reduced(q):
    for dtype in (np.int8, np.uint8, np.int32, np.uint32, np.int64, np.uint64):
        values = np.array([np.iinfo(dtype).min, 0, 1, np.iinfo(dtype).max], dtype)
        assert PrimeField(q).reduce(values).tolist() == [int(value) % q for value in values]


def test_primality_agrees_with_galois():
    strong_pseudoprimes = [2047, 3215031751, 3825123056546413051, 318665857834031151167461]
    for n in [*range(3000), *range(2**64 - 100, 2**64)]:
        assert is_prime(n) == galois.is_prime(n)
    assert not any(map(is_prime, strong_pseudoprimes))


@pytest.mark.parametrize("q", [3, 17, 97, 193, 251])
def test_exactly_the_nonzero_squares_have_roots(q):
    roots = {a: square_root(PrimeField(q), a) for a in range(q)}
    assert {a for a, root in roots.items() if root} == {x * x % q for x in range(1, q)}
    assert all(root**2 % q == a for a, root in roots.items() if root)


@given(st.integers(1, 130), st.data())
def test_packing_is_least_significant_bit_first(bits, data):
    values = data.draw(st.lists(st.integers(0, 2**bits - 1), min_size=1, max_size=20))
    packed = bytes(packing.pack(np.array(values, object), bits))
    assert packed == sum(v << bits * k for k, v in enumerate(values)).to_bytes(-(-bits * len(values) // 8), "little")
    assert packing.unpack(packed, bits, len(values)).tolist() == values


def test_a_residue_out_of_range_is_refused():
    with pytest.raises(ProtocolError):
        PrimeField(251).unpack(bytes([0, 251]), 2)


@pytest.mark.parametrize("rows", [1, 2, 63, 64, 130])
def test_the_triangle_is_numpys_upper_one(rows):
    a = np.random.default_rng(0).integers(1, 100, (rows, rows))
    a = a + a.T
    assert np.array_equal(triangle.pack_band(a), a[np.triu_indices(rows)])
    assert np.array_equal(triangle.unpack(a[np.triu_indices(rows)], rows), a)


def test_independence_of_column_sets_agrees_with_determinants():
    generator, verdicts = np.random.default_rng(0), set()
    for _ in range(200):
        matrix = generator.integers(0, 23, (3, 6))
        expected = all(round(np.linalg.det(matrix[:, columns])) % 23 for columns in combinations(range(6), 3))
        assert linear.column_sets_independent(PrimeField(23), matrix.astype(np.uint8)) == expected
        verdicts.add(expected)
    assert verdicts == {True, False}
