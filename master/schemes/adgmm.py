"""The paper's analog scheme. It adds no noise: every worker sees a combination of the data in the clear.

On the unit circle f(x)f(x)* has degrees 1 − p … p − 1, and its constant term is AA*.
"""

from sdgmm.common.algebra.fields import ComplexField
from sdgmm.master.schemes.analog import FloatingScheme
from sdgmm.master.schemes.degree_table import Exponents


class Adgmm(FloatingScheme):
    name = "adgmm"
    has_noise = False
    field = ComplexField(hermitian=True)

    def exponents(self, partitions: int, collusion: int) -> Exponents:
        return tuple(range(partitions))

    def threshold(self, partitions: int, collusion: int) -> int:
        return 2 * partitions - 1
