"""Data rows that are orthonormal, and noise rows orthogonal to everything: the first p + 2X answers decode.

Over n = p + 2X points with λᵢ = c / ∏ⱼ≠ᵢ (αᵢ − αⱼ), the form ⟨u, v⟩ = Σ λᵢ u(αᵢ) v(αᵢ) vanishes whenever
deg uv < n − 1. So the noise rows 1, x, …, x^(X−1) are orthogonal to all polynomials of degree below p + X. With an
orthonormal basis of x^X, …, x^(X+p−1) as data rows, Σ λᵢ SᵢSᵢᵀ is the Gram matrix. docs/schemes.md has the argument.
"""

import random

import numpy as np

from sdgmm.common.algebra.fields import FiniteField
from sdgmm.common.arrays import Array
from sdgmm.master.codes import linear
from sdgmm.master.codes.code import Code, UnsuitableField
from sdgmm.master.codes.square_roots import non_square, square_root
from sdgmm.master.schemes.base import ExactScheme, Size, first_points


class Orthogonal(ExactScheme):
    name = "orthogonal"

    def threshold(self, partitions: int, collusion: int) -> int:
        return 2 * (partitions + collusion) - 1

    def fewest_workers(self, partitions: int, collusion: int) -> int:
        return partitions + 2 * collusion

    def check_field(self, field: FiniteField, size: Size) -> None:
        super().check_field(field, size)
        if field.characteristic == 2:
            raise UnsuitableField("needs a field of odd order; use lagrange")
        if size.partitions % 4 == 2 and field.order % 4 == 3:
            raise UnsuitableField("needs a field whose order is 1 modulo 4; use one partition more or fewer")

    def build_finite(self, field: FiniteField, size: Size) -> Code:
        p = size.partitions
        x = size.collusion
        n = self.fewest_workers(size.partitions, size.collusion)
        points = first_points(field, size.workers)
        noise, span = np.split(linear.powers(field, points, tuple(range(x + p))), [x])
        weights = linear.barycentric_weights(field, points[:n])
        # The form is zero above its antidiagonal and c on it, so its determinant is (−1)^⌊p/2⌋·cᵖ. An orthonormal
        # basis exists exactly when that is a square.
        if p % 4 == 3 and field.order % 4 == 3:
            weights = field.multiply(weights, non_square(field))
        return Code(field, p, (np.vstack([_orthonormalise(field, span, weights), noise]),))


def _orthonormalise(field: FiniteField, span: Array, weights: Array) -> Array:
    """Return an orthonormal basis of the rows of `span`, by Gram–Schmidt under the form with these weights.

    Half of all vectors have a square for a norm, so each step tries a few from a public seed.
    """
    generator = random.Random(0)
    n = len(weights)
    basis = []
    for size in range(len(span), 0, -1):
        while True:
            mix = field.array([[1] + [generator.randrange(field.order) for _ in range(size - 1)]])
            span = np.roll(span, 1, axis=0)
            vector = field.matmul(mix, span)
            dual = field.multiply(vector[:, :n], weights).T
            if root := square_root(field, int(field.matmul(vector[:, :n], dual)[0, 0])):
                break
        scale = field.array([field.inverse(root)])
        vector = field.multiply(vector, scale)
        dual = field.multiply(dual, scale)
        rest = span[1:]
        basis.append(vector[0])
        if len(rest):
            span = field.subtract(rest, field.multiply(field.matmul(rest[:, :n], dual), vector))
    return np.stack(basis)
