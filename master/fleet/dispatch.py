"""One attempt's workers: who gets a share, who is waited for, and when a quorum is reached or out of reach."""

import threading
import time
from collections.abc import Callable, Collection, Iterator
from typing import Self

from sdgmm.common.arrays import Bytes
from sdgmm.common.errors import ProtocolError
from sdgmm.common.rpc.channels import Security
from sdgmm.master.fleet.dialing import Failure
from sdgmm.master.fleet.discovery import Machine, Operator
from sdgmm.master.fleet.link import Link, batch_work
from sdgmm.master.fleet.patience import LAG_SECONDS, SETTLE_SECONDS, Grace, Lag, Seating, State, Verdict, behind
from sdgmm.master.fleet.roster import Roster
from sdgmm.master.plans.planning import Blueprint
from sdgmm.master.shares.answers import Answer, is_quorum
from sdgmm.master.watch import Watch


class QuorumLost(Exception):
    pass


class Dispatch:
    def __init__(self, blueprint: Blueprint, roster: Roster, security: Security, watch: Watch) -> None:
        self._blueprint = blueprint
        _ = blueprint.codes  # built, and so shown to be private, before any worker is contacted
        self._roster = roster
        self._watch = watch
        self._changed = threading.Event()
        self._security = security
        self._operators = roster.survivors
        self._claimed: dict[str, str] = {}
        # Of the operators that have been dialled.
        self._links: dict[Operator, Link] = {}
        # By slot, which is a column of the generator matrix.
        self._seated: list[Link] = []
        self._dropped: set[int] = set()
        self._answers: dict[int, Answer] = {}

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        """Cancel whatever still runs, and enter what happened in the roster."""
        roster = self._roster
        roster.stages = {link.machine: self._stage(slot, link) for slot, link in enumerate(self._seated)}
        for link in self._links.values():
            link.close()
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
        """Yields the time, now and whenever something may have changed."""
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
        """Give out the slots, in the order of the list, and tell each of those workers its task."""
        seating = Seating(self._blueprint.size.workers, self._promised, time.monotonic())
        for now in self._changes():
            states = [self._state(operator) for operator in self._operators]
            for at in seating.to_dial(states, now):
                machines = self._roster.usable(self._operators[at])
                self._links[self._operators[at]] = Link(machines, self._security, self._claimed, self._changed)
                states[at] = State.DIALLED
            self._seated = [self._links[self._operators[at]] for at in seating.chosen(states)]
            verdict = seating.verdict(states, now)
            if verdict is Verdict.GIVE_UP:
                raise QuorumLost
            if verdict is Verdict.START:
                break
        for link in self._links.values():
            if link in self._seated:
                link.begin(self._blueprint.layout)
            else:
                link.close()

    def send(self, slabs: Iterator[list[list[Bytes]]]) -> None:
        """Queue each slab for every worker, and take the next only when there is room for it."""
        layout = self._blueprint.layout
        lag = Lag(LAG_SECONDS + batch_work(layout), self._promised, time.monotonic())
        self._roster.attempts += 1
        for start, slab in zip(range(0, layout.columns, layout.slab_columns), slabs, strict=True):
            self._watch.progress("sending", start, layout.columns)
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
            self._watch.progress("waiting", len(self._answers), self._blueprint.summary.threshold)
            if is_quorum(self._blueprint, self._answers):
                return self._answers
            live = self._live()
            hopeless, everyone_heard = not is_quorum(self._blueprint, live), len(live) == len(self._answers)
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
