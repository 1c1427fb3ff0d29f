"""Real numbers as the integers that a sum round adds, and exact changes of basis on those."""

from typing import Any

import numpy as np

from sdgmm._statistics.fitting import elimination
from sdgmm.common.arrays import Array

# A number is its integer times 2 to minus this power.
FRACTION_BITS = 280
# The sum of a hundred sites' integers must stay below half of the prime 2⁵²¹ − 1.
LARGEST = 2.0**230

_integers: Any = np.frompyfunc(int, 1, 1)


def on_grid(values: Any) -> Array:
    """The values must be finite, and no larger than LARGEST."""
    return np.asarray(_integers(np.ldexp(np.asarray(values, float), FRACTION_BITS)), object)


def off_grid(integers: Array) -> Array:
    return elimination.to_floats(integers, -FRACTION_BITS)


def transformed(basis: Array, vector: Array) -> Array:
    """Return `basis @ vector`, for a matrix of floats and a vector on the grid, with no loss to cancellation."""
    return np.asarray(on_grid(basis) @ vector >> FRACTION_BITS)


def congruent(basis: Array, matrix: Array) -> Array:
    """Return `basis @ matrix @ basis.T` in the same way."""
    left = on_grid(basis)
    return np.asarray(elimination.product(elimination.product(left, matrix), left.T) >> 2 * FRACTION_BITS)
