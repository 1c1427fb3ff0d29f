"""An owner in a format 1 study: match, the controls, one round, and the end. It only dials out."""

import asyncio
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from sdgmm._study.analyses.exact import coarse_warning
from sdgmm._study.holdings import integers
from sdgmm._study.holdings.controls import is_rarely_different
from sdgmm._study.holdings.numeric import Holdings, singles_out_a_row
from sdgmm._study.network.attendance import RuleRefusal
from sdgmm._study.network.failures import Broken
from sdgmm._study.network.line import Line
from sdgmm._study.network.peers import Network
from sdgmm._study.network.waiting import together
from sdgmm._study.roles import transfers
from sdgmm._study.roles.following import check_succession, report_trouble
from sdgmm._study.roles.rows import RowFinder
from sdgmm._study.rounds import product, released
from sdgmm._study.terms import Terms
from sdgmm.common.arrays import Array, as_bytes
from sdgmm.common.stubs import study_pb2 as pb
from sdgmm.master.matrix import Matrix


@dataclass(frozen=True)
class _Integers:
    # What the analyst is told of the variables.
    scales: list[memoryview]
    # Split by variables, the rows to share. Split by observations, the site's own Gram matrix.
    data: Matrix | Array


async def take_part(net: Network, holdings: Holdings, analyst: Line, salt: bytes) -> None:
    finder = RowFinder(net, analyst, salt)
    rows = await finder.find(holdings.complete, holdings.keys)
    net.say(f"{len(rows):,} of this table's {len(holdings.complete):,} rows take part")
    await asyncio.to_thread(_apply_controls, holdings, rows, net.terms, net.own.name)
    own = await asyncio.to_thread(_to_integers, net, holdings, rows)
    await analyst.send(pb.Note(ready=pb.Signal()))
    await analyst.receive("ready")  # every owner's controls have passed
    scales = "mean and rough size" if net.terms.rules.by_variables else "precision"
    net.record.note(f"each variable's {scales}", [analyst.peer])
    await analyst.send(None, own.scales)
    last = pb.Attempt()
    while (note := await analyst.receive("attempt", "end")).HasField("attempt"):
        check_succession(last, note.attempt)
        observations = len(rows) if net.terms.rules.by_variables else 0
        last = pb.Attempt(number=note.attempt.number, lost=note.attempt.lost, observations=observations)
        await _contribute(net, analyst, last, own.data, finder.agreement)


def _apply_controls(holdings: Holdings, rows: Array, terms: Terms, owner: str) -> None:
    """A result on few people, or on a variable that singles out a few, gives their values away."""
    if len(rows) < (least := terms.min_observations(terms.analyses[0])):
        rule = f"min_observations = {least}"
        raise RuleRefusal(f"only {len(rows):,} rows are left, fewer than {rule}", f"it has fewer rows than {rule}")
    for at, name in enumerate(terms.columns_of(owner)):
        if is_rarely_different(np.asarray(holdings.variables.between(at, at + 1)[0])[0][rows], terms.rules.min_count):
            rule = f"min_count = {terms.rules.min_count}"
            raise RuleRefusal(
                f"the variable {name!r} differs from its commonest value in fewer rows than {rule}, and would single "
                "them out",
                f"one of its variables falls short of {rule}",
            )


def _to_integers(net: Network, holdings: Holdings, rows: Array) -> _Integers:
    groups = holdings.groups(rows)
    names = net.terms.columns_of(net.own.name)
    if net.terms.rules.min_count > 1 and singles_out_a_row(groups):
        net.say(
            "warning: one row stands out so far that the result could give its values away, as an outlier does, or a "
            "rare level, or two columns that differ in one row. A study of format 2 would withhold this result"
        )
    if net.terms.rules.by_variables:
        centrings = [integers.Centring.of(group, released.NORM_BITS) for group in groups]
        coarse = np.concatenate([each.coarse() for each in centrings])
        own = _Integers([as_bytes(each.scales()) for each in centrings], integers.stacked(centrings))
    else:
        gram, coarse = integers.gram_on_the_grid(groups, names)
        own = _Integers([as_bytes(integers.site_epsilons(groups))], gram)
    if coarse.any():
        net.say(coarse_warning(names, coarse))
    return own


async def _contribute(net: Network, analyst: Line, attempt: pb.Attempt, data: Matrix | Array, agreement: bytes) -> None:
    """An attempt has the same rows as the one before, and all its randomness is new."""
    plan = released.plan_of(net.terms, attempt.lost, attempt.observations)
    columns = released.secret_columns(net.terms, plan, net.own.name)
    width = columns.stop - columns.start
    packed = await analyst.receive_bytes(plan.packed_bytes(plan.checks * width))
    secrets = plan.unpack(packed, plan.checks, width)
    parcels: Iterator[product.Parcels]
    if isinstance(data, Matrix):
        parcels = product.contribution(plan, secrets, [data])
    else:
        parcels = released.site_addends(plan, secrets[0], data)
        agreement = released.agreement(packed)
    workers: dict[str, Line] = {}

    async def dial(name: str) -> Line:
        workers[name] = await net.dial(name, pb.Hello.CONTRIBUTE, attempt, agreement)
        return workers[name]

    net.record.note("shares", plan.crew.workers, of="the sums and products")
    try:
        await transfers.deliver(await together(map(dial, plan.crew.workers)), parcels)
        await together(line.receive("end") for line in workers.values())
    except Broken as broken:
        await report_trouble(analyst, attempt, broken, workers.values())
    finally:
        for line in workers.values():
            line.close()
