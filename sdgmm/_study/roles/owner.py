"""An owner in a format 2 study: match, count, the rounds of each analysis, and the end."""

import asyncio

import numpy as np

from sdgmm._study.analyses import scripts_for
from sdgmm._study.holdings.controls import Controls
from sdgmm._study.holdings.samples import samples_of, usable_rows
from sdgmm._study.holdings.table import OwnedTable
from sdgmm._study.network.line import Line
from sdgmm._study.network.peers import Network
from sdgmm._study.roles.following import Following
from sdgmm._study.roles.rows import RowFinder
from sdgmm._study.roles.transcript import Transcript
from sdgmm.common.arrays import Array
from sdgmm.common.errors import ProtocolError
from sdgmm.common.stubs import study_pb2 as pb


async def take_part(net: Network, table: OwnedTable, analyst: Line, salt: bytes) -> None:
    terms = net.terms
    finder = RowFinder(net, analyst, salt)
    matched = await _match(net, table, finder) if terms.rules.by_variables else None
    transcript = Transcript(salt, finder.agreement)
    follower = Following(net, analyst, transcript)
    try:
        controls = await asyncio.to_thread(Controls, terms, samples_of(table, terms, net.own.name, matched))
        withheld = await _judge(net, analyst, controls.verdicts(await _count(net, follower, controls)))
        transcript.add(bytes(withheld))
        samples = samples_of(table, terms, net.own.name, matched)
        for analysis, skipped in zip(terms.analyses, withheld, strict=True):
            sample = await asyncio.to_thread(next, samples, None)
            if sample and not skipped:
                net.say(f"{sample.count:,} of this table's {table.rows:,} rows take part in {analysis.title}")
                follower.subject = analysis.title
                await scripts_for(terms, analysis).follow(follower, sample)
        await analyst.receive("end")
    finally:
        follower.close()


async def _match(net: Network, table: OwnedTable, finder: RowFinder) -> Array:
    """All analyses use one set of rows. A second would show the other owners who lacks which value."""
    usable, _ = await asyncio.to_thread(usable_rows, table, net.terms, net.own.name, net.terms.analyses)
    return await finder.find(usable, table.keys)


async def _count(net: Network, follower: Following, controls: Controls) -> Array:
    """Return the counts that the controls are judged on: this owner's own, or those of all sites together."""
    if net.terms.rules.by_variables:
        return controls.counts
    # The analyst can subtract its own site from any sum, so that site's rows protect nobody.
    is_analyst = net.own.name == net.terms.rules.analyst
    follower.subject = "the controls"
    return await follower.count(np.zeros_like(controls.counts) if is_analyst else controls.counts)


async def _judge(net: Network, analyst: Line, rules: list[str]) -> list[bool]:
    """Give the analyst this owner's verdicts, and return which analyses any owner has withheld."""
    analyses = net.terms.analyses
    objections = {analysis.title: rule for analysis, rule in zip(analyses, rules, strict=True) if rule}
    net.record.note("its verdicts", [analyst.peer], withheld=objections)
    await analyst.send(pb.Note(verdicts=pb.Verdicts(rules=rules)))
    withheld = list(map(bool, (await analyst.receive("verdicts")).verdicts.rules))
    if len(withheld) != len(analyses):
        raise ProtocolError("it did not say which analyses run")
    for analysis, rule, skipped in zip(analyses, rules, withheld, strict=True):
        if rule and not skipped:
            raise ProtocolError(f"it wants to run {analysis.title}, which this owner has withheld")
        if skipped:
            net.say(f"{analysis.title} is withheld{f': {rule}' if rule else ' by another owner'}")
    return withheld
