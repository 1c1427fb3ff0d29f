"""A job, from top to bottom."""

import threading
from collections.abc import Callable, Sequence

from sdgmm.common.arrays import Array
from sdgmm.common.errors import InputError, QuorumError
from sdgmm.common.rpc import loop
from sdgmm.common.rpc.channels import Security
from sdgmm.common.stubs.master_pb2 import WorkerStatus
from sdgmm.master.destination import Destination
from sdgmm.master.fleet.discovery import discover, parse_entries
from sdgmm.master.fleet.link import Wiring
from sdgmm.master.fleet.roster import Roster
from sdgmm.master.fleet.status import survey
from sdgmm.master.fleet.uplink import Uplink
from sdgmm.master.matrix import Matrix
from sdgmm.master.numbers import represent
from sdgmm.master.options import Options
from sdgmm.master.plans import capacity, planning
from sdgmm.master.report import Report
from sdgmm.master.schedule import Schedule
from sdgmm.master.shares.checkpoint import checkpoint_for
from sdgmm.master.watch import Stopped, Watch

# Further jobs wait their turn. This keeps one master well within a worker's own limit.
JOBS_AT_ONCE = 8


class Master:
    """The runner of jobs on the workers at some addresses. It keeps nothing from one job to the next."""

    def __init__(self, addresses: Sequence[str], security: Security) -> None:
        if not addresses:
            raise InputError("no worker address was given")
        self.entries = parse_entries(addresses)
        for entry in self.entries:
            for address in entry.addresses:
                security.check(address)
        self.security = security
        self._turns = threading.Semaphore(JOBS_AT_ONCE)
        self._uplink = Uplink()
        # This is called with each job's roster when the job ends, whether or not it succeeded.
        self.on_ending: Callable[[Roster], None] = lambda _: None

    def run(
        self, sides: tuple[Matrix, ...], options: Options, watch: Watch, destination: Destination
    ) -> tuple[Array, Report]:
        """Return the Gram matrix of one side, or the first side times the transpose of the second, with a report."""
        numbers = represent(sides, options)
        capacity.check_result(numbers.shape, numbers.dtype, sides[0].columns, destination)
        watch.timeout = options.timeout
        roster = Roster([])
        wiring = Wiring(self.security, self._uplink, options.uplink)
        try:
            with watch.turn(self._turns), checkpoint_for(numbers, options, watch) as checkpoint:
                numbers.measure(watch)
                needed = planning.fewest_workers(options, product=len(sides) == 2)
                roster = Roster(loop.run(discover(self.entries, needed, options.collusion), watch.check))
                schedule = Schedule(numbers, options, destination, roster, wiring, watch, checkpoint)
                ledger = schedule.run()
                error_bound = numbers.error_bound(schedule.slots)
                result = ledger.result(numbers, destination, watch)
        except Stopped as reason:
            raise QuorumError(f"{reason}{roster.describe()}") from None
        finally:
            self.on_ending(roster)
        return result, roster.report(schedule.blueprint, error_bound, watch.elapsed)

    def status(self) -> list[WorkerStatus]:
        return loop.run(survey(self.entries, self.security))
