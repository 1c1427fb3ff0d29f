"""Elements of a field that the user named. Integers are reduced if it is a prime field."""

from sdgmm.common.algebra.extension_field import ExtensionField
from sdgmm.common.algebra.fields import FiniteField
from sdgmm.common.algebra.prime_field import PrimeField
from sdgmm.common.arrays import Array
from sdgmm.common.errors import InputError
from sdgmm.master.matrix import Matrix
from sdgmm.master.numbers.base import Numbers, Scaling, demand_of, narrow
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

    def scaling(self, side: int) -> Scaling | None:
        return (
            Scaling(None, min(8 * self.sides[side].dtype.itemsize, 63)) if isinstance(self._field, PrimeField) else None
        )

    def recombine(self, elements: list[Array]) -> Array:
        return elements[0]

    def finish(self, band: Array, top: int, left: int) -> Array:
        return narrow(band)
