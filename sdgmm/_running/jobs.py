"""The keywords that every function takes, and the step from them to a running job."""

import os
from collections.abc import Callable, Mapping
from contextvars import ContextVar
from dataclasses import replace
from difflib import get_close_matches
from typing import Any, TypedDict

from sdgmm._arrays.data import Data
from sdgmm._arrays.inputs import take
from sdgmm._arrays.notices import warn
from sdgmm._running import deadline, resuming
from sdgmm._running.clusters import BaseCluster, RemoteCluster, runner_of
from sdgmm._running.linear_scheme import LinearScheme
from sdgmm._running.progress import on_progress as on_progress
from sdgmm._running.progress import showing_if, tell
from sdgmm.common.arrays import Array
from sdgmm.common.errors import InputError
from sdgmm.master.destination import Destination
from sdgmm.master.matrix import Matrix
from sdgmm.master.numbers import represent
from sdgmm.master.options import Options
from sdgmm.master.plans.planning import check_combination
from sdgmm.master.report import Report
from sdgmm.master.watch import Watch


class JobKeywords(TypedDict, total=False):
    """The keywords that leave the type of a function's result as it is. `sdgmm.gram` describes each."""

    cluster: BaseCluster | None
    scheme: str | LinearScheme
    partitions: int | None
    collusion: int
    stragglers: int
    rtol: float | None
    modulus: int | None
    bound: int | None
    leakage: float | None
    verify: bool
    timeout: float | None
    random_bytes: Callable[[int], bytes] | None
    seeded: bool | None
    uplink: str | float | None
    resume: str | os.PathLike[str] | None
    progress: bool
    numeric_only: bool


class Keywords(JobKeywords, total=False):
    """All the keywords that the public functions share."""

    return_report: bool


# These are for the function, and the others for its job.
_OWN_KEYWORDS = ("cluster", "return_report", "numeric_only")

# The command line lets a large result be a mapped temporary file, as it only passes it on.
spills: ContextVar[bool] = ContextVar("spills", default=False)


def options_from(keywords: Mapping[str, Any]) -> Options:
    for name in keywords.keys() - Keywords.__annotations__.keys():
        close = get_close_matches(name, Keywords.__annotations__, n=1)
        hint = f"did you mean {close[0]!r}?" if close else f"the keywords are {', '.join(Keywords.__annotations__)}"
        raise TypeError(f"unexpected keyword {name!r}; {hint}")
    given = {name: value for name, value in keywords.items() if name not in _OWN_KEYWORDS}
    if isinstance(scheme := given.get("scheme"), LinearScheme):
        given |= {"scheme": "linear", "generator": scheme._generator}
    options = Options(**given)
    check_combination(options)
    return options


def data_from(value: Any, name: str, keywords: Keywords, *, gaps: bool = False) -> Data:
    return take(value, name, numeric_only=bool(keywords.get("numeric_only")), gaps=gaps)


def refuse_keywords(options: Options, subject: str, *names: str) -> None:
    for name in names:
        if getattr(options, name) is not None:
            raise InputError(f"{name} does not apply to {subject}; leave it out")


def run(
    sides: tuple[Matrix, ...], options: Options, cluster: BaseCluster | None, destination: Destination | None = None
) -> tuple[Array, Report]:
    """Run one job on the cluster, and return its result and its report."""
    represent(sides, options)  # refuses what it can before a worker is started or a byte is sent
    if options.resume and isinstance(cluster, RemoteCluster):
        raise InputError(
            "a master service keeps nothing between jobs, so it cannot resume one; name the workers instead, with "
            "Cluster(...) or --workers"
        )
    runner = runner_of(cluster)
    with showing_if(options.progress):
        watch = Watch(warn, on_progress.get(), tell, deadline.current())
        return runner.run(sides, replace(options, progress=None), watch, destination or Destination())


def deliver(result: Any, report: Report, keywords: Keywords) -> Any:
    """Return what a public function returns, and drop the job's kept passes, since its result is whole now."""
    resuming.release(keywords.get("resume"))
    return (result, report) if keywords.get("return_report") else result
