"""Which rounds each analysis needs, and what their results mean. An analysis knows nothing of shares."""

from collections.abc import Awaitable, Callable
from typing import NamedTuple

from sdgmm._study.analyses import exact, separated, stacked, table
from sdgmm._study.analyses.exchange import Follower, Leader
from sdgmm._study.holdings.samples import Sample
from sdgmm._study.results import GroupedTable, Model
from sdgmm._study.summary import Summary
from sdgmm._study.terms import Analysis, Terms


class Scripts(NamedTuple):
    lead: Callable[[Leader, Analysis], Awaitable[Model | GroupedTable | Summary]]
    follow: Callable[[Follower, Sample], Awaitable[None]]


_IN_ONE_ROUND = {
    "summary": Scripts(exact.lead_summary, exact.follow),
    "linear": Scripts(exact.lead_linear, exact.follow),
    "table": Scripts(table.lead, table.follow),
}


def scripts_for(terms: Terms, analysis: Analysis) -> Scripts:
    if not analysis.is_iterative:
        return _IN_ONE_ROUND[analysis.kind]
    split = separated if terms.rules.by_variables else stacked
    return Scripts(split.lead, split.follow)
