"""What has happened to each worker in the course of a job."""

from collections import Counter
from collections.abc import Iterable

from sdgmm.master.fleet.dialing import Failure
from sdgmm.master.fleet.discovery import UNRESOLVED, Machine, Operator
from sdgmm.master.report import Plan, Report


class Roster:
    def __init__(self, operators: list[Operator]) -> None:
        self.operators = operators
        self._machines = [machine for operator in operators for machine in operator.machines]
        # Those that this job will not use again, and why.
        self.lost = {machine: Failure(UNRESOLVED) for machine in self._machines if not machine.route.ips}
        # Those with a place in the latest attempt, and how far each got.
        self.stages: dict[Machine, str] = {}
        self.attempts = 0
        self.uploads: Counter[str] = Counter()
        self.downloads: Counter[str] = Counter()

    def usable(self, operator: Operator) -> list[Machine]:
        return [machine for machine in operator.machines if machine not in self.lost]

    @property
    def survivors(self) -> list[Operator]:
        return [operator for operator in self.operators if self.usable(operator)]

    def _addresses(self, machines: Iterable[Machine]) -> tuple[str, ...]:
        """In the order in which the user gave them."""
        wanted = set(machines)
        return tuple(machine.address for machine in self._machines if machine in wanted)

    def report(self, plan: Plan, responders: list[Machine], error_bound: float, seconds: float) -> Report:
        return Report(
            scheme=plan.scheme,
            partitions=plan.partitions,
            collusion=plan.collusion,
            threshold=plan.threshold,
            moduli=plan.moduli,
            upload_bytes=self.uploads.total(),
            download_bytes=self.downloads.total(),
            responders=self._addresses(responders),
            missing=self._addresses({*self.lost, *self.stages}.difference(responders)),
            rejected=self._addresses(machine for machine, failure in self.lost.items() if failure.misbehaved),
            attempts=self.attempts,
            error_bound=error_bound,
            seconds=seconds,
            upload_by_worker=dict(self.uploads),
            download_by_worker=dict(self.downloads),
        )

    def losses(self) -> str:
        return "; ".join(f"{machine.address}: {failure.reason}" for machine, failure in self.lost.items())

    def describe(self) -> str:
        """A line for each machine."""
        fates = self.stages | {machine: failure.reason for machine, failure in self.lost.items()}
        return "".join(f"\n  {machine.address}: {fates.get(machine, 'not used')}" for machine in self._machines)
