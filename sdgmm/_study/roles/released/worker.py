"""A worker in a format 1 study. It answers once, only to the analyst, and only when every owner has contributed."""

from collections.abc import Awaitable, Callable
from functools import partial

from sdgmm._study.network.line import Line
from sdgmm._study.network.peers import Network
from sdgmm._study.network.reception import Discord, Sitting
from sdgmm._study.network.waiting import together
from sdgmm._study.roles import transfers
from sdgmm._study.roles.worker import slot_in
from sdgmm._study.rounds import released
from sdgmm._study.rounds.plan import ProductPlan
from sdgmm.common.stubs import study_pb2 as pb


def prepare(net: Network, attempt: pb.Attempt) -> Callable[[Sitting, Line], Awaitable[None]]:
    plan = released.plan_of(net.terms, attempt.lost, attempt.observations)
    return partial(_answer, net, plan, slot_in(net, plan.crew))


async def _answer(net: Network, plan: ProductPlan, slot: int, sitting: Sitting, analyst: Line) -> None:
    owners = await sitting.owners()
    if len(set(filter(None, sitting.agreements.values()))) > 1:  # a released owner sends none
        raise Discord(
            "the owners were given different check rows or rows of data, which could single out one of them, so the "
            "round was not answered; the analyst is cheating, or an owner is"
        )
    stack = await transfers.take_in(plan, slot, owners)
    await together(line.end() for line in owners)
    net.record.note("this worker's answer", [analyst.peer])
    await transfers.send_answer(plan, stack, analyst)
