"""The tables and claims of Makkonen and Hollanti, "Secure Distributed Gram Matrix Multiplication"."""

from itertools import combinations

import pytest

import sdgmm
from sdgmm.master.schemes import SCHEMES

TABLE = [
    (0, 1),
    (0, 1, 3),
    (0, 1, 3, 4),
    (0, 1, 3, 7, 8),
    (0, 1, 3, 4, 9, 10),
    (0, 1, 3, 4, 9, 10, 12),
    (0, 1, 3, 4, 9, 10, 12, 13),
    (0, 1, 5, 6, 8, 13, 14, 17, 19),
    (0, 1, 4, 6, 10, 15, 17, 18, 22, 23),
]


def distinct_sums(exponents):
    return len({a + b for a in exponents for b in exponents})


def valid(exponents, p):
    table = [a + b for a in exponents for b in exponents]
    return all(table.count(2 * a) == 1 for a in exponents[:p])


def test_scheme_two_has_the_papers_exponents():
    assert [sdgmm.exponents("sdgmm2", p) for p in range(1, 10)] == TABLE


def test_no_shorter_table_exists_by_brute_force():
    for p in range(1, 8):
        largest = sdgmm.exponents("sdgmm2", p)[-1]
        assert not any(valid((0, *rest), p) for rest in combinations(range(1, largest), p))


def test_the_search_reaches_sixteen_and_refuses_more():
    # The shortest progression-free sets of 11 to 17 integers: OEIS A065825, less one.
    assert [sdgmm.exponents("sdgmm2", p)[-1] for p in range(10, 17)] == [25, 29, 31, 35, 39, 40, 50]
    with pytest.raises(sdgmm.PlanError, match="stops at 16"):
        sdgmm.exponents("sdgmm2", 17)


def test_the_example_with_four_partitions_has_fourteen_terms():
    assert distinct_sums(sdgmm.exponents("sdgmm2", 4)) == 14
    assert sdgmm.plan((5, 100), 17, scheme="sdgmm2", partitions=4).threshold == 14


@pytest.mark.parametrize("n", range(1, 7))
def test_scheme_one_needs_three_to_the_n(n):
    assert distinct_sums(sdgmm.exponents("sdgmm1", 2**n - 1)) == SCHEMES["sdgmm1"].threshold(2**n - 1, 1) == 3**n


@pytest.mark.parametrize(("k", "n"), [(3, 2), (3, 3), (4, 2), (5, 2)])
def test_scheme_one_generalises_to_a_larger_base(k, n):
    exponents = sdgmm.exponents(f"sdgmm1:{k}", k**n - 1)
    assert valid(exponents, k**n - 1)
    assert distinct_sums(exponents) == distinct_sums(TABLE[k - 2]) ** n


@pytest.mark.parametrize(("p", "x"), [(1, 1), (4, 1), (3, 2)])
def test_the_trivial_scheme_is_quadratic(p, x):
    exponents = sdgmm.exponents("trivial", p, x)
    assert exponents[-1] == 2 ** (p + x - 1) - 1
    assert distinct_sums(exponents) == (p + x) * (p + x + 1) // 2


@pytest.mark.parametrize("scheme", ["sdgmm1", "sdgmm2"])
@pytest.mark.parametrize("x", [2, 3])
def test_collusion_appends_consecutive_noise_as_low_as_is_valid(scheme, x):
    for p in range(1, 9):
        *data, _ = sdgmm.exponents(scheme, p)
        tables = ((*data, *range(offset, offset + x)) for offset in range(data[-1] + 1, 200))
        assert sdgmm.exponents(scheme, p, x) == next(table for table in tables if valid(table, p))


def test_the_matdot_and_gasp_examples():
    assert SCHEMES["matdot"].tables(4, 1) == ((0, 1, 2, 3, 4), (3, 2, 1, 0, 4))
    assert SCHEMES["matdot"].threshold(4, 1) == 9
    assert SCHEMES["gasp"].tables(4, 1) == ((0, 1, 2, 3, 16), (0, 4, 8, 12, 16))
    assert SCHEMES["gasp"].threshold(4, 1) == 24


@pytest.mark.parametrize("p", range(1, 10))
def test_scheme_two_uploads_less_than_matdot_up_to_seven_partitions(p):
    def upload(scheme, partitions):
        workers = SCHEMES[scheme].threshold(partitions, 1)
        return sdgmm.plan((4, 5040), workers, scheme=scheme, partitions=partitions, modulus=65521).upload_bytes

    assert (upload("sdgmm2", p) < upload("matdot", 2 * p)) == (p <= 7)
    assert upload("sdgmm2", p) != upload("matdot", 2 * p)
