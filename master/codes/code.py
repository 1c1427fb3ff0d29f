"""The linear model that every scheme shares.

Worker i gets Sᵢ = Σₐ F[a,i]·blockₐ, where the first p blocks are data and the last X are uniform noise, and returns
SᵢSᵢᵀ. Any X workers together learn nothing exactly when any X columns of F's noise rows are independent, so a `Code`
that fails this cannot be built. A two-share scheme has a second matrix G for the other factor.
"""

from dataclasses import dataclass, replace
from functools import lru_cache
from math import comb
from typing import cast

import numpy as np

from sdgmm.common.algebra.fields import Field, FiniteField
from sdgmm.common.arrays import Array
from sdgmm.master.codes import linear

# The most sets of workers that are tried one by one.
ENUMERABLE = 200_000


class UnsuitableField(Exception):
    """A scheme cannot be built over this field. The message follows the scheme's name, as in "needs a field of …"."""


@dataclass(frozen=True, eq=False)
class Code:
    """One scheme of one size over one field."""

    field: Field
    partitions: int
    # The matrix F or, for two shares, F and G. Each has p + X rows and N columns.
    generators: tuple[Array, ...]
    # Whether blocks are groups of rows, each pair of which gives one block of the result, and not groups of columns.
    outer: bool = False
    # Whether its privacy has been proved already, or that of another form of it.
    checked: bool = False

    def __post_init__(self) -> None:
        if (
            not self.checked
            and isinstance(self.field, FiniteField)
            and not all(hides_data(self.field, generator[self.partitions :]) for generator in self.generators)
        ):
            raise UnsuitableField("would not be private at the points that were tried")


@lru_cache(maxsize=1024)
def with_bare_noise(code: Code, slots: tuple[int, ...]) -> Code:
    """Return the same code in the form where the shares of the X workers in `slots` are the noise blocks themselves.

    The noise rows get another basis, and multiples of them are added to the data rows. Uniform noise absorbs both, so
    the shares have the same distribution and the same weights decode them.
    """
    field = cast(FiniteField, code.field)
    p = code.partitions
    generators = []
    for generator in code.generators:
        noise = cast(Array, linear.solve(field, generator[p:, slots], generator[p:]))
        generators.append(np.vstack([field.subtract(generator[:p], field.matmul(generator[:p, slots], noise)), noise]))
    return replace(code, generators=tuple(generators), checked=True)


def hides_data(field: FiniteField, noise: Array) -> bool:
    """Return whether any X columns of the X noise rows can be shown to be independent."""
    collusion, workers = noise.shape
    if collusion <= 1:
        return bool(collusion and noise.all())
    # Rows v, v·r, v·r², … with distinct ratios r form a scaled Vandermonde matrix, which needs no enumeration.
    if noise[0].all():
        ratios = field.multiply(noise[1], linear.inverses(field, noise[0]))
        if np.array_equal(noise[1:], field.multiply(noise[:-1], ratios)):
            return bool(len(set(ratios.tolist())) == workers)
    return comb(workers, collusion) <= ENUMERABLE and linear.column_sets_independent(field, noise)
