"""The plans that lost, and why."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

from sdgmm.common.errors import PlanError
from sdgmm.master import schemes
from sdgmm.master.options import Options
from sdgmm.master.plans import passes, planning
from sdgmm.master.plans.blueprint import Blueprint
from sdgmm.master.schemes.base import ExactScheme, Scheme, Size

# Beyond this p, finding a degree table takes longer than a plan should.
_LARGEST_TABLE = {"sdgmm2": 12, "trivial": 12, "gasp": 24, "sdgmm1": 64}


@dataclass(frozen=True)
class Rival:
    """A plan that was not chosen, and the reason."""

    scheme: str
    partitions: int
    reason: str
    # These are None for a plan that cannot run.
    workers: int | None = None
    upload_bytes: int | None = None
    download_bytes: int | None = None


def rivals(winner: Blueprint, workers: int, options: Options) -> Iterator[Rival]:
    """Yield the winning scheme with one partition fewer and one more, and each other scheme at its best.

    Whatever the options fix is not varied.
    """
    if not options.partitions:
        least = winner.scheme.least_partitions(options.collusion)
        p = winner.size.partitions
        for other in (p - 1, p + 1):
            if other >= least and not options.scheme.startswith("table:"):
                yield _judged(winner, winner.scheme, other, workers, options)
    for scheme in schemes.SCHEMES.values() if options.scheme == "auto" else ():
        if isinstance(scheme, ExactScheme) and scheme is not winner.scheme:
            yield _judged(
                winner, scheme, options.partitions or _best(winner, scheme, workers, options), workers, options
            )


def _best(winner: Blueprint, scheme: Scheme, workers: int, options: Options) -> int:
    """Return the number of partitions at which the scheme costs least."""
    costs = {}
    for size in planning.sizes(scheme, options.collusion, options.stragglers, workers):
        costs[size.partitions] = planning.cost(
            replace(winner, scheme=scheme, size=size), planning.upload_weight(options)
        )
        if size.partitions == _LARGEST_TABLE.get(scheme.name):
            break
    return min(costs, key=costs.__getitem__, default=1)


def _judged(winner: Blueprint, scheme: Scheme, partitions: int, workers: int, options: Options) -> Rival:
    """Return the costs of the scheme with these partitions, and why it lost.

    It is priced with the winner's primes. Finding its own can be slow, so that is done only if it might win.
    """
    x = options.collusion
    weight = planning.upload_weight(options)
    try:
        if (needed := scheme.workers_needed(partitions, x, options.stragglers)) > workers:
            return Rival(scheme.name, partitions, f"needs {needed} workers")
        size = Size(partitions, x, scheme.workers_used(partitions, x, workers) if options.partitions else needed)
        rival = replace(winner, scheme=scheme, size=size)
        if planning.cost(rival, weight) < planning.cost(winner, weight):
            rival = replace(rival, fields=planning.fields_for(winner.demand, scheme, size))
    except PlanError as error:
        return Rival(scheme.name, partitions, str(error))
    plan = passes.summary(rival, passes.cut(rival))
    reason = _reason(rival, winner, options)
    return Rival(scheme.name, partitions, reason, size.workers, plan.upload_bytes, plan.download_bytes)


def _reason(rival: Blueprint, winner: Blueprint, options: Options) -> str:
    weight = planning.upload_weight(options)
    ours, theirs = planning.cost(winner, weight), planning.cost(rival, weight)
    if theirs < ours and rival.size.workers > winner.size.workers:
        return "so small a job is quickest on the fewest workers"
    if theirs < ours:
        return "it is taken only if it is named"
    if theirs == ours:
        return "costs the same"
    up, down = rival.upload_bytes - winner.upload_bytes, rival.download_bytes - winner.download_bytes
    if weight * up + down <= 0:
        longer = rival.worker_seconds > winner.worker_seconds
        return "each worker would multiply for longer" if longer else "its primes are too large for the fast kernel"
    if weight * up >= down:
        return f"uploads {_more(rival.upload_bytes / winner.upload_bytes)}"
    return f"downloads {_more(rival.download_bytes / winner.download_bytes)}"


def _more(ratio: float) -> str:
    return f"{ratio:.1f} times as much" if ratio >= 1.5 else f"{100 * (ratio - 1):.2g}% more"
