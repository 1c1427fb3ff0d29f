"""Fields from galois, which is also the oracle. They share a file because each takes galois seconds to build."""

import galois
import numpy as np
import pytest
from oracles import elements

import sdgmm
from sdgmm.common.algebra.extension_field import finite_field


def field(order):
    if order == 2**89 - 1:  # galois would factor order - 1 to find a generator
        return galois.GF(order, primitive_element=3, verify=False)
    return galois.GF(order, compile="python-calculate")


def field_product(a, b):
    return (a[:, :, None] * b[None]).sum(axis=1)


@pytest.mark.parametrize("order", [4, 5, 2**8, 3**4, 3**5, 251**2, 2**31 - 1, 2**32, 2**89 - 1, 2**70])
def test_galois_arrays_give_arrays_of_their_field(cluster, order):
    a = field(order).Random((3, 14), seed=1)
    result = sdgmm.gram(a, cluster=cluster)
    assert type(result) is type(a)
    assert np.array_equal(result, field_product(a, a.T))


@pytest.mark.parametrize("scheme", ["orthogonal", "lagrange", "sdgmm1", "sdgmm2", "trivial", "dft", "matdot", "gasp"])
def test_every_exact_scheme_over_an_extension_field(cluster, scheme):
    a = field(3**4).Random((3, 9), seed=2)
    assert np.array_equal(sdgmm.gram(a, cluster=cluster, scheme=scheme, partitions=2), field_product(a, a.T))


def test_matmul_in_characteristic_two(cluster):
    a, b = field(2**8).Random((2, 9), seed=3), field(2**8).Random((9, 4), seed=4)
    assert np.array_equal(sdgmm.matmul(a, b, cluster=cluster), field_product(a, b))
    with pytest.raises(sdgmm.InputError, match="same field"):
        sdgmm.matmul(a, np.array(b), cluster=cluster)


def test_a_field_that_is_too_small_is_told_the_size_needed(cluster):
    with pytest.raises(sdgmm.PlanError, match="at least 4 elements"):
        sdgmm.gram(field(2).Ones((2, 2)), cluster=cluster)
    with pytest.raises(sdgmm.PlanError, match="at least 10 elements"):
        sdgmm.gram(field(7).Ones((2, 2)), cluster=cluster, scheme="sdgmm2", partitions=3)


@pytest.mark.parametrize("order", [2**2, 2**8, 3**4, 3**5, 251**2, 2**32, 2**70])
def test_extension_field_agrees_with_galois(order):
    reference = field(order)
    ours = finite_field(reference.characteristic, int(reference.irreducible_poly))
    a, b = elements(ours, (3, 7), 0), elements(ours, (3, 7), 1)
    x, y = reference(a.tolist()), reference(b.tolist())
    assert ours.add(a, b).tolist() == (x + y).tolist()
    assert ours.subtract(a, b).tolist() == (x - y).tolist()
    assert ours.multiply(a, b).tolist() == (x * y).tolist()
    assert ours.matmul(a, b.T).tolist() == (x[:, None] * y[None]).sum(axis=2).tolist()
    assert ours.inverse(order - 1) == int(reference(order - 1) ** -1)
