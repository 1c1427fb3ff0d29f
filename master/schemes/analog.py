"""The paper's construction over the complex numbers, with Gaussian noise in place of uniform noise.

It trades accuracy for a bound on leakage (`numbers/floating.py` sets the ratio of signal to noise).
"""

from abc import abstractmethod

import numpy as np

from sdgmm.common.algebra.fields import ComplexField, Field
from sdgmm.common.errors import PlanError
from sdgmm.master.codes.code import Code
from sdgmm.master.schemes.base import Scheme, Size
from sdgmm.master.schemes.degree_table import Exponents, sums
from sdgmm.master.schemes.sdgmm2 import Sdgmm2


class FloatingScheme(Scheme):
    """A scheme that evaluates a polynomial at complex roots of unity, spread as evenly as the degree allows."""

    field: ComplexField

    @abstractmethod
    def exponents(self, partitions: int, collusion: int) -> Exponents: ...

    def build(self, field: Field, size: Size) -> Code:
        exponents = self.exponents(size.partitions, size.collusion)
        order = max(size.workers, 2 * exponents[-1] + 1)  # so that no two degrees coincide on the circle
        turns = np.outer(exponents, np.arange(size.workers) * order // size.workers) % order / order
        return Code(field, size.partitions, (np.exp(2j * np.pi * turns),))


class Analog(FloatingScheme):
    name = "analog"
    takes_leakage = True
    field = ComplexField(hermitian=False)

    def exponents(self, partitions: int, collusion: int) -> Exponents:
        if collusion != 1:
            raise PlanError("analog bounds the leakage to one worker only, so it needs collusion=1")
        return Sdgmm2().exponents(partitions, collusion)

    def threshold(self, partitions: int, collusion: int) -> int:
        exponents = self.exponents(partitions, collusion)
        return len(sums(exponents, exponents))
