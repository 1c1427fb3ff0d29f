"""The analyst's end of a format 2 study's rounds. A lost worker costs only the round that it was lost in."""

import asyncio
from collections.abc import Awaitable, Callable
from typing import TypeVar

import numpy as np

from sdgmm._study.analyses.exchange import Numbers
from sdgmm._study.network.failures import Broken, Disagreement
from sdgmm._study.network.gathering import Gathering
from sdgmm._study.network.line import Line
from sdgmm._study.network.peers import Network
from sdgmm._study.network.waiting import first_of, together
from sdgmm._study.roles import transfers
from sdgmm._study.roles.transcript import Transcript, receive_numbers, send_numbers
from sdgmm._study.rounds import product
from sdgmm._study.rounds.plan import Crew, ProductPlan, ProductShape
from sdgmm._study.rounds.sums import WIDE_FIELD, SumPlan
from sdgmm.common.arrays import Array, Bytes, as_bytes
from sdgmm.common.errors import ProtocolError
from sdgmm.common.rpc.calls import abandon
from sdgmm.common.rpc.framing import printable
from sdgmm.common.stubs import study_pb2 as pb

T = TypeVar("T")

# Given the workers, it returns what each owner is sent, and the function that receives the workers' answers.
Play = Callable[[Crew], tuple[list[list[Bytes]], Callable[[list[Line]], Awaitable[T]]]]


class Leading:
    """What an analysis's `lead` script talks to. The lines to the workers last until one of them is lost."""

    def __init__(self, net: Network, gathering: Gathering, owners: list[Line], transcript: Transcript) -> None:
        self.terms = net.terms
        self.observations = 0
        self._net = net
        self._gathering = gathering
        self._owners = {line.peer: line for line in owners}
        self._transcript = transcript
        self._attempt = pb.Attempt()
        self._workers: dict[str, Line] = {}

    async def announce(self, numbers: Numbers) -> None:
        values = np.array(numbers, "<f8")
        self._transcript.add(as_bytes(values))
        self._net.record.note("the next step of an analysis", self.terms.owners, numbers=values.tolist())
        await together(send_numbers(line, values) for line in self._owners.values())

    async def send(self, owner: str, numbers: Numbers) -> None:
        values = np.array(numbers, float)
        self._net.record.note("an owner's own coefficients, whitened", [owner], numbers=values.tolist())
        await send_numbers(self._owners[owner], values)

    async def hear(self, owner: str, count: int, check: Callable[[Array], object] = len) -> Array:
        numbers = await receive_numbers(self._owners[owner], count)
        try:
            check(numbers)
        except ProtocolError as error:
            raise self._owners[owner].violation(error) from None
        return numbers

    async def count(self) -> None:
        """Open the sum of the sites' counts to the owners. The analyst neither gets it nor needs to know its length."""

        async def done(workers: list[Line]) -> None:
            await together(line.receive("ready") for line in workers)

        await self._round(self._transcript.sum_round(0, counts=True), lambda _: ([[] for _ in self._owners], done))

    async def sum(self, entries: int) -> Array:
        def play(crew: Crew) -> tuple[list[list[Bytes]], Callable[[list[Line]], Awaitable[Array]]]:
            plan = SumPlan(crew, WIDE_FIELD, entries)
            return [[] for _ in self._owners], lambda workers: transfers.receive_sum(plan, workers)

        return await self._round(self._transcript.sum_round(entries), play)

    async def product(self, shape: ProductShape) -> Array:
        header = self._transcript.product_round(shape)

        def play(crew: Crew) -> tuple[list[list[Bytes]], Callable[[list[Line]], Awaitable[Array]]]:
            plan = ProductPlan.of(crew, shape, header.number)
            secrets = product.draw_secrets(plan)

            async def receive(workers: list[Line]) -> Array:
                totals = await transfers.receive_product(plan, workers)
                return await asyncio.to_thread(product.decode, plan, secrets, totals)

            return [product.packed_secrets(plan, secrets, plan.own_rows(at)) for at in range(len(shape.left))], receive

        return await self._round(header, play)

    async def _round(self, header: pb.Round, play: Play[T]) -> T:
        while True:
            try:
                result = await self._try(header, play)
            except Broken as broken:
                self.close()
                if isinstance(broken, Disagreement) or any(line.broken.done() for line in self._owners.values()):
                    raise
                self._gathering.lost[broken.party] = broken
            else:
                await together(line.send(pb.Note(ready=pb.Signal())) for line in self._owners.values())
                return result

    async def _open_attempt(self) -> None:
        self._attempt = self._gathering.next_attempt(self._attempt.number + 1)

        async def dial(name: str) -> None:
            self._workers[name] = await self._net.dial(name, pb.Hello.ANSWER, self._attempt)

        await together(map(dial, Crew.of(self.terms, self._attempt.lost).workers))

    async def _try(self, header: pb.Round, play: Play[T]) -> T:
        """Play the round once. Each owner then says that it is ready, or which worker it had trouble with."""
        if not self._workers:
            await self._open_attempt()
        crew = Crew.of(self.terms, self._attempt.lost)
        workers = [self._workers[name] for name in crew.workers]
        parcels, receive = play(crew)
        trouble: asyncio.Future[Broken] = asyncio.get_running_loop().create_future()

        async def ask(line: Line, parcel: list[Bytes]) -> None:
            await line.send(pb.Note(attempt=self._attempt), parcel)
            if (note := await line.receive("ready", "trouble")).HasField("trouble"):
                if note.trouble.worker not in crew.workers:
                    raise line.violation("it blamed a worker that has no part in the round")
                if not trouble.done():
                    trouble.set_result(blame(line, note.trouble))

        await together(line.send(pb.Note(round=header)) for line in workers)
        asking = asyncio.ensure_future(together(map(ask, self._owners.values(), parcels)))
        try:
            try:
                result = await first_of(receive(workers), trouble)
                await first_of(asyncio.shield(asking), trouble)
                if trouble.done():
                    raise trouble.result()
            except Broken:
                self.close()  # which ends the other owners' contributions too
                await asking
                raise
            return result
        finally:
            abandon(asking)

    def close(self) -> None:
        for line in self._workers.values():
            line.close()
        self._workers.clear()


def blame(line: Line, trouble: pb.Trouble) -> Broken:
    """Return an owner's report of a worker as that worker's failure."""
    return Broken(trouble.worker, f"{printable(trouble.problem)} (says {line.peer})")
