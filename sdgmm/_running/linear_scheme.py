"""A scheme of the user's own."""

from typing import Any

from sdgmm._arrays.entries import is_instance
from sdgmm.common.errors import InputError
from sdgmm.common.naming import public
from sdgmm.master.generator import Generator, check_size
from sdgmm.master.options import whole_number


@public
class LinearScheme:
    """A scheme given by its generator matrix F. Pass it as `scheme=`, with input over the same field.

    Worker i gets Σₐ F[a, i]·blockₐ, where the first p blocks are the data's and the other X are noise. Before a share
    is sent, `gram` and `plan` prove that the answers decode and that any X shares are private, or raise `PlanError`.

    Args:
        generator: The matrix F, as a `galois.FieldArray` with p + X rows and a column for each worker.
        partitions: How many blocks the data is cut into, p.
    """

    def __init__(self, generator: Any, partitions: int) -> None:
        if not is_instance(generator, "galois", "FieldArray") or generator.ndim != 2:
            raise InputError("generator must be a two-dimensional galois.FieldArray, with a column for each worker")
        check_size(*generator.shape)
        field = type(generator)
        self._generator = Generator(
            tuple(map(tuple, generator.tolist())),
            whole_number("partitions", partitions, 1),
            field.characteristic,
            int(field.irreducible_poly) if field.degree > 1 else None,
        )

    def __repr__(self) -> str:
        own = self._generator
        return f"LinearScheme(p={own.partitions}, X={own.collusion}, N={len(own.rows[0])}, q={own.field.order})"

    def __reduce__(self) -> tuple[Any, ...]:
        import galois

        own = self._generator
        field = galois.GF(own.field.order, irreducible_poly=own.polynomial)
        return LinearScheme, (field([list(row) for row in own.rows]), own.partitions)
