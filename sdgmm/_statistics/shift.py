"""Take away the means without losing a digit.

Each variable is shifted by the number of its own type that is nearest to its mean. No observation is nearer, so the
shifted sum of squares is at most twice the centred one, and correcting for the rest cannot cancel. A constant variable
becomes exactly zero.
"""

import numpy as np

from sdgmm._statistics.groups import Group, scaled
from sdgmm.common.arrays import Array
from sdgmm.master.matrix import Matrix


class Shift:
    """A function that gives a group's entries as their distance from its approximate means, in units of 2^exponent."""

    def __init__(self, group: Group, present: Matrix | None = None) -> None:
        """Find the means. If `present` is given, only the entries where it is true count."""
        matrix = group.matrix
        self._exponents = group.exponents
        # Doubles cannot hold 64-bit integers, so those are subtracted as integers.
        self._wide = matrix.dtype.kind in "iuO" and matrix.dtype.itemsize == 8
        first = matrix.read(0, 1)
        self._centre = first if self._wide else scaled(first, -self._exponents)
        total, count = np.zeros((matrix.rows, 1)), np.zeros((matrix.rows, 1))
        for start, block in matrix.blocks():
            if present:
                counted = present.read(start, start + block.shape[1])
                total = total + self(block).sum(axis=1, keepdims=True, where=counted)
                count += counted.sum(axis=1, keepdims=True)
            else:
                total = total + self(block).sum(axis=1, keepdims=True)
                count += block.shape[1]
        offset = total / np.maximum(count, 1)
        if self._wide:
            steps = np.frompyfunc(round, 1, 1)(scaled(offset, self._exponents))
            limits = (
                (None, None) if matrix.dtype == object else (np.iinfo(matrix.dtype).min, np.iinfo(matrix.dtype).max)
            )
            self._centre = np.clip(first.astype(object) + steps, *limits).astype(matrix.dtype)
        else:
            self._centre = self._centre + offset

    def __call__(self, block: Array) -> Array:
        if not self._wide:
            return np.asarray(scaled(block, -self._exponents) - self._centre)
        distance = np.maximum(block, self._centre) - np.minimum(block, self._centre)
        magnitude = (distance if block.dtype == object else distance.view(np.uint64)).astype(np.float64)
        return scaled(np.where(block < self._centre, -magnitude, magnitude), -self._exponents)

    def centre(self) -> Array:
        return (self._centre.astype(np.float64) if self._wide else scaled(self._centre, self._exponents))[:, 0]


def centred(group: Group) -> tuple[Array, Array]:
    """Return all of a small group less its means, in units of 2^exponent, and those means."""
    shift = Shift(group)
    block = shift(group.matrix.read(0, group.matrix.columns))
    rest = block.mean(axis=1, keepdims=True)
    return block - rest, shift.centre() + scaled(rest, group.exponents)[:, 0]
