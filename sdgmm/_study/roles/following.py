"""An owner's end of a format 2 study's rounds. A round is repeated only with the same data, and on fewer workers."""

from collections.abc import Awaitable, Callable, Iterable, Sequence
from typing import Any

import numpy as np

from sdgmm._study.analyses.exchange import Numbers
from sdgmm._study.network.failures import Broken, Disagreement
from sdgmm._study.network.line import Line
from sdgmm._study.network.peers import Network
from sdgmm._study.network.waiting import together
from sdgmm._study.roles import transfers
from sdgmm._study.roles.transcript import Transcript, receive_numbers, send_numbers
from sdgmm._study.rounds import product
from sdgmm._study.rounds.plan import Crew, ProductPlan, ProductShape
from sdgmm._study.rounds.sums import COUNT_FIELD, WIDE_FIELD, SumPlan
from sdgmm.common.arrays import Array, as_bytes
from sdgmm.common.errors import ProtocolError
from sdgmm.common.stubs import study_pb2 as pb
from sdgmm.master.matrix import Matrix

Contribute = Callable[[list[Line]], Awaitable[object]]


def check_succession(last: pb.Attempt, attempt: pb.Attempt) -> None:
    if attempt.number <= last.number or (last.number and not set(last.lost) < set(attempt.lost)):
        raise ProtocolError("a new attempt must leave out more workers than the last")


async def report_trouble(analyst: Line, attempt: pb.Attempt, broken: Broken, workers: Iterable[Line]) -> None:
    """Tell the analyst which worker failed, unless a worker has caught a cheat, which ends the study."""
    for line in workers:
        if line.broken.done() and isinstance(line.broken.result(), Disagreement):
            raise line.broken.result()
    await analyst.send(pb.Note(trouble=pb.Trouble(attempt=attempt.number, worker=broken.party, problem=broken.problem)))


class Following:
    """What an analysis's `follow` script talks to."""

    def __init__(self, net: Network, analyst: Line, transcript: Transcript) -> None:
        self.say = net.say
        # The analysis that is running, for the record.
        self.subject = ""
        self._net = net
        self._analyst = analyst
        self._transcript = transcript
        self._attempt = pb.Attempt()
        self._workers: dict[str, Line] = {}

    async def announcement(self, count: int) -> Array:
        numbers = await receive_numbers(self._analyst, count)
        self._transcript.add(as_bytes(numbers.astype("<f8")))
        return numbers

    async def receive(self, count: int) -> Array:
        return await receive_numbers(self._analyst, count)

    async def tell(self, numbers: Numbers, what: str) -> None:
        values = np.array(numbers, float)
        self._net.record.note(what, [self._analyst.peer], analysis=self.subject, numbers=values.tolist())
        await send_numbers(self._analyst, values)

    async def count(self, counts: Array) -> Array:
        """Contribute this site's counts, and return their sum over all sites."""
        totals: list[Array] = []

        async def prepare(crew: Crew) -> Contribute:
            plan = SumPlan(crew, COUNT_FIELD, len(counts))

            async def contribute(workers: list[Line]) -> None:
                both: list[Awaitable[Any]] = [
                    transfers.receive_sum(plan, workers),
                    transfers.deliver(workers, transfers.dealt(plan, counts)),
                ]
                totals.append((await together(both))[0])

            return contribute

        await self._round(self._transcript.sum_round(len(counts), counts=True), prepare, {"of": "clipped counts"})
        if not totals:
            raise ProtocolError("it skipped the counts by which the controls are judged")
        return totals[-1]

    async def sum(self, vector: Array | None, entries: int, **about: Any) -> None:
        async def prepare(crew: Crew) -> Contribute:
            plan = SumPlan(crew, WIDE_FIELD, entries)
            return lambda workers: transfers.deliver(workers, transfers.dealt(plan, vector))

        refusal = {"refused": True} if vector is None else {}
        await self._round(self._transcript.sum_round(entries), prepare, about | refusal)

    async def product(self, shape: ProductShape, sides: Sequence[Matrix | None], **about: Any) -> None:
        header = self._transcript.product_round(shape)
        rows = shape.left[self._net.terms.owners.index(self._net.own.name)]

        async def prepare(crew: Crew) -> Contribute:
            plan = ProductPlan.of(crew, shape, header.number)
            packed = await self._analyst.receive_bytes(plan.packed_bytes(plan.checks * rows))
            secrets = plan.unpack(packed, plan.checks, rows)
            return lambda workers: transfers.deliver(workers, product.contribution(plan, secrets, sides))

        await self._round(header, prepare, about)

    async def _round(
        self, header: pb.Round, prepare: Callable[[Crew], Awaitable[Contribute]], about: dict[str, Any]
    ) -> None:
        """Contribute to each attempt at the round, until the analyst says that it is done."""
        repeated = False
        while (note := await self._analyst.receive("attempt", "ready")).HasField("attempt"):
            if repeated or not self._workers or note.attempt != self._attempt:
                check_succession(self._attempt, note.attempt)
                self.close()
                self._attempt = note.attempt
            repeated = True
            crew = Crew.of(self._net.terms, self._attempt.lost)
            contribute = await prepare(crew)
            self._net.record.note("shares", crew.workers, analysis=self.subject, round=header.number, **about)
            try:
                workers = await together(map(self._line_to, crew.workers))
                await together(line.send(pb.Note(round=header)) for line in workers)
                await contribute(workers)
                await together(line.receive("ready") for line in workers)
            except Broken as broken:
                await report_trouble(self._analyst, self._attempt, broken, self._workers.values())
                self.close()
            else:
                await self._analyst.send(pb.Note(ready=pb.Signal()))

    async def _line_to(self, name: str) -> Line:
        if name not in self._workers:
            self._workers[name] = await self._net.dial(name, pb.Hello.CONTRIBUTE, self._attempt)
        return self._workers[name]

    def close(self) -> None:
        for line in self._workers.values():
            line.close()
        self._workers.clear()
