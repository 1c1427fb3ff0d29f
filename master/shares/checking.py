"""Check each answer on its own, against a secret projection of the share that it came from.

With a uniform k × t matrix U, the master sums (U·S)(U·S)ᵀ while it sends S, and compares that with U·C·Uᵀ when the
answer C arrives. If C is wrong by E, it passes only if U·E·Uᵀ = 0, which has probability at most 2/qᵏ (in
characteristic 2, 2/qᵏ⁻¹). The worker never learns U.
"""

from math import ceil, log2

import numpy as np

from sdgmm.common import native
from sdgmm.common.algebra import triangle
from sdgmm.common.algebra.fields import Field, FiniteField
from sdgmm.common.arrays import Array
from sdgmm.common.layout import BAND, Layout
from sdgmm.master.plans.planning import Blueprint
from sdgmm.master.shares.noise import Noise

if native.BYTES:
    from sdgmm.common.algebra import _bytes

SECURITY_BITS = 40
# An analog answer may differ from the truth by rounding: this times (columns + rows) times the trace. Honest rounding
# is below 2⁻⁵² of that, and Gaussian projections seldom magnify it tenfold.
ANALOG_TOLERANCE = 2.0**-47


def projection_size(field: Field) -> int:
    """k."""
    if not isinstance(field, FiniteField):
        return 4
    size = ceil((SECURITY_BITS + 1) / log2(field.order))
    return size + 1 if field.characteristic == 2 else size


class Check:
    """For one field and all workers of one attempt."""

    def __init__(self, field: Field, layout: Layout, workers: int, noise: Noise) -> None:
        k = projection_size(field)
        self._field = field
        self._layout = layout
        self._secrets = [noise.draw(field, k, rows) for rows in layout.sides]
        self._expected = np.zeros((workers, k, k), field.dtype)
        self._traces = np.zeros(workers)

    def record(self, shares: list[Array]) -> None:
        """Take in one slab: for each side, all workers' blocks."""
        field = self._field
        projected = [field.matmul(secret, side) for secret, side in zip(self._secrets, shares, strict=True)]
        self._expected = field.add(self._expected, field.matmul(projected[0], field.adjoint(projected[-1])))
        if not isinstance(field, FiniteField):
            self._traces += np.linalg.norm(shares[0], axis=(1, 2)) ** 2

    def passes(self, slot: int, answer: Array) -> bool:
        field, layout = self._field, self._layout
        with np.errstate(all="ignore"):  # a hostile analog answer may overflow, and then fails the comparison
            if not layout.triangular:
                product = field.matmul(self._secrets[0], answer.reshape(layout.sides))
                found = field.matmul(product, field.adjoint(self._secrets[1]))
            elif isinstance(field, FiniteField) and field.is_native:  # so k = 6
                return bool(_bytes.project(answer, self._secrets[0], field.order) == self._expected[slot].tobytes())
            else:
                found = self._project_triangle(answer)
            if isinstance(field, FiniteField):
                return np.array_equal(found, self._expected[slot])
            tolerance = ANALOG_TOLERANCE * (layout.columns + layout.rows) * self._traces[slot]
            return bool((np.abs(found - self._expected[slot]) <= tolerance).all())

    def _project_triangle(self, packed: Array) -> Array:
        """U·C·Uᵀ from C = T + Tᵀ − D, where T is the upper triangle and D its diagonal."""
        field, rows, secret = self._field, self._layout.rows, self._secrets[0]
        product = np.zeros_like(secret)
        diagonal = np.empty(rows, field.dtype)
        for start in range(0, rows, BAND):
            stop = min(start + BAND, rows)
            band = triangle.unpack_band(packed, rows, start, stop)
            diagonal[start:stop] = band.diagonal()
            product[:, start:] = field.add(product[:, start:], field.matmul(secret[:, start:stop], band))
        strict = field.subtract(product, field.multiply(secret, diagonal))
        return field.matmul(np.hstack([product, secret]), field.adjoint(np.hstack([secret, strict])))


def checks_for(blueprint: Blueprint) -> list[Check]:
    """One for each field. Their secrets never come from a source that the caller supplied."""
    noise = Noise()
    return [Check(field, blueprint.layout, blueprint.size.workers, noise) for field in blueprint.layout.fields]
