"""The linear model that every scheme shares.

Worker i gets Sᵢ = Σₐ F[a,i]·blockₐ, where the first p blocks are data and the last X are uniform noise, and returns
SᵢSᵢᵀ. Any X workers together learn nothing exactly when any X columns of F's noise rows are independent, so a `Code`
that fails this cannot be built. A two-share scheme has a second matrix G for the other factor.
"""

from dataclasses import dataclass
from math import comb

import numpy as np

from sdgmm.common.algebra.fields import Field, FiniteField
from sdgmm.common.arrays import Array
from sdgmm.master.codes import linear

# The most sets of workers that are tried one by one.
ENUMERABLE = 200_000


class UnsuitableField(Exception):
    """A scheme cannot be built over this field. The text completes "the scheme …"."""


@dataclass(frozen=True, eq=False)
class Code:
    """One scheme of one size over one field."""

    field: Field
    partitions: int
    # F, or F and G: (p + X) × N each.
    generators: tuple[Array, ...]
    # Whether blocks are groups of rows, each pair of which gives one block of the result, and not groups of columns.
    outer: bool = False

    def __post_init__(self) -> None:
        if isinstance(self.field, FiniteField) and not all(
            _hides_data(self.field, generator[self.partitions :]) for generator in self.generators
        ):
            raise UnsuitableField("would not be private at the points that were tried")


def _hides_data(field: FiniteField, noise: Array) -> bool:
    collusion, workers = noise.shape
    if not collusion or not noise[0].all():
        return False
    if collusion == 1:
        return True
    # Rows v, v·r, v·r², … with distinct ratios r form a scaled Vandermonde matrix, which needs no enumeration.
    ratios = field.multiply(noise[1], linear.inverses(field, noise[0]))
    if np.array_equal(noise[1:], field.multiply(noise[:-1], ratios)):
        return bool(len(set(ratios.tolist())) == workers)
    return comb(workers, collusion) <= ENUMERABLE and linear.column_sets_independent(field, noise)
