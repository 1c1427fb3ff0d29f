"""What has happened to each worker in the course of a job."""

from collections import Counter
from collections.abc import Iterable

from sdgmm.master.fleet.dialing import Failure
from sdgmm.master.fleet.discovery import UNRESOLVED, Machine, Operator
from sdgmm.master.plans.blueprint import Blueprint, moduli_of
from sdgmm.master.report import Report


class Roster:
    """A job's record of its operators: which machines are busy or lost, which answered, and the bytes of each."""

    def __init__(self, operators: list[Operator]) -> None:
        self.operators = operators
        self.machines = [machine for operator in operators for machine in operator.machines]
        # The machines that this job will not use again, and why.
        self.lost = {machine: Failure(UNRESOLVED) for machine in self.machines if not machine.route.ips}
        # The machines with a place in the latest encoding, and how far each got.
        self.stages: dict[Machine, str] = {}
        # The machines that have a place in a running pass, and how often each has been the first to be dialled.
        self.busy: set[Machine] = set()
        self._turns: Counter[Machine] = Counter()
        # How many passes have finished, and which machines were decoded or seated in them.
        self.passes = 0
        self._responders: set[Machine] = set()
        self._silent: set[Machine] = set()
        # How many encodings were sent in vain.
        self.wasted = 0
        self.uploads: Counter[str] = Counter()
        self.downloads: Counter[str] = Counter()

    def usable(self, operator: Operator) -> list[Machine]:
        return [machine for machine in operator.machines if machine not in self.lost]

    @property
    def survivors(self) -> list[Operator]:
        return [operator for operator in self.operators if self.usable(operator)]

    def _free(self, operator: Operator) -> list[Machine]:
        return [machine for machine in self.usable(operator) if machine not in self.busy]

    @property
    def available(self) -> list[Operator]:
        """The operators that have a machine free for another pass."""
        return [operator for operator in self.operators if self._free(operator)]

    def lanes(self, seats: int) -> int:
        """Return how many passes, each on `seats` workers, could run side by side."""
        sizes = sorted((len(self.usable(operator)) for operator in self.survivors), reverse=True)
        return min(sizes[:seats], default=1)

    def next_machines(self, operator: Operator) -> list[Machine]:
        """Return the operator's free machines in the order in which to try them, so that they take turns."""
        machines = sorted(self._free(operator), key=self._turns.__getitem__)
        self._turns[machines[0]] += 1
        return machines

    def finished(self, responders: list[Machine]) -> None:
        """Record that the latest encoding was decoded from the answers of these machines."""
        self.passes += 1
        self._responders.update(responders)
        self._silent.update(self.stages)

    def start_over(self) -> None:
        """Count the finished passes as wasted, because a new plan cannot use them."""
        self.wasted = self.wasted + self.passes
        self.passes = 0
        self._responders = set()
        self._silent = set()

    def _addresses(self, machines: Iterable[Machine]) -> tuple[str, ...]:
        """Return the machines' addresses, in the order in which the user gave them."""
        wanted = set(machines)
        return tuple(machine.address for machine in self.machines if machine in wanted)

    def report(self, plan: Blueprint, error_bound: float, seconds: float) -> Report:
        return Report(
            scheme=plan.scheme.name,
            partitions=plan.size.partitions,
            collusion=plan.size.collusion,
            threshold=plan.threshold,
            moduli=moduli_of(plan.fields),
            upload_bytes=self.uploads.total(),
            download_bytes=self.downloads.total(),
            responders=self._addresses(self._responders),
            missing=self._addresses({*self.lost, *(self._silent - self._responders)}),
            rejected=self._addresses(machine for machine, failure in self.lost.items() if failure.misbehaved),
            attempts=self.wasted + 1,
            error_bound=error_bound,
            seconds=seconds,
            upload_by_worker=dict(self.uploads),
            download_by_worker=dict(self.downloads),
            passes=self.passes,
        )

    def losses(self) -> str:
        return "; ".join(f"{machine.address}: {failure.reason}" for machine, failure in self.lost.items())

    def describe(self) -> str:
        """Return a line for each machine that says what became of it."""
        fates = self.stages | {machine: failure.reason for machine, failure in self.lost.items()}
        return "".join(f"\n  {machine.address}: {fates.get(machine, 'not used')}" for machine in self.machines)
