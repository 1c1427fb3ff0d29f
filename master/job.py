"""A job, from top to bottom."""

import threading
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial

from sdgmm.common.arrays import Array
from sdgmm.common.errors import InputError, PlanError, QuorumError
from sdgmm.common.rpc import loop
from sdgmm.common.rpc.channels import Security
from sdgmm.common.stubs.master_pb2 import WorkerStatus
from sdgmm.master.fleet.discovery import Entry, discover, split_warning
from sdgmm.master.fleet.dispatch import Dispatch, QuorumLost
from sdgmm.master.fleet.roster import Roster
from sdgmm.master.fleet.status import survey
from sdgmm.master.matrix import Matrix
from sdgmm.master.numbers import represent
from sdgmm.master.numbers.base import Numbers
from sdgmm.master.options import Options
from sdgmm.master.plans import capacity, planning
from sdgmm.master.plans.planning import Blueprint, Demand
from sdgmm.master.report import Report
from sdgmm.master.shares import answers, checking, encoding
from sdgmm.master.shares.noise import Noise
from sdgmm.master.watch import Stopped, Watch

# Further jobs wait their turn. This keeps one master well within a worker's own limit.
JOBS_AT_ONCE = 8


class Master:
    """Runs jobs on the workers at some addresses. It keeps nothing from one job to the next."""

    def __init__(self, addresses: Sequence[str], security: Security) -> None:
        if not addresses:
            raise InputError("no worker address was given")
        self.entries = tuple(map(Entry.parse, addresses))
        for entry in self.entries:
            security.check(entry.address)
        self.security = security
        self._turns = threading.Semaphore(JOBS_AT_ONCE)

    def run(self, sides: tuple[Matrix, ...], options: Options, watch: Watch) -> tuple[Array, Report]:
        """The Gram matrix of one side, or the first times the transpose of the second."""
        numbers = represent(sides, options)
        capacity.check_result(sides[0].rows, sides[-1].rows, sides[0].columns)
        watch.timeout = options.timeout
        roster = Roster([])
        try:
            with watch.turn(self._turns):
                numbers.measure(watch)
                needed = planning.fewest_workers(options, product=len(sides) == 2)
                roster = Roster(loop.run(discover(self.entries, needed, options.collusion), watch.check))
                return self._attempts(numbers, options, roster, watch)
        except Stopped as reason:
            raise QuorumError(f"{reason}{roster.describe()}") from None

    def status(self) -> list[WorkerStatus]:
        return loop.run(survey(self.entries, self.security))

    def _attempts(self, numbers: Numbers, options: Options, roster: Roster, watch: Watch) -> tuple[Array, Report]:
        demand = numbers.demand
        while True:
            if replanned := bool(roster.lost):
                blueprint = _replan(demand, options, roster)
            else:
                blueprint = planning.choose(demand, len(roster.operators), options)
            capacity.check_result(*demand.shape, demand.columns, blueprint.answer_bytes)
            numbers.adapt(blueprint)
            checks = checking.checks_for(blueprint) if options.verify else []

            with suppress(QuorumLost), Dispatch(blueprint, roster, self.security, watch) as dispatch:
                dispatch.seat()
                if warning := split_warning(dispatch.operators()):
                    watch.warn(warning)
                if replanned:
                    watch.warn(_replan_warning(blueprint, roster))
                dispatch.send(encoding.slabs(numbers, blueprint, Noise(options.random_bytes), checks))
                quorum = dispatch.collect(partial(answers.examine, blueprint.layout, checks))
                break

        slots = tuple(sorted(quorum))
        error_bound = numbers.error_bound(slots)
        result = answers.decode(numbers, blueprint, quorum, watch)
        return result, roster.report(blueprint.summary, dispatch.machines(slots), error_bound, watch.elapsed)


def _replan(demand: Demand, options: Options, roster: Roster) -> Blueprint:
    """A plan for the survivors. Only the allowance for stragglers may shrink: it is there to be spent on losses."""
    if options.leakage and roster.attempts:
        raise QuorumError(
            f"too few workers answered, and {options.scheme} cannot plan again: a second share would let each survivor "
            f"learn more than leakage={options.leakage:g}. Allow for losses with stragglers:{roster.describe()}"
        )
    survivors = len(roster.survivors)
    for stragglers in range(min(options.stragglers, survivors), -1, -1):
        with suppress(PlanError):
            return planning.choose(demand, survivors, replace(options, stragglers=stragglers))
    fixed = f" with {options.partitions} partitions" if options.partitions else ""
    cramped = any("--max-memory" in failure.reason for failure in roster.lost.values())
    hint = capacity.orientation_hint(demand.rows, demand.columns) if cramped else ""
    raise QuorumError(
        f"{survivors} of {len(roster.operators)} workers are left, too few for this job{fixed} at collusion "
        f"{options.collusion}{hint}:{roster.describe()}"
    )


def _replan_warning(blueprint: Blueprint, roster: Roster) -> str:
    return (
        f"planned again with fresh noise, as {blueprint.scheme.name} with p = {blueprint.size.partitions} on "
        f"{blueprint.size.workers} workers, after losing {roster.losses()}"
    )
