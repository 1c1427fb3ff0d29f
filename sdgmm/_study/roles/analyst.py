"""The analyst of a format 2 study. It calls the turns and gets the results, and is trusted with nothing else."""

import asyncio
import os
from collections.abc import Callable
from dataclasses import replace
from typing import Any

from sdgmm._study.analyses import scripts_for
from sdgmm._study.analyses.exchange import NoResult
from sdgmm._study.network.gathering import Gathering
from sdgmm._study.network.line import Line
from sdgmm._study.network.peers import Network
from sdgmm._study.network.waiting import first_of, together
from sdgmm._study.results import GroupedTable, Model, Results, Withheld
from sdgmm._study.roles import rows
from sdgmm._study.roles.leading import Leading
from sdgmm._study.roles.transcript import Transcript
from sdgmm._study.terms import Analysis, Terms
from sdgmm.common.rpc.framing import printable
from sdgmm.common.stubs import study_pb2 as pb

NOTHING_RELEASED = "no analysis was released; the analyst's result file says why"


async def lead(net: Network, gathering: Gathering, keep: Callable[[Results], None]) -> Results:
    """`keep` gets the results before anyone is told that the study is done."""
    async with gathering:
        owners = await gathering.gather()
        results = await first_of(_stages(net, gathering, owners), *(line.broken for line in owners))
        await asyncio.to_thread(keep, results)
        if not results.released:
            gathering.problem = NOTHING_RELEASED
        return results


async def _stages(net: Network, gathering: Gathering, owners: list[Line]) -> Results:
    salt = os.urandom(32)
    await together(line.send(pb.Note(begin=pb.Begin(salt=salt))) for line in owners)
    matched = await rows.settle(net, owners)
    transcript = Transcript(salt)
    leader = Leading(net, gathering, owners, transcript)
    leader.observations = matched.observations
    try:
        if not net.terms.rules.by_variables:
            await leader.count()
        rules = await _verdicts(net.terms, owners, transcript)
        outcomes = [await _run(net, leader, *pair) for pair in zip(net.terms.analyses, rules, strict=True)]
    finally:
        leader.close()
    return _results(net.terms, [_with_dropped(each, net.terms, matched) for each in outcomes])


async def _verdicts(terms: Terms, owners: list[Line], transcript: Transcript) -> list[str]:
    """Return the rule that withholds each analysis, or "". The owners hear only which analyses run."""
    rules = [""] * len(terms.analyses)
    for line in owners:
        own = (await line.receive("verdicts")).verdicts.rules
        if len(own) != len(rules):
            raise line.violation("it did not judge every analysis")
        rules = [rule or printable(text, 1000) for rule, text in zip(rules, own, strict=True)]
    verdicts = pb.Verdicts(rules=["withheld" if rule else "" for rule in rules])
    transcript.add(bytes(map(bool, rules)))
    await together(line.send(pb.Note(verdicts=verdicts)) for line in owners)
    return rules


async def _run(net: Network, leader: Leading, analysis: Analysis, rule: str) -> Any:
    if rule:
        net.say(f"{analysis.title} is withheld: {rule}")
        return Withheld(rule)
    net.say(f"working on {analysis.title}")
    try:
        return await scripts_for(net.terms, analysis).lead(leader, analysis)
    except NoResult as reason:
        net.say(f"{analysis.title} has no result: {reason}")
        return Withheld(str(reason))


def _with_dropped(outcome: Any, terms: Terms, matched: rows.Matched) -> Any:
    """Add what the match stage has shown of the rows that were left out."""
    if isinstance(outcome, Model | GroupedTable) and matched.dropped is not None:
        return replace(outcome, dropped=matched.dropped)
    if isinstance(outcome, Model) and matched.unmatched:
        listed = ", ".join(f"{owner} {count:,}" for owner, count in zip(terms.owners, matched.unmatched, strict=True))
        note = f"Complete rows dropped for having no match: {listed}. Only its owner knows a table's incomplete rows."
        return replace(outcome, notes=(*outcome.notes, note))
    return outcome


def _results(terms: Terms, outcomes: list[Any]) -> Results:
    pairs = list(zip(terms.analyses, outcomes, strict=True))
    return Results(
        study=terms.rules.name,
        digest=terms.digest.hex(),
        split="variables" if terms.rules.by_variables else "observations",
        models={analysis.name: outcome for analysis, outcome in pairs if analysis.formula},
        tables={analysis.name: outcome for analysis, outcome in pairs if analysis.kind == "table"},
        summary=next((outcome for analysis, outcome in pairs if analysis.kind == "summary"), None),
    )
