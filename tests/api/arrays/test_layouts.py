"""Byte orders, alignments and strides change no result, through the functions and at each entry to the C code."""

import sys

import numpy as np
import pandas as pd
import pytest
from layouts import LAYOUTS
from scipy import io

import sdgmm
from sdgmm.common import native
from sdgmm.worker.kernels.choice import available_kernels

Q = 251
RNG = np.random.default_rng(0)
A = RNG.integers(0, 100, (5, 70))
BYTES = RNG.integers(0, Q, (8, 72)).astype(np.uint8)
SQUARE = BYTES[:, :8].copy()
WIDE = BYTES.astype(np.int64)
needs_c = pytest.mark.skipif(not native.BYTES or len(available_kernels()) < 2, reason="the C extensions are not built")


@pytest.mark.parametrize("dtype", ["f8", "f4", "f2", "c16", "i8", "u8", "i4", "u2"])
def test_gram_takes_every_layout(dtype):
    for name, layout in LAYOUTS.items():
        np.testing.assert_allclose(
            sdgmm.gram(layout(A.astype(dtype))), A @ A.T, 1e-5 if dtype in "f4f2" else 1e-13, 0, name
        )


@pytest.mark.parametrize("name", ["little-endian", "big-endian", "odd row stride"])
@pytest.mark.parametrize("dtype", ["f8", "i8"])
def test_every_function_takes_odd_layouts(name, dtype):
    a = LAYOUTS[name](A.astype(dtype))
    np.testing.assert_allclose(sdgmm.matmul(a, a.T), A @ A.T)
    np.testing.assert_allclose(sdgmm.gram(pd.DataFrame(a.T)), A @ A.T)
    np.testing.assert_allclose(sdgmm.gram(a, out=LAYOUTS[name](np.zeros((5, 5), dtype))), A @ A.T)
    np.testing.assert_allclose(sdgmm.cov(a), np.cov(A))
    np.testing.assert_allclose(sdgmm.cov(a, missing="pairwise"), np.cov(A))
    np.testing.assert_allclose(sdgmm.lstsq(a[1:].T, a[0]).coef, np.linalg.lstsq(A[1:].T, A[0])[0])
    if dtype == "i8":
        assert np.array_equal(sdgmm.gram(a, modulus=Q), A @ A.T % Q)


def test_a_row_that_is_broadcast():
    assert np.array_equal(sdgmm.gram(np.broadcast_to(A[0], (3, 70))), np.full((3, 3), A[0] @ A[0]))


def test_a_matrix_from_matlab(tmp_path):
    io.savemat(tmp_path / "a.mat", {"a": A.T / 4})
    np.testing.assert_allclose(sdgmm.gram(io.loadmat(tmp_path / "a.mat")["a"].T), A @ A.T / 16)


def entries():
    """Each entry as a call on its arrays, their values, which of them it writes, and what that should become."""
    from sdgmm.common.algebra import _bytes
    from sdgmm.worker.kernels import _rank_k

    zeros, exponents = np.zeros_like(BYTES), np.ones((8, 1), np.int32)
    upper = np.triu(WIDE[:, :8])
    tables = RNG.normal(size=(8, 4)).astype(np.float32)
    codes = (BYTES[:, :, None] >> np.arange(0, 8, 2) & 3).reshape(8, -1)

    def residues(block, exponents, out):
        _bytes.residues(block, exponents, 20, bytes([Q]), [out])

    def encode(block, exponents, noise, shares):
        generator, nothing = np.ones(2, np.uint8), np.zeros(0, np.uint8)
        _bytes.encode((block, exponents, 20), bytes([Q]), (1, 1, 1, 0, 72), generator, noise, nothing, shares, nothing)

    yield lambda *arrays: _bytes.combine(*arrays, Q), [SQUARE, BYTES, zeros], WIDE[:, :8] @ WIDE % Q
    for dtype, factor in (("f8", 2), ("f4", 2), ("i8", 1)):
        yield residues, [-WIDE.astype(dtype), exponents, zeros], -factor * WIDE % Q
        yield encode, [WIDE.astype(dtype), exponents, BYTES, zeros], (factor + 1) * WIDE % Q
    packed = SQUARE[np.triu_indices(8)].reshape(4, 9)
    yield (
        lambda *arrays: _bytes.project(*arrays, Q),
        [packed, SQUARE, 0 * SQUARE],
        WIDE[:, :8] @ np.triu(upper, 1).T % Q,
    )
    yield _bytes.look_up, [BYTES, tables, np.zeros((288, 8), np.float32)], np.take_along_axis(tables, codes, 1).T
    yield lambda given, out: _bytes.accept(given, Q, out), [BYTES, zeros], BYTES
    yield (
        lambda a, b, out: _rank_k.mix(out, 2, a, -1, b, Q),
        [BYTES, BYTES[::-1].copy(), zeros],
        (2 * WIDE - WIDE[::-1]) % Q,
    )
    yield lambda a, out: _rank_k.transpose(out, a), [SQUARE, 0 * SQUARE], SQUARE.T
    for kernel in _rank_k.kernels():
        yield (
            lambda *arrays, k=kernel: _rank_k.update(k, *arrays, Q, 0, 8),
            [BYTES, BYTES, 0 * SQUARE],
            WIDE @ WIDE.T % Q,
        )


@needs_c
@pytest.mark.parametrize("name", LAYOUTS)
def test_each_entry_to_c_gives_the_right_value_or_refuses(name):
    for number, (call, arrays, expected) in enumerate(entries()):
        for odd in range(len(arrays)):
            given = [array.copy() for array in arrays]
            given[odd] = LAYOUTS[name](given[odd])
            try:
                call(*given)
            except (ValueError, TypeError, BufferError):
                assert name != f"{sys.byteorder}-endian", (number, odd)
                assert not given[-1].any(), (number, odd)
            else:
                assert np.array_equal(given[-1], expected), (number, odd)
