"""Check each answer on its own, against a secret projection of the share that it came from.

With a uniform k × t matrix U, the master sums (U·S)(U·S)ᵀ while it sends S, and compares that with U·C·Uᵀ when the
answer C arrives. If C is wrong by E, it passes only if U·E·Uᵀ = 0, which has probability at most 2/qᵏ (in
characteristic 2, 2/qᵏ⁻¹). The worker never learns U. One that is caught is not asked again, so each machine has one
try in a whole job, however many passes that has, and k allows for all of them.
"""

from math import ceil, log2

import numpy as np

from sdgmm.common import native
from sdgmm.common.algebra import triangle
from sdgmm.common.algebra.fields import Field, FiniteField
from sdgmm.common.algebra.noise import Noise
from sdgmm.common.arrays import Array
from sdgmm.common.layout import BAND, Layout
from sdgmm.master.plans.blueprint import Blueprint

if native.BYTES:
    from sdgmm.common.algebra import _bytes

SECURITY_BITS = 40
# An analog answer may differ from the truth by rounding: this times (columns + rows) times the trace. Honest rounding
# is below 2⁻⁵² of that, and Gaussian projections seldom magnify it tenfold.
ANALOG_TOLERANCE = 2.0**-47
_NATIVE_PROJECTIONS = 8


def projection_size(field: Field, machines: int = 1) -> int:
    """Return the number of check rows, k, that lets any machine's wrong answer pass with probability below 2⁻⁴⁰."""
    if not isinstance(field, FiniteField):
        return 4
    size = ceil((SECURITY_BITS + 1 + log2(machines)) / log2(field.order))
    return size + 1 if field.characteristic == 2 else size


class Check:
    """The check of all workers' answers in one field, for one encoding."""

    def __init__(self, field: Field, layout: Layout, workers: int, noise: Noise, machines: int = 1) -> None:
        k = projection_size(field, machines)
        self._field = field
        self._layout = layout
        # There is one secret matrix U for each side of the product.
        self.secrets = [noise.draw(field, k, rows) for rows in layout.sides]
        self._expected = np.zeros((workers, k, k), field.dtype)
        self._traces = np.zeros(workers)

    def record(self, shares: list[Array]) -> None:
        """Take in one slab: for each side, all workers' blocks."""
        field = self._field
        self.record_projected([field.matmul(secret, side) for secret, side in zip(self.secrets, shares, strict=True)])
        if not isinstance(field, FiniteField):
            self._traces += np.linalg.norm(shares[0], axis=(1, 2)) ** 2

    def record_projected(self, projected: list[Array]) -> None:
        """Take in one slab that is already projected: for each side, the secret times all workers' blocks."""
        field = self._field
        self._expected = field.add(self._expected, field.matmul(projected[0], field.adjoint(projected[-1])))

    def passes(self, slot: int, answer: Array) -> bool:
        field = self._field
        layout = self._layout
        with np.errstate(all="ignore"):  # a hostile analog answer may overflow, and then fails the comparison
            if not layout.triangular:
                product = field.matmul(self.secrets[0], answer.reshape(layout.sides))
                found = field.matmul(product, field.adjoint(self.secrets[1]))
            elif isinstance(field, FiniteField) and field.is_native and len(self.secrets[0]) <= _NATIVE_PROJECTIONS:
                found = self._project_bytes(answer, field.order)
            else:
                found = self._project_triangle(answer)
            if isinstance(field, FiniteField):
                return np.array_equal(found, self._expected[slot])
            tolerance = ANALOG_TOLERANCE * (layout.columns + layout.rows) * self._traces[slot]
            return bool((np.abs(found - self._expected[slot]) <= tolerance).all())

    def _project_bytes(self, packed: Array, q: int) -> Array:
        """Return U·C·Uᵀ from C = T + Tᵀ + D, where T lies above the diagonal D. Sums stay below 2²⁴·t."""
        secret = self.secrets[0]
        rows = self._layout.rows
        _bytes.project(packed, secret, above := np.empty_like(secret), q)
        wide = secret.astype(np.float64)
        half = above @ wide.T
        return np.asarray((half + half.T + (wide * packed[triangle.diagonal(rows)]) @ wide.T) % q)

    def _project_triangle(self, packed: Array) -> Array:
        """Return U·C·Uᵀ from C = T + Tᵀ − D, where T is the upper triangle and D its diagonal."""
        field = self._field
        rows = self._layout.rows
        secret = self.secrets[0]
        product = np.zeros_like(secret)
        diagonal = np.empty(rows, field.dtype)
        for start in range(0, rows, BAND):
            stop = min(start + BAND, rows)
            band = triangle.unpack_band(packed, rows, start, stop)
            diagonal[start:stop] = band.diagonal()
            product[:, start:] = field.add(product[:, start:], field.matmul(secret[:, start:stop], band))
        strict = field.subtract(product, field.multiply(secret, diagonal))
        return field.matmul(np.hstack([product, secret]), field.adjoint(np.hstack([secret, strict])))


def checks_for(blueprint: Blueprint, machines: int) -> list[Check]:
    """Return a check for each field. Its secrets never come from the caller's source, nor from a worker's key."""
    noise = Noise()
    workers = blueprint.size.workers
    return [Check(field, blueprint.layout, workers, noise, machines) for field in blueprint.fields]
