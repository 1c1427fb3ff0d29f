"""The DFT scheme (Mital, Ling and Gündüz): at the N-th roots of unity, the mean of all N = p + 2X answers decodes."""

from sdgmm.common.algebra.fields import FiniteField
from sdgmm.common.errors import PlanError
from sdgmm.master.codes import linear
from sdgmm.master.codes.code import Code, UnsuitableField
from sdgmm.master.schemes.base import ExactScheme, Size


class Dft(ExactScheme):
    name = "dft"
    shares = 2

    def threshold(self, partitions: int, collusion: int) -> int:
        return partitions + 2 * collusion

    def workers_needed(self, partitions: int, collusion: int, stragglers: int) -> int:
        if stragglers:
            raise PlanError("dft needs every one of its workers, so it cannot allow for stragglers; use matdot")
        return self.threshold(partitions, collusion)

    def workers_used(self, partitions: int, collusion: int, offered: int) -> int:
        return self.threshold(partitions, collusion)

    def check_field(self, field: FiniteField, size: Size) -> None:
        super().check_field(field, size)
        if (field.order - 1) % size.workers:
            raise UnsuitableField(f"needs a field whose order is 1 modulo {size.workers}")

    def build_finite(self, field: FiniteField, size: Size) -> Code:
        p = size.partitions
        x = size.collusion
        n = size.workers
        roots = (
            field.power(field.array([element]), (field.order - 1) // n) for element in range(field.order - 1, 0, -1)
        )
        cycles = (linear.powers(field, root, tuple(range(n)))[:, 0] for root in roots)
        points = next(cycle for cycle in cycles if len(set(cycle.tolist())) == n)
        left, right = tuple(range(p + x)), tuple(-e % n for e in (*range(p), *range(p + x, n)))
        return Code(field, p, (linear.powers(field, points, left), linear.powers(field, points, right)))
