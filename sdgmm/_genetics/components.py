"""The leading eigenvectors of a symmetric matrix that may be larger than memory.

This is a block Krylov method with restarts. It reads the matrix once for a whole block of vectors, where ARPACK would
read it once for each, and it finds repeated eigenvalues, which families of one size give.
"""

import numpy as np

from sdgmm._running.deadline import check_time
from sdgmm._running.jobs import on_progress
from sdgmm.common.arrays import Array
from sdgmm.common.errors import Error

# The largest residual that is accepted, relative to the largest eigenvalue. The entries are no more precise than this.
_TOLERANCE = 1e-8
_EXTRA_VECTORS = 10
_BLOCKS = 12
_MOST_READS = 600
_BAND_ENTRIES = 1 << 20


def _times(lower: Array, vectors: Array) -> Array:
    """Return a symmetric matrix times the vectors. Only the matrix's lower triangle is read."""
    images = np.zeros_like(vectors)
    step = max(1, _BAND_ENTRIES // len(lower))
    for top in range(0, len(lower), step):
        check_time()
        rows = slice(top, bottom := min(top + step, len(lower)))
        band = lower[rows, :bottom].astype(np.float64)
        band[:, top:] = np.tril(band[:, top:]) + np.tril(band[:, top:], -1).T
        images[rows] += band @ vectors[:bottom]
        images[:top] += band[:, :top].T @ vectors[rows]
    return images


def leading(lower: Array, count: int) -> tuple[Array, Array]:
    """Return the `count` largest eigenvalues in decreasing order, and their unit eigenvectors as columns.

    Each vector's largest entry is positive.
    """
    size = len(lower)
    width = min(size, count + _EXTRA_VECTORS)
    basis, images = np.empty((size, 0)), np.empty((size, 0))
    block = np.eye(size) if size <= _BLOCKS * width else np.random.default_rng(0).normal(size=(size, width))
    for reads in range(_MOST_READS):
        on_progress.get()("finding components", reads, 0)
        for _ in range(3):  # more than once, since a block that has converged is mostly rounding error
            block = np.linalg.qr(block - basis @ (basis.T @ block))[0]
        basis, images = np.hstack([basis, block]), np.hstack([images, _times(lower, block)])
        values, mix = (each[..., ::-1] for each in np.linalg.eigh(basis.T @ images))
        vectors = basis @ mix[:, :width]
        block = images @ mix[:, :width] - vectors * values[:width]
        if np.linalg.norm(block[:, :count], axis=0).max() <= _TOLERANCE * np.abs(values).max():
            vectors = vectors[:, :count]
            return values[:count], vectors * np.sign(vectors[np.abs(vectors).argmax(axis=0), np.arange(count)])
        if basis.shape[1] >= _BLOCKS * width:
            basis, images = basis @ mix[:, : 4 * width], images @ mix[:, : 4 * width]
    raise Error(f"the principal components did not converge in {_MOST_READS} reads of the matrix; ask for fewer")
