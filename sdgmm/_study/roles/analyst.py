"""The analyst. It calls the turns and gets the result, and is trusted with nothing else."""

import asyncio
import os
import time
from collections.abc import Awaitable, Callable

import numpy as np

from sdgmm._statistics.fitting.sums import Sums
from sdgmm._study import matching, numbers, sharing
from sdgmm._study.matching import MOST_KEYS, POINT_BYTES
from sdgmm._study.plan import MOST_OBSERVATIONS, Plan
from sdgmm._study.roles import network
from sdgmm._study.roles.lines import Broken, Line, first_of, together
from sdgmm._study.roles.network import Denied, Network
from sdgmm._study.roles.owner import receive_rows
from sdgmm._study.summary import Summary, is_possible
from sdgmm.common.algebra.noise import Noise
from sdgmm.common.arrays import Array, Bytes, as_bytes, ceil_div
from sdgmm.common.errors import Error, InputError, ProtocolError, QuorumError
from sdgmm.common.rpc.calls import abandon
from sdgmm.common.rpc.framing import HEARTBEAT_SECONDS, printable
from sdgmm.common.stubs import study_pb2 as pb

# Once enough workers and all owners are there, the other workers get this long.
SPARE_SECONDS = 10.0
_POLL_SECONDS = 0.01


class Analyst:
    def __init__(self, net: Network, keep: Callable[[Summary], None]) -> None:
        """`keep` gets the result before anyone is told that the study is done."""
        self._net, self._terms, self._keep = net, net.terms, keep
        self._owners: dict[str, Line] = {}
        self._workers: dict[str, Line] = {}
        self._lost: dict[str, Broken] = {}
        self._absent: dict[str, Broken] = {}
        self._callers: set[str] = set()
        # Why the study has failed, once it has.
        self._problem = ""
        net.admissions[pb.Hello.ATTEND] = self._admit

    def _admit(self, caller: str, hello: pb.Hello) -> Callable[[Line], Awaitable[None]]:
        if hello.digest == self._terms.digest and (caller not in self._terms.owners or caller in self._callers):
            raise Denied("only an owner may attend, and only once")
        self._callers.add(caller)

        async def attend(line: Line) -> None:
            self._owners.setdefault(caller, line)
            await (line.end(self._problem) if self._problem else line.closed.wait())

        return attend

    async def _watch(self, name: str) -> None:
        try:
            line = await self._net.reach(name, pb.Hello.WATCH, lambda absent: self._absent.update({name: absent}))
        except Broken as broken:
            self._lost[name] = broken
        else:
            self._workers[name] = line
            if self._problem:
                await line.end(self._problem)

    async def run(self) -> Summary:
        watching = [asyncio.create_task(self._watch(name)) for name in self._terms.workers]
        try:
            await self._gather()
            owners = [self._owners[name] for name in self._terms.owners]
            sums = await first_of(self._conduct(owners), *(line.broken for line in owners))
            summary = Summary(self._terms.rules.name, self._terms.variables, sums)
            await asyncio.to_thread(self._keep, summary)
            await self._tell_all("")
            return summary
        except Error as error:
            self._problem = str(error)
            await self._tell_all(self._problem)
            patience = time.monotonic() + network.LINGER_SECONDS
            while self._missing() and time.monotonic() < min(patience, self._net.deadline):
                await asyncio.sleep(_POLL_SECONDS)
            await together(line.closed.wait() for line in self._lines())
            raise
        finally:
            for task in watching:
                abandon(task)
            for line in self._lines():
                line.close()

    def _lines(self) -> list[Line]:
        return [*self._owners.values(), *self._workers.values()]

    async def _tell_all(self, problem: str) -> None:
        await together(line.end(problem) for line in self._lines())

    def _missing(self) -> list[str]:
        owners = set(self._terms.owners) - self._owners.keys()
        workers = set(self._terms.workers) - self._workers.keys() - self._lost.keys()
        return [name for name in self._terms.parties if name in owners | workers]

    def _survivors(self) -> list[str]:
        """Raises if they are too few."""
        for name, line in self._workers.items():
            if line.broken.done():
                self._lost.setdefault(name, line.broken.result())
        survivors = [name for name in self._terms.workers if name not in self._lost]
        if len(survivors) <= 2 * self._terms.rules.collusion:
            raise QuorumError(f"{'; '.join(map(str, self._lost.values()))}; too few workers are left")
        return survivors

    async def _gather(self) -> None:
        said, said_at, enough_since = list[str](), time.monotonic() - HEARTBEAT_SECONDS / 2, None
        while missing := self._missing():
            now = time.monotonic()
            for line in self._owners.values():
                if line.broken.done():
                    raise line.broken.result()
            present = [name for name in self._survivors() if name in self._workers]
            if len(present) > 2 * self._terms.rules.collusion and len(self._owners) >= len(self._terms.owners):
                enough_since = now if enough_since is None else enough_since
                if now - enough_since > SPARE_SECONDS:
                    self._lost |= {name: self._absent.get(name) or Broken(name, "did not come") for name in missing}
            elif now > self._net.deadline:
                raise QuorumError(f"{', '.join(missing)} did not come in time")
            if now - said_at > HEARTBEAT_SECONDS:
                if missing != said and not self._net.own.variables:
                    self._net.say(f"waiting for {', '.join(missing)}")
                for line in self._lines():
                    line.mention(pb.Note(waiting=pb.Waiting(parties=missing)))
                said, said_at = missing, now
            await asyncio.sleep(_POLL_SECONDS)
        for line in self._owners.values():
            if line.broken.done():
                raise line.broken.result()
        self._survivors()

    async def _conduct(self, owners: list[Line]) -> Sums:
        rules, begin, observations = self._terms.rules, pb.Note(begin=pb.Begin(salt=os.urandom(32))), 0
        await together(line.send(begin) for line in owners)
        if rules.by_variables:
            observations = await (self._match(owners) if rules.key else self._pair(owners))
        await together(line.receive("ready") for line in owners)
        await together(line.send(pb.Note(ready=pb.Signal())) for line in owners)
        scales = await together(map(self._scales if rules.by_variables else self._epsilons, owners))
        gram = await self._attempts(owners, observations)
        if rules.by_variables:
            sums = await asyncio.to_thread(numbers.sums_by_variables, gram, np.concatenate(scales), observations)
        else:
            sums = await asyncio.to_thread(numbers.sums_by_observations, gram, np.max(scales, axis=0))
        if not await asyncio.to_thread(is_possible, sums):
            raise Error("the sums are those of no table, so an owner has sent something wrong")
        return sums

    async def _scales(self, line: Line) -> Array:
        size = len(self._terms.columns_of(line.peer)) * numbers.SCALE.itemsize
        scales = np.frombuffer(await line.receive_bytes(size), numbers.SCALE)
        try:
            numbers.check_scales(scales)
        except ProtocolError as error:
            raise line.violation(error) from None
        return scales

    async def _epsilons(self, line: Line) -> Array:
        size = len(self._terms.variables) * numbers.EPSILON.itemsize
        epsilons = np.frombuffer(await line.receive_bytes(size), numbers.EPSILON)
        if not ((epsilons > 0) & (epsilons < 1)).all():
            raise line.violation("its precisions are out of range")
        return epsilons

    async def _match(self, owners: list[Line]) -> int:
        """Each list goes to every other owner in turn."""

        async def blinded(line: Line, data: Bytes) -> Bytes:
            await line.send(pb.Note(rows=pb.Rows(count=len(data) // POINT_BYTES)), [data])
            if len(back := await receive_rows(line, len(data) // POINT_BYTES, POINT_BYTES)) != len(data):
                raise line.violation("it returned fewer keys than it was sent")
            return back

        lists: list[Bytes] = [*await together(receive_rows(line, MOST_KEYS, POINT_BYTES) for line in owners)]
        for turn in range(1, len(owners)):
            lists = await together(blinded(owners[(at + turn) % len(owners)], data) for at, data in enumerate(lists))
        positions = await asyncio.to_thread(matching.common_positions, lists)
        sizes = ", ".join(f"{line.peer} {len(data) // POINT_BYTES:,}" for line, data in zip(owners, lists, strict=True))
        self._net.say(f"{len(positions[0]):,} keys are in every table; complete rows: {sizes}")
        for line, own in zip(owners, positions, strict=True):
            await line.send(pb.Note(rows=pb.Rows(count=len(own))), [as_bytes(own)])
        return len(positions[0])

    async def _pair(self, owners: list[Line]) -> int:
        counts = [note.rows.count for note in await together(line.receive("rows") for line in owners)]
        if len(set(counts)) > 1 or counts[0] > MOST_OBSERVATIONS:
            listed = ", ".join(f"{line.peer} has {count:,}" for line, count in zip(owners, counts, strict=True))
            raise InputError(
                f"without a key, rows pair up in order, so all tables need the same number of rows, at most "
                f"{MOST_OBSERVATIONS:,}; but {listed}. Empty rows at a file's end do not count; write NA in them"
            )
        flags = await together(line.receive_bytes(ceil_div(counts[0], 8)) for line in owners)
        common = np.bitwise_and.reduce([np.frombuffer(each, np.uint8) for each in flags])
        await together(line.send(pb.Note(rows=pb.Rows(count=counts[0])), [as_bytes(common)]) for line in owners)
        return int(np.bitwise_count(common).sum())

    async def _attempts(self, owners: list[Line], observations: int) -> Array:
        number = 0
        while True:
            self._survivors()
            if self._lost:
                self._net.say(f"going on with the other workers: {'; '.join(map(str, self._lost.values()))}")
            attempt = pb.Attempt(number=(number := number + 1), lost=self._lost, observations=observations)
            plan, noise = Plan.of(self._terms, attempt.lost, observations), Noise()
            secrets = [noise.draw(field, plan.checks, plan.variables) for field in plan.fields]
            try:
                answers = await self._attempt(owners, attempt, plan, secrets)
            except Broken as broken:
                if broken.party not in plan.workers or any(line.broken.done() for line in owners):
                    raise
                self._lost[broken.party] = broken
            else:
                return await asyncio.to_thread(sharing.decode, plan, secrets, answers)

    async def _attempt(
        self, owners: list[Line], attempt: pb.Attempt, plan: Plan, secrets: list[Array]
    ) -> list[list[Array]]:
        lines: dict[str, Line] = {}
        trouble: asyncio.Future[Broken] = asyncio.get_running_loop().create_future()

        async def open_attempt(name: str) -> None:
            lines[name] = await self._net.dial(name, pb.Hello.ANSWER, attempt)

        async def listen(line: Line) -> None:
            while True:
                told = (await line.receive("trouble")).trouble
                if told.attempt == attempt.number and told.worker in plan.workers and not trouble.done():
                    trouble.set_result(Broken(told.worker, f"{printable(told.problem)} (says {line.peer})"))

        async def answer(name: str) -> list[Array]:
            try:
                return plan.unpack(
                    await lines[name].receive_bytes(plan.layout.answer_bytes), plan.layout.answer_entries
                )
            except ProtocolError as error:
                raise lines[name].violation(error) from None

        listening = [asyncio.create_task(listen(line)) for line in owners]
        try:
            await together(map(open_attempt, plan.workers))
            for line in owners:  # each gets only the columns of U for its own variables
                own = self._terms.rows_of(line.peer) if plan.observations else slice(None)
                pieces = [field.pack(secret[:, own]) for field, secret in zip(plan.fields, secrets, strict=True)]
                await line.send(pb.Note(attempt=attempt), pieces)
            return await first_of(together(map(answer, plan.workers)), trouble)
        finally:
            for task in listening:
                abandon(task)
            for line in lines.values():
                line.close()
