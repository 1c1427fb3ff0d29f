"""Elements of a field that the user named. Integers are reduced if it is a prime field."""

from sdgmm.common.algebra.extension_field import ExtensionField
from sdgmm.common.algebra.fields import FiniteField
from sdgmm.common.algebra.prime_field import PrimeField
from sdgmm.common.arrays import Array
from sdgmm.common.errors import InputError
from sdgmm.master.matrix import Matrix
from sdgmm.master.numbers import residues
from sdgmm.master.numbers.base import Numbers, demand_of, narrow
from sdgmm.master.numbers.norms import watched_blocks
from sdgmm.master.watch import Watch


class Elements(Numbers):
    def __init__(self, sides: tuple[Matrix, ...], field: FiniteField) -> None:
        super().__init__(sides)
        self._field = field
        self.demand = demand_of(sides, field=field)

    def measure(self, watch: Watch) -> None:
        if not isinstance(self._field, ExtensionField):
            return
        if not self._field.is_irreducible():
            raise InputError("the field's polynomial is reducible")
        for side in self.sides:
            for _, block in watched_blocks(side, watch):
                if int(block.min()) < 0 or int(block.max()) >= self._field.order:
                    raise InputError(f"an entry is not an element of the field of order {self._field.order}")

    def write(self, side: int, block: Array, outs: list[Array]) -> None:
        if isinstance(self._field, PrimeField):
            residues.write(block, None, min(8 * block.itemsize, 63), (self._field,), outs)
        else:
            outs[0][...] = block

    def recombine(self, elements: list[Array]) -> Array:
        return elements[0]

    def finish(self, matrix: Array) -> Array:
        return narrow(matrix)
