"""The one round of a format 1 study, exactly as released parties play it.

Split by variables it is a product round without keys. Split by observations there are no shares: each site sends only
addends, whose weighted sum is the Gram matrix of its own [A; UA] in the wide field.
"""

import hashlib
from collections.abc import Iterator, Sequence

import numpy as np

from sdgmm._study.rounds import product
from sdgmm._study.rounds.plan import MOST_OBSERVATIONS, NOT_ALLOWED, SCHEME, Crew, ProductPlan, ProductShape
from sdgmm._study.rounds.sums import WIDE_FIELD, pieces
from sdgmm._study.terms import Terms
from sdgmm.common.algebra import triangle
from sdgmm.common.algebra.noise import Noise
from sdgmm.common.arrays import Array
from sdgmm.common.errors import ProtocolError
from sdgmm.master.plans.moduli import choose_fields

# A centred variable is scaled to a norm below 2 to this power.
NORM_BITS = 61


def plan_of(terms: Terms, lost: Sequence[str], observations: int) -> ProductPlan:
    crew = Crew.of(terms, lost)
    if not terms.rules.by_variables:
        if observations:
            raise ProtocolError(NOT_ALLOWED)
        # A site adds a row of ones, for the sums and the count.
        return ProductPlan(crew, ProductShape((len(terms.variables) + 1,), (), 0, 0), (WIDE_FIELD,))
    if not 0 < observations <= MOST_OBSERVATIONS:
        raise ProtocolError(NOT_ALLOWED)
    shape = ProductShape(tuple(len(terms.columns_of(owner)) for owner in terms.owners), (), observations, NORM_BITS)
    return ProductPlan(crew, shape, choose_fields(SCHEME, crew.size, 2 ** (2 * NORM_BITS + 1)))


def secret_columns(terms: Terms, plan: ProductPlan, owner: str) -> slice:
    """Return the columns of U that the owner gets: all of them, or only those of its own variables."""
    return plan.own_rows(terms.owners.index(owner)) if terms.rules.by_variables else slice(0, plan.rows)


def agreement(packed_secret: memoryview) -> bytes:
    """Return the hash by which workers see that all sites have the same U.

    With different ones, the check rows would show the analyst a single site's Gram matrix.
    """
    return hashlib.sha256(b"sdgmm study: U\0" + packed_secret).digest()


def site_addends(plan: ProductPlan, secret: Array, gram: Array) -> Iterator[product.Parcels]:
    """Yield a site's addends, piece by piece."""
    field = WIDE_FIELD
    below = field.matmul(secret, gram)
    wanted = triangle.pack_band(np.block([[gram, below.T], [below, field.matmul(below, secret.T)]]))
    noise = Noise()
    for start, length in pieces(len(wanted)):
        rows = product.split_addend(field, plan.weights[0], wanted[start : start + length], noise)
        yield [[field.pack(row)] for row in rows]
