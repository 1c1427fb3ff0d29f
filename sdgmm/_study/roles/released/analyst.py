"""The analyst of a format 1 study: gather, match, one round, and the end."""

import asyncio
import os
from collections.abc import Callable

import numpy as np

from sdgmm._statistics.fitting.sums import Sums
from sdgmm._study.analyses.exact import IMPOSSIBLE
from sdgmm._study.holdings import integers
from sdgmm._study.network.failures import Broken, Disagreement
from sdgmm._study.network.gathering import Gathering
from sdgmm._study.network.line import Line
from sdgmm._study.network.peers import Network
from sdgmm._study.network.waiting import first_of, together
from sdgmm._study.roles import rows, transfers
from sdgmm._study.roles.leading import blame
from sdgmm._study.rounds import product, released
from sdgmm._study.rounds.plan import ProductPlan
from sdgmm._study.summary import Summary, is_possible
from sdgmm._study.terms import Terms
from sdgmm.common.arrays import Array
from sdgmm.common.errors import Error, ProtocolError
from sdgmm.common.rpc.calls import abandon
from sdgmm.common.stubs import study_pb2 as pb


async def lead(net: Network, gathering: Gathering, keep: Callable[[Summary], None]) -> Summary:
    """`keep` gets the result before anyone is told that the study is done."""
    async with gathering:
        owners = await gathering.gather()
        sums = await first_of(_stages(net, gathering, owners), *(line.broken for line in owners))
        summary = Summary(net.terms.rules.name, net.terms.variables, sums)
        await asyncio.to_thread(keep, summary)
        return summary


async def _stages(net: Network, gathering: Gathering, owners: list[Line]) -> Sums:
    terms = net.terms
    begin = pb.Note(begin=pb.Begin(salt=os.urandom(32)))
    await together(line.send(begin) for line in owners)
    observations = (await rows.settle(net, owners)).observations
    await together(line.receive("ready") for line in owners)  # each owner's controls have passed
    await together(line.send(pb.Note(ready=pb.Signal())) for line in owners)
    scales = await together((_scales if terms.rules.by_variables else _epsilons)(terms, line) for line in owners)
    gram = await _round(net, gathering, owners, observations)
    if terms.rules.by_variables:
        sums = await asyncio.to_thread(integers.sums_by_variables, gram, np.concatenate(scales), observations)
    else:
        sums = await asyncio.to_thread(integers.sums_by_observations, gram, np.max(scales, axis=0))
    if not await asyncio.to_thread(is_possible, sums):
        raise Error(IMPOSSIBLE)
    return sums


async def _scales(terms: Terms, line: Line) -> Array:
    size = len(terms.columns_of(line.peer)) * integers.SCALE.itemsize
    scales = np.frombuffer(await line.receive_bytes(size), integers.SCALE)
    try:
        integers.check_scales(scales)
    except ProtocolError as error:
        raise line.violation(error) from None
    return scales


async def _epsilons(terms: Terms, line: Line) -> Array:
    size = len(terms.variables) * integers.EPSILON.itemsize
    epsilons = np.frombuffer(await line.receive_bytes(size), integers.EPSILON)
    if not ((epsilons > 0) & (epsilons < 1)).all():
        raise line.violation("its precisions are out of range")
    return epsilons


async def _round(net: Network, gathering: Gathering, owners: list[Line], observations: int) -> Array:
    """Return the Gram matrix. A lost worker means a new attempt on the others."""
    attempt = pb.Attempt()
    while True:
        attempt = gathering.next_attempt(attempt.number + 1, observations)
        plan = released.plan_of(net.terms, attempt.lost, observations)
        secrets = product.draw_secrets(plan)
        try:
            totals = await _attempt(net, owners, attempt, plan, secrets)
        except Broken as broken:
            owner_failed = broken.party not in plan.crew.workers or any(line.broken.done() for line in owners)
            if owner_failed or isinstance(broken, Disagreement):
                raise
            gathering.lost[broken.party] = broken
        else:
            return await asyncio.to_thread(product.decode, plan, secrets, totals)


async def _attempt(
    net: Network, owners: list[Line], attempt: pb.Attempt, plan: ProductPlan, secrets: list[Array]
) -> list[Array]:
    workers: dict[str, Line] = {}
    trouble: asyncio.Future[Broken] = asyncio.get_running_loop().create_future()

    async def dial(name: str) -> None:
        workers[name] = await net.dial(name, pb.Hello.ANSWER, attempt)

    async def listen(line: Line) -> None:
        while True:
            told = (await line.receive("trouble")).trouble
            if told.attempt == attempt.number and told.worker in plan.crew.workers and not trouble.done():
                trouble.set_result(blame(line, told))

    listening = [asyncio.create_task(listen(line)) for line in owners]
    try:
        await together(map(dial, plan.crew.workers))
        for line in owners:
            columns = released.secret_columns(net.terms, plan, line.peer)
            await line.send(pb.Note(attempt=attempt), product.packed_secrets(plan, secrets, columns))
        return await first_of(transfers.receive_product(plan, [workers[name] for name in plan.crew.workers]), trouble)
    finally:
        for task in listening:
            abandon(task)
        for line in workers.values():
            line.close()
