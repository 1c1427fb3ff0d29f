"""Expected values from Python's integers and fractions, which share no code with the product."""

from fractions import Fraction

import numpy as np


def exact_product(a, b=None, modulus=None):
    """`a @ b`, or `a @ a.T`, as Python integers."""
    left = np.asarray(a).astype(object) * 1
    product = left @ (left.T if b is None else np.asarray(b).astype(object) * 1)
    return product % modulus if modulus else product


def fractions(a):
    return np.vectorize(lambda x: Fraction(x.item() if hasattr(x, "item") else x), otypes=[object])(a)


def assert_within(result, a, rtol):
    """The promise for floats, checked in exact arithmetic: |Ĝᵢⱼ − Gᵢⱼ| ≤ rtol·√(GᵢᵢGⱼⱼ)."""
    rows = fractions(a)
    exact = rows @ rows.T
    allowed = Fraction(rtol) ** 2 * np.outer(exact.diagonal(), exact.diagonal())
    assert ((fractions(result) - exact) ** 2 <= allowed).all()


def relative_error(result, a):
    """The same measure against NumPy in double precision, for matrices too large for fractions."""
    wide = a.astype(np.result_type(a, np.float64))
    expected = wide @ wide.conj().T
    norms = np.sqrt(expected.diagonal().real)
    return (np.abs(result - expected) / np.outer(norms, norms)).max()


def elements(field, shape, seed):
    """Random, with plenty of the extremes."""
    generator, q = np.random.default_rng(seed), field.order
    pool = [0, 1, q - 1, q // 2, (q // 2 + 1) % q] + [int.from_bytes(generator.bytes(20)) % q for _ in range(20)]
    return field.array(pool)[generator.integers(len(pool), size=shape)]
