"""Whom to wait for, and for how long. These objects only decide: they are told the time, and touch no socket."""

from collections import defaultdict
from collections.abc import Callable, Collection, Mapping, Sequence
from enum import Enum, auto

# Spare operators are dialled when one fails, or when the seats are still not filled after this long.
SPARE_SECONDS = 0.5
# Once a quorum has greeted, the others get this long before sending starts without them.
GREETING_SECONDS = 0.2
# Once a quorum is out of reach, the others get this long to fail too, so that one new plan covers them all.
SETTLE_SECONDS = 0.5
# The master encodes no further while a worker has more than this still to be sent.
WINDOW_BYTES = 2 << 20
# How long a worker may keep an idle quorum waiting before it is dropped.
LAG_SECONDS = 0.75
# This share of all time that passes is taken off each worker's lag again.
FORGIVEN = 0.1

# Whether the workers in these slots can decode between them.
Enough = Callable[[Collection[int]], bool]


class Grace:
    """A countdown that runs while a condition holds, and starts again when it stops holding."""

    def __init__(self, seconds: float) -> None:
        self._seconds = seconds
        self._since: float | None = None

    def is_over(self, holds: bool, now: float) -> bool:
        if not holds:
            self._since = None
            return False
        if self._since is None:
            self._since = now
        return now - self._since > self._seconds


class State(Enum):
    """How far the dialling of an operator has come. A seat goes to the operator whose state is listed first."""

    GREETED = auto()
    DIALLED = auto()
    SPARE = auto()
    FAILED = auto()


class Verdict(Enum):
    """What to do next while the seats are being filled."""

    WAIT = auto()
    START = auto()
    GIVE_UP = auto()


class Seating:
    """The choice of who gets a share: the first operators of the list, and later ones for those that fail or lag."""

    def __init__(self, seats: int, enough: Enough, now: float) -> None:
        self._seats = seats
        self._enough = enough
        self._started = now
        self._stragglers = Grace(GREETING_SECONDS)
        self._settling = Grace(SETTLE_SECONDS)

    def chosen(self, states: Sequence[State]) -> list[int]:
        """Return, for each slot, the position of its operator in the user's list."""
        ranked = sorted(range(len(states)), key=lambda at: states[at].value)
        return sorted(ranked[: self._seats])

    def to_dial(self, states: Sequence[State], now: float) -> list[int]:
        """Return the positions of the operators that should be dialled now."""
        overdue = now - self._started > SPARE_SECONDS
        wanted = range(len(states)) if overdue else self.chosen(states)
        return [at for at in wanted if states[at] is State.SPARE]

    def verdict(self, states: Sequence[State], now: float) -> Verdict:
        seated = [states[at] for at in self.chosen(states)]
        greeted = [slot for slot, state in enumerate(seated) if state is State.GREETED]
        alive = [slot for slot, state in enumerate(seated) if state is not State.FAILED]
        ready = self._enough(greeted)
        hopeless = not self._enough(alive)
        waited_for_stragglers = self._stragglers.is_over(ready, now)
        settled = self._settling.is_over(hopeless, now)
        everyone_heard = greeted == alive
        if ready and (everyone_heard or waited_for_stragglers):
            return Verdict.START
        if hopeless and (everyone_heard or settled):
            return Verdict.GIVE_UP
        return Verdict.WAIT


class Lag:
    """A record of how long each worker has kept a quorum idle, by reading its share more slowly than the others."""

    def __init__(self, allowance: float, enough: Enough, now: float) -> None:
        self._allowance = allowance
        self._enough = enough
        self._seconds: dict[int, float] = defaultdict(float)
        self._last_slab = now
        self._idle_since: float | None = None

    def slab_queued(self, now: float) -> None:
        for slot, seconds in self._seconds.items():
            self._seconds[slot] = max(0, seconds - FORGIVEN * (now - self._last_slab))
        self._last_slab = now
        self._idle_since = None

    def overdue(self, backlogs: Mapping[int, int], now: float) -> list[int]:
        """Return the slots to drop, if the rest can do without them.

        `backlogs` has the bytes that wait to be sent to each live slot.
        """
        late = []
        if self._idle_since is not None:
            for slot in behind(backlogs):
                self._seconds[slot] += now - self._idle_since
                if self._seconds[slot] > self._allowance:
                    late.append(slot)
        idle = [slot for slot, backlog in backlogs.items() if not backlog]
        self._idle_since = now if self._enough(idle) else None
        return late


def behind(backlogs: Mapping[int, int]) -> list[int]:
    """Return the slots that have no room for another slab."""
    return [slot for slot, backlog in backlogs.items() if backlog > WINDOW_BYTES]
