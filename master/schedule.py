"""Run a job's passes: side by side where operators have the machines, and again where a quorum was lost."""

import threading
from collections import deque
from concurrent.futures import FIRST_COMPLETED, Future, ThreadPoolExecutor, wait
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import cast

from sdgmm.common import disk, native
from sdgmm.common.algebra.fields import FiniteField
from sdgmm.common.algebra.noise import ByteSource, Noise
from sdgmm.common.algebra.prime_field import PrimeField
from sdgmm.common.arrays import Bytes
from sdgmm.common.errors import PlanError, QuorumError
from sdgmm.master.destination import Destination
from sdgmm.master.fleet.discovery import overlap_warning, split_warning
from sdgmm.master.fleet.dispatch import Dispatch, QuorumLost
from sdgmm.master.fleet.link import Wiring
from sdgmm.master.fleet.roster import Roster
from sdgmm.master.numbers.base import Numbers
from sdgmm.master.options import Options
from sdgmm.master.plans import capacity, passes, planning
from sdgmm.master.plans.blueprint import Blueprint, Demand, moduli_of
from sdgmm.master.plans.passes import Part
from sdgmm.master.shares import answers, checking
from sdgmm.master.shares.checkpoint import Checkpoint, KeptPlan
from sdgmm.master.shares.encoding import Encoder
from sdgmm.master.shares.ledger import Ledger
from sdgmm.master.watch import PassWatch, Stopped, Watch

# Each running pass has a thread, a slab and its answers.
_MOST_LANES = 16


@dataclass(frozen=True)
class _RunningPass:
    part: Part
    dispatch: Dispatch
    watch: PassWatch


class Schedule:
    """The passes of one job that wait, run or are done. Only `_run_pass` leaves the job's own thread."""

    def __init__(
        self,
        numbers: Numbers,
        options: Options,
        destination: Destination,
        roster: Roster,
        wiring: Wiring,
        watch: Watch,
        checkpoint: Checkpoint | None = None,
    ) -> None:
        self._numbers = numbers
        self._options = options
        self._destination = destination
        self._roster = roster
        self._wiring = wiring
        self._watch = watch
        self._checkpoint = checkpoint
        self._source = options.random_bytes and _one_at_a_time(options.random_bytes)
        self._running: dict[Future[tuple[int, ...]], _RunningPass] = {}
        self._warned: set[str] = set()
        self._warned_of_slow_path = False
        # Whether the plan was made after a loss and is not announced yet.
        self._replanned = bool(roster.lost)
        # Whether the plan has to be made again.
        self._stale = False
        # The quorum of the latest pass.
        self.slots: tuple[int, ...] = ()
        self._done = 0
        self._buffers = answers.Buffers(on_disk=False)
        self._start_over()

    def run(self) -> Ledger:
        """Run every pass, and return the ledger that holds their sums."""
        with ThreadPoolExecutor(_MOST_LANES, "sdgmm-pass") as threads:
            try:
                while self._waiting or self._running:
                    if self._stale:
                        self._plan_again()
                    elif self._waiting and self._has_room():
                        self._start(self._waiting.popleft(), threads)
                    else:
                        self._wait()
            finally:
                for running in self._running.values():
                    running.watch.cancelled.set()
                wait(self._running)
                for running in self._running.values():
                    running.dispatch.close(self._buffers)
        del self._buffers  # the result needs their room
        return self._ledger

    def _run_pass(self, blueprint: Blueprint, running: _RunningPass, keys: dict[int, bytes]) -> tuple[int, ...]:
        """Encode, send, collect and decode one pass. Return the slots that were decoded, or none if it failed.

        A failure is not raised, because an exception in a future would keep the job's memory and files alive.
        """
        checks = checking.checks_for(blueprint, len(self._roster.machines)) if self._options.verify else []
        encoder = Encoder(self._numbers, blueprint, Noise(self._source), checks, keys, running.part.start)
        try:
            running.dispatch.send(encoder.slabs())
            quorum = running.dispatch.collect(partial(answers.examine, blueprint.layout, checks))
            self._ledger.enter(blueprint, quorum, running.watch, running.part.start)
        except (QuorumLost, Stopped):
            return ()
        return tuple(sorted(quorum))

    def _has_room(self) -> bool:
        seats = min(self.blueprint.size.workers, len(self._roster.survivors))
        return not self._running or (len(self._running) < self._lanes and len(self._roster.available) >= seats)

    def _start(self, part: Part, threads: ThreadPoolExecutor) -> None:
        watch = PassWatch(self._watch)
        dispatch = Dispatch(part.blueprint(self.blueprint), self._roster, self._wiring, watch)
        try:
            dispatch.seat()
            self._announce(dispatch)
            self._warn_of_slow_path(dispatch)
            part, *rest = passes.within_memory(self.blueprint, part, dispatch.rooms())
            self._waiting.extendleft(rest)
            blueprint = part.blueprint(self.blueprint)
            running = _RunningPass(part, dispatch, watch)
            keys = dispatch.begin(blueprint, self._buffers)
            self._running[threads.submit(self._run_pass, blueprint, running, keys)] = running
        except BaseException as error:
            dispatch.close(self._buffers)
            if not isinstance(error, QuorumLost):
                raise
            self._waiting.appendleft(part)
            self._stale = True

    def _announce(self, dispatch: Dispatch) -> None:
        for warning in (split_warning(dispatch.operators()), overlap_warning(dispatch.operators())):
            if warning and warning not in self._warned:
                self._warned.add(warning)
                self._watch.warn(warning)
        if self._replanned:
            self._replanned = False
            size = self.blueprint.size
            self._watch.warn(
                f"planned again with fresh noise, as {self.blueprint.scheme.name} with p = {size.partitions} on "
                f"{size.workers} workers, after losing {self._roster.losses()}"
            )

    def _warn_of_slow_path(self, dispatch: Dispatch) -> None:
        if self._warned_of_slow_path or passes.rough_seconds(self.blueprint) < native.NOTICEABLE_SECONDS:
            return
        if not self.blueprint.layout.in_bytes:  # the C code takes no other fields anyway
            return
        if warning := native.slow_path_warning(master=not native.BYTES, workers=dispatch.without_kernel()):
            self._warned_of_slow_path = True
            self._watch.warn(warning)

    def _wait(self) -> None:
        finished, _ = wait(self._running, timeout=0.05, return_when=FIRST_COMPLETED)
        for future in finished:
            running = self._running.pop(future)
            running.dispatch.close(self._buffers)
            if slots := future.result():
                self.slots = slots
                self._done += running.part.weight
                self._roster.finished(running.dispatch.machines(slots))
            else:
                self._watch.check()
                self._roster.wasted += 1
                self._waiting.appendleft(running.part)
                self._stale = True
        if self._running:
            self._watch.progress(*self._progress())

    def _progress(self) -> tuple[str, int, int]:
        running = list(self._running.values())
        count = self._roster.passes + len(running) + len(self._waiting)
        if count == 1 and not self._done:
            return running[0].watch.latest
        done = self._done + sum(int(each.part.weight * each.watch.fraction_done) for each in running)
        return f"pass {self._roster.passes + 1} of {count}", done, self._weight

    @property
    def _weight(self) -> int:
        """The weight of all of the job's parts together."""
        return len(self.blueprint.fields) * self._numbers.demand.columns

    def _start_over(self) -> None:
        """Plan the whole job for the workers that are left, with an empty ledger or with the checkpoint's."""
        numbers = self._numbers
        roster = self._roster
        if roster.lost:
            self.blueprint = _for_survivors(numbers.demand, self._options, roster)
        else:
            self.blueprint = planning.choose(numbers.demand, len(roster.operators), self._options)
        if self._checkpoint and (kept := self._checkpoint.kept_plan()):
            self.blueprint = self._suited_to(kept)
        self._lanes = min(_MOST_LANES, roster.lanes(self.blueprint.size.workers))
        parts = passes.cut(self.blueprint, self._lanes)
        plan = passes.summary(self.blueprint, parts, self._lanes)
        capacity.check_result(numbers.shape, numbers.dtype, numbers.demand.columns, self._destination, plan)
        numbers.adapt(self.blueprint)
        roster.start_over()
        self._ledger = Ledger(self.blueprint, self._checkpoint)
        self._waiting = deque(passes.remaining(parts, self._ledger.covered))
        self._done = self._weight - sum(part.weight for part in self._waiting)
        if self._done:
            self._watch.tell(f"resuming: {100 * self._done // self._weight}% of the job is in {self._options.resume}")
        answer_bytes = min(self._lanes, len(parts)) * parts[0].blueprint(self.blueprint).answer_bytes
        self._buffers = answers.Buffers(disk.is_large(answer_bytes))

    def _suited_to(self, kept: KeptPlan) -> Blueprint:
        """Return a plan that can use an earlier run's passes, which other workers may have done, or else today's."""
        if kept == KeptPlan(moduli_of(self.blueprint.fields), self.blueprint.layout.triangular):
            return self.blueprint
        fields = self._numbers.demand.fields or tuple(map(PrimeField, sorted(kept.moduli)))
        blueprint = self._plan_in(fields, kept.triangular)
        return blueprint if blueprint and blueprint.stragglers == self.blueprint.stragglers else self.blueprint

    def _plan_in(self, fields: tuple[FiniteField, ...], triangular: bool) -> Blueprint | None:
        """Return a plan for the survivors whose passes add to sums in these fields and of this form, if any does."""
        demand = replace(self._numbers.demand, fields=fields)
        schemes = [self._options.scheme, self.blueprint.scheme.name]
        if self._options.scheme == "auto":
            schemes += [scheme.name for scheme in planning.candidate_schemes(self._options, demand.is_product)]
        for scheme in schemes:
            with suppress(QuorumError):
                options = replace(self._options, scheme=scheme, seeded=self.blueprint.seeded)
                blueprint = _for_survivors(demand, options, self._roster)
                if blueprint.layout.triangular == triangular:
                    return blueprint
        return None

    def _plan_again(self) -> None:
        """Make a new plan after a loss. It keeps the primes, and so the finished passes, if any plan suits them."""
        self._stale = False
        self._replanned = True
        if self._running or not self._ledger.is_empty:
            fields = cast(tuple[FiniteField, ...], self.blueprint.fields)
            if blueprint := self._plan_in(fields, self._ledger.triangular):
                self.blueprint = blueprint
                return
            _for_survivors(self._numbers.demand, self._options, self._roster)  # fails now, if it must
            while self._running:
                self._wait()
            self._stale = False
        del self._ledger  # before the next one takes its room
        self._start_over()


def _one_at_a_time(source: ByteSource) -> ByteSource:
    """Return the source behind a lock.

    The caller's source need not expect threads, and must not give two of them the same bytes.
    """
    lock = threading.Lock()

    def take(count: int) -> Bytes:
        with lock:
            return source(count)

    return take


def _for_survivors(demand: Demand, options: Options, roster: Roster) -> Blueprint:
    """Return a plan for the operators that are left, or raise QuorumError.

    Only the allowance for stragglers may shrink, since it is there to be spent on losses.
    """
    if options.leakage and roster.wasted:
        raise QuorumError(
            f"too few workers answered, and {options.scheme} cannot plan again: a second share would let each survivor "
            f"learn more than leakage={options.leakage:g}. Allow for losses with stragglers:{roster.describe()}"
        )
    survivors = len(roster.survivors)
    for stragglers in range(min(options.stragglers, survivors), -1, -1):
        with suppress(PlanError):
            return planning.choose(demand, survivors, replace(options, stragglers=stragglers))
    fixed = f" with {options.partitions} partitions" if options.partitions else ""
    cramped = any(failure.task_too_large for failure in roster.lost.values())
    hint = capacity.orientation_hint(demand.rows, demand.columns) if cramped else ""
    raise QuorumError(
        f"{survivors} of {len(roster.operators)} workers are left, too few for this job{fixed} at collusion "
        f"{options.collusion}{hint}:{roster.describe()}"
    )
