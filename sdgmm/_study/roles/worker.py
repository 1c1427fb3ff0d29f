"""A worker in a format 2 study. It answers a round only if the analyst and every owner describe the same round."""

from collections.abc import Awaitable, Callable
from functools import partial

from sdgmm._study.network.line import Line
from sdgmm._study.network.peers import Network
from sdgmm._study.network.reception import Discord, Sitting
from sdgmm._study.network.waiting import together
from sdgmm._study.roles import transfers
from sdgmm._study.rounds.plan import Crew, ProductPlan, ProductShape
from sdgmm._study.rounds.sums import COUNT_FIELD, WIDE_FIELD, SumPlan
from sdgmm.common.errors import LimitError, ProtocolError
from sdgmm.common.memory import format_bytes, memory_limit
from sdgmm.common.stubs import study_pb2 as pb

_READY = pb.Note(ready=pb.Signal())
_MOST_BITS = 61


def slot_in(net: Network, crew: Crew) -> int:
    if net.own.name not in crew.workers:
        raise ProtocolError("this worker has no place in such an attempt")
    return crew.workers.index(net.own.name)


def prepare(net: Network, attempt: pb.Attempt) -> Callable[[Sitting, Line], Awaitable[None]]:
    crew = Crew.of(net.terms, attempt.lost)
    return partial(_serve, net, crew, slot_in(net, crew))


async def _serve(net: Network, crew: Crew, slot: int, sitting: Sitting, analyst: Line) -> None:
    """Answer rounds until the analyst closes the line."""
    while True:
        asked = (await analyst.receive("round")).round
        owners = await sitting.owners()
        header = _agreed(asked, [note.round for note in await together(line.receive("round") for line in owners)])
        receivers = owners if header.sum.counts else [analyst]
        net.record.note("this worker's answer", [line.peer for line in receivers], round=header.number)
        if header.HasField("sum"):
            field = COUNT_FIELD if header.sum.counts else WIDE_FIELD
            await transfers.add_up(SumPlan(crew, field, header.sum.entries), owners, receivers)
        else:
            plan = _product_plan(crew, header, len(owners))
            await transfers.send_answer(plan, await transfers.take_in(plan, slot, owners), analyst)
        await together(line.send(_READY) for line in ([*owners, analyst] if header.sum.counts else owners))


def _agreed(asked: pb.Round, headers: list[pb.Round]) -> pb.Round:
    if any(header != headers[0] for header in headers):
        raise Discord(
            "the owners were given different coefficients or rows for one round, so it was not answered; the analyst "
            "is cheating, or an owner is"
        )
    asked.rows = headers[0].rows
    if asked.sum.counts:  # the analyst has no part in the counts
        asked.sum.entries = headers[0].sum.entries
    if asked != headers[0]:
        raise Discord("the analyst asked for another round than the owners contribute to, so it was not answered")
    return asked


def _product_plan(crew: Crew, header: pb.Round, owners: int) -> ProductPlan:
    shape = ProductShape(
        tuple(header.product.left), tuple(header.product.right), header.product.columns, header.product.bits
    )
    if (
        not all(len(side) == owners and any(side) for side in shape.sides)
        or not shape.columns
        or shape.bits > _MOST_BITS
    ):
        raise LimitError("the owners asked for a product of an impossible shape")
    plan = ProductPlan.of(crew, shape, header.number)
    if (needed := plan.layout.worker_memory()) > memory_limit():
        raise LimitError(
            f"a round needs {format_bytes(needed)} at this worker, which has {format_bytes(memory_limit())}"
        )
    return plan
