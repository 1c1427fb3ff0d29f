"""Lagrange coding (Yu et al., arXiv:1806.00939): the blocks are values of one polynomial of degree below p + X.

It is the blocks' interpolant plus noise times the polynomial that vanishes at their points, which no worker has. Its
square has degree 2(p + X − 1), so any 2p + 2X − 1 answers decode.
"""

import numpy as np

from sdgmm.common.algebra.fields import FiniteField
from sdgmm.master.codes import linear
from sdgmm.master.codes.code import Code
from sdgmm.master.schemes.base import ExactScheme, Size


class Lagrange(ExactScheme):
    name = "lagrange"

    def threshold(self, partitions: int, collusion: int) -> int:
        return 2 * (partitions + collusion) - 1

    def field_size(self, size: Size) -> int:
        return size.workers + size.partitions

    def build_finite(self, field: FiniteField, size: Size) -> Code:
        nodes, points = np.split(field.array(range(self.field_size(size))), [size.partitions])
        differences = field.subtract(points[None, :], nodes[:, None])
        vanishing = linear.products(field, differences)
        data = field.multiply(linear.barycentric_weights(field, nodes)[:, None], field.power(differences, -1))
        noise = linear.powers(field, points, tuple(range(size.collusion)))
        return Code(field, size.partitions, (field.multiply(np.vstack([data, noise]), vanishing),))
