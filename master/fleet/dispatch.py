"""One encoding's workers: who gets a share, who is waited for, and when a quorum is reached or out of reach."""

import threading
import time
from collections.abc import Callable, Collection, Iterator

from sdgmm.common.algebra.noise import new_key
from sdgmm.common.arrays import Bytes
from sdgmm.common.errors import ProtocolError
from sdgmm.master.fleet.dialing import Failure
from sdgmm.master.fleet.discovery import Machine, Operator
from sdgmm.master.fleet.link import Link, Wiring, batch_work
from sdgmm.master.fleet.patience import LAG_SECONDS, SETTLE_SECONDS, Grace, Lag, Seating, State, Verdict, behind
from sdgmm.master.fleet.roster import Roster
from sdgmm.master.plans.blueprint import Blueprint
from sdgmm.master.shares.answers import Answer, Buffers, is_quorum
from sdgmm.master.watch import PassWatch


class QuorumLost(Exception):
    """The workers that are left cannot decode this encoding."""


class Dispatch:
    """The links to the workers of one encoding.

    The job's own thread calls `seat`, `begin` and `close`. In between, the pass's thread calls `send` and `collect`. A
    worker's slot is its column of the generator matrix.
    """

    def __init__(self, blueprint: Blueprint, roster: Roster, wiring: Wiring, watch: PassWatch) -> None:
        self._blueprint = blueprint
        _ = blueprint.codes  # built, and so shown to be private, before any worker is contacted
        self._roster = roster
        self._watch = watch
        self._changed = threading.Event()
        self._wiring = wiring
        self._operators = roster.available
        self._claimed: dict[str, str] = {}
        # A link to each operator that has been dialled.
        self._links: dict[Operator, Link] = {}
        # The link in each slot.
        self._seated: list[Link] = []
        self._dropped: set[int] = set()
        self._answers: dict[int, Answer] = {}
        self._held: list[Machine] = []

    def close(self, buffers: Buffers) -> None:
        """Cancel whatever still runs, and enter what happened in the roster."""
        roster = self._roster
        roster.stages = {link.machine: self._stage(slot, link) for slot, link in enumerate(self._seated)}
        roster.busy.difference_update(self._held)
        self._answers.clear()
        for link in self._links.values():
            link.close()
            if link.answer is not None:
                buffers.give_back(link.answer)
            link.answer = None
            roster.lost |= link.failures
            roster.uploads[link.machine.address] += link.sent
            roster.downloads[link.machine.address] += link.received

    def _stage(self, slot: int, link: Link) -> str:
        if slot in self._answers:
            return "answered"
        if slot in self._dropped:
            return "fell behind, and was dropped"
        if not link.greeted:
            return "has not responded"
        if link.backlog:
            return "was reading its share"
        return "had not answered yet" if link.sent else "was ready"

    def machines(self, slots: tuple[int, ...]) -> list[Machine]:
        return [self._seated[slot].machine for slot in slots]

    def operators(self) -> list[Operator]:
        return [operator for operator, link in self._links.items() if link in self._live().values()]

    def _live(self) -> dict[int, Link]:
        return {slot: link for slot, link in enumerate(self._seated) if not (link.failed or slot in self._dropped)}

    def _changes(self) -> Iterator[float]:
        """Yield the time, now and whenever something may have changed."""
        while True:
            self._changed.clear()
            self._watch.check()
            yield time.monotonic()
            self._changed.wait(0.05)

    def _promised(self, slots: Collection[int]) -> bool:
        return self._blueprint.scheme.promises(self._blueprint.size, set(slots))

    def _state(self, operator: Operator) -> State:
        link = self._links.get(operator)
        if link is None:
            return State.SPARE
        if link.failed:
            return State.FAILED
        return State.GREETED if link.greeted else State.DIALLED

    def seat(self) -> None:
        """Dial the operators and give them their slots, in the order of the user's list."""
        seating = Seating(self._blueprint.size.workers, self._promised, time.monotonic())
        for now in self._changes():
            states = [self._state(operator) for operator in self._operators]
            for at in seating.to_dial(states, now):
                machines = self._roster.next_machines(self._operators[at])
                self._links[self._operators[at]] = Link(machines, self._wiring, self._claimed, self._changed)
                states[at] = State.DIALLED
            self._seated = [self._links[self._operators[at]] for at in seating.chosen(states)]
            verdict = seating.verdict(states, now)
            if verdict is Verdict.GIVE_UP:
                raise QuorumLost
            if verdict is Verdict.START:
                break
        for link in self._links.values():
            if link not in self._seated:
                link.close()
        self._held = [link.machine for link in self._live().values()]
        self._roster.busy.update(self._held)

    def rooms(self) -> list[tuple[int, int, bool]]:
        """Return each seated worker's memory, its threads, and whether it has a compiled kernel that needs less memory.

        A worker of version 0.1.0, which takes no keys, has no such kernel.
        """
        described = [link.description for link in self._live().values() if link.description is not None]
        return [(each.max_memory, each.threads, each.seeded and each.kernel != "numpy") for each in described]

    def without_kernel(self) -> list[str]:
        """Return the addresses of the seated workers that multiply with NumPy."""
        links = self._live().values()
        return [link.machine.address for link in links if link.description and link.description.kernel == "numpy"]

    def begin(self, blueprint: Blueprint, buffers: Buffers) -> dict[int, bytes]:
        """Tell the workers their task, which may have fewer primes than was planned.

        Return, by slot, the keys of those that get one instead of a share.
        """
        self._blueprint = blueprint
        live = self._live()
        able = [
            slot for slot, link in live.items() if blueprint.seeded and link.description and link.description.seeded
        ]
        keys = {slot: new_key() for slot in able[::-1][: blueprint.size.collusion]}
        for slot, link in live.items():
            link.begin(blueprint.layout, buffers.take(blueprint.layout.answer_bytes), keys.get(slot, b""))
        return keys

    def send(self, slabs: Iterator[list[list[Bytes]]]) -> None:
        """Queue each slab for every worker, and take the next only when there is room for it."""
        layout = self._blueprint.layout
        lag = Lag(LAG_SECONDS + batch_work(layout), self._promised, time.monotonic())
        for start, slab in zip(range(0, layout.columns, layout.slab_columns), slabs, strict=True):
            self._watch.sending(start, layout.columns)
            last = start + layout.slab_columns >= layout.columns
            for slot, link in self._live().items():
                link.send(slab[slot], last)
            if not last:
                self._wait_for_room(lag)

    def _wait_for_room(self, lag: Lag) -> None:
        lag.slab_queued(time.monotonic())
        for now in self._changes():
            backlogs = {slot: link.backlog for slot, link in self._live().items()}
            if not is_quorum(self._blueprint, backlogs):
                raise QuorumLost
            if not behind(backlogs):
                return
            for slot in lag.overdue(backlogs, now):
                if is_quorum(self._blueprint, self._live().keys() - {slot}):
                    self._dropped.add(slot)
                    self._seated[slot].close()

    def collect(self, examine: Callable[[int, memoryview], Answer]) -> dict[int, Answer]:
        """Wait for a quorum of answers that pass `examine`."""
        settling = Grace(SETTLE_SECONDS)
        for now in self._changes():
            self._examine_arrivals(examine)
            self._watch.waiting(len(self._answers), self._blueprint.threshold)
            if is_quorum(self._blueprint, self._answers):
                return self._answers
            live = self._live()
            hopeless = not is_quorum(self._blueprint, live)
            everyone_heard = len(live) == len(self._answers)
            if settling.is_over(hopeless, now) or (hopeless and everyone_heard):
                break
        raise QuorumLost

    def _examine_arrivals(self, examine: Callable[[int, memoryview], Answer]) -> None:
        for slot, link in self._live().items():
            if link.answer is not None and slot not in self._answers:
                self._watch.check()
                try:
                    self._answers[slot] = examine(slot, link.answer)
                except ProtocolError as error:
                    link.fail(Failure(f"rejected: {error}", misbehaved=True))
