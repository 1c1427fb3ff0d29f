"""A generator matrix of the user's own."""

from dataclasses import dataclass

from sdgmm.common.algebra.extension_field import finite_field
from sdgmm.common.algebra.fields import FiniteField
from sdgmm.common.errors import InputError

MOST_ROWS = 64
MOST_COLUMNS = 256


@dataclass(frozen=True)
class Generator:
    """A matrix with p rows for the data, then X rows for the noise, and a column for each worker.

    Only its form is checked here. `schemes/given.py` proves that it is private and that it decodes.
    """

    rows: tuple[tuple[int, ...], ...]
    partitions: int
    # The characteristic of its field and, for an extension field, the irreducible polynomial.
    modulus: int
    polynomial: int | None

    def __post_init__(self) -> None:
        if not 0 < self.partitions < len(self.rows):
            raise InputError(
                f"with p = {self.partitions} the generator needs more than {self.partitions} rows, but it has "
                f"{len(self.rows)}: p for the data, and then at least one for the noise"
            )
        check_size(len(self.rows), len(self.rows[0]))
        order = self.field.order
        if any(len(row) != len(self.rows[0]) or not all(0 <= entry < order for entry in row) for row in self.rows):
            raise InputError("the generator's rows must be equally long, and hold elements of its field")

    @property
    def collusion(self) -> int:
        return len(self.rows) - self.partitions

    @property
    def field(self) -> FiniteField:
        try:
            return finite_field(self.modulus, self.polynomial or 0)
        except ValueError as error:
            raise InputError(f"cannot compute in the generator's field: {error}") from None


def check_size(rows: int, columns: int) -> None:
    if not (0 < rows <= MOST_ROWS and 0 < columns <= MOST_COLUMNS):
        raise InputError(
            f"the generator is {rows:,} × {columns:,}; it must not be empty or larger than {MOST_ROWS} × {MOST_COLUMNS}"
        )
