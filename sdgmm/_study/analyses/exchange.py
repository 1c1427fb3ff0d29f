"""What an analysis may do: pass numbers between the analyst and the owners, and ask for sums and products.

Each analysis has two scripts that run in step, `lead` at the analyst and `follow` at every owner. An owner does only
what its own script says, so the analyst can neither reorder rounds nor go past a cap. No script sees a share.
"""

from collections.abc import Awaitable, Callable, Sequence
from typing import Any, Protocol

from sdgmm._study.rounds.plan import ProductShape
from sdgmm._study.terms import Terms
from sdgmm.common.arrays import Array
from sdgmm.master.matrix import Matrix

__all__ = ["Follower", "Leader", "NoResult", "ProductShape"]

Numbers = Sequence[float] | Array


class NoResult(Exception):
    """An analysis has no result, and the study goes on. The text says why, and what to do."""


class Leader(Protocol):
    """The analyst's side."""

    terms: Terms
    # Split by variables, the number of matched rows.
    observations: int

    async def announce(self, numbers: Numbers) -> None:
        """Give all owners the same numbers. Workers answer no later round unless all owners got the same."""

    async def send(self, owner: str, numbers: Numbers) -> None: ...

    async def hear(self, owner: str, count: int, check: Callable[[Array], object] = ...) -> Array:
        """Return so many finite numbers from an owner. If `check` raises ProtocolError, that owner is blamed."""

    async def sum(self, entries: int) -> Array:
        """Return the sum of the owners' vectors, in Python integers."""

    async def product(self, shape: ProductShape) -> Array:
        """Return the product of the owners' rows, in Python integers."""


class Follower(Protocol):
    """An owner's side. `about` goes into the owner's record."""

    say: Callable[[str], None]

    async def announcement(self, count: int) -> Array: ...

    async def receive(self, count: int) -> Array: ...

    async def tell(self, numbers: Numbers, what: str) -> None:
        """Give the analyst some numbers in the clear. `what` says in words what they are."""

    def sum(self, vector: Array | None, entries: int, **about: Any) -> Awaitable[object]:
        """Contribute integers to a sum. None blots out the sum, so that nobody can tell which owner did."""

    async def product(self, shape: ProductShape, sides: Sequence[Matrix | None], **about: Any) -> None: ...
