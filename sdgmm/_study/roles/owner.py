"""An owner. It only dials out, and works out the plan from its own study file."""

import asyncio
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from itertools import chain

import numpy as np

from sdgmm._arrays.notices import some_of
from sdgmm._study import matching, numbers, sharing
from sdgmm._study.holdings import Holdings, Refusal, apply_controls
from sdgmm._study.matching import MOST_KEYS, POINT_BYTES
from sdgmm._study.plan import Plan
from sdgmm._study.roles import network
from sdgmm._study.roles.lines import Broken, Line, first_of, together
from sdgmm._study.roles.network import Network
from sdgmm._study.sharing import Parcels
from sdgmm._study.terms import Terms
from sdgmm.common.algebra.noise import Noise
from sdgmm.common.arrays import Array, as_bytes, ceil_div
from sdgmm.common.errors import InputError, ProtocolError, QuorumError
from sdgmm.common.rpc.calls import abandon
from sdgmm.common.stubs import study_pb2 as pb
from sdgmm.master.matrix import Matrix

_KEYS_AT_A_TIME = 2000
_POLL_SECONDS = 0.1


def disclosure(terms: Terms, owner: str) -> list[str]:
    """What an owner is told before anything leaves its machine."""
    rules, columns = terms.rules, ", ".join(terms.columns_of(owner))
    others = [name for name in terms.workers if name != owner]
    if not rules.by_variables:
        leaves = (
            f"random-looking parts of the count, sums and products of {columns}, to the workers; and which are stored "
            f"in single precision, to {rules.analyst}"
        )
    else:
        rows = f"{rules.key}, blinded" if rules.key else "the number of rows, and which have gaps"
        leaves = (
            f"random-looking shares of {columns}, to the workers; each one's mean and rough size, to {rules.analyst}; "
            f"and {rows}, to {rules.analyst}{' and the other owners' if rules.key else ''}"
        )
    lines = [
        f"study {rules.name!r}, with digest {terms.digest.hex()[:16]}",
        f"what leaves this machine: {leaves}. No other column does",
        f"who gets the result: {rules.analyst}. It is the count, means and covariances of all the study's variables",
        f"who could read the data together: any {rules.collusion + 1} of {', '.join(others)}",
    ]
    if not rules.by_variables:
        lines.append(f"{rules.analyst} together with all other owners could work out this site's own sums")
    if rules.key and len(terms.owners) > 2 and rules.analyst in terms.owners and rules.analyst != owner:
        lines.append(f"{rules.analyst}, as both analyst and owner, could tell which of its own records this table has")
    return lines


class _Late(Exception):
    """The owner has waited as long as it was asked to."""


class Owner:
    def __init__(self, net: Network, holdings: Holdings | InputError) -> None:
        """An owner whose data cannot be used still calls, to say so."""
        self._net, self._terms, self._holdings = net, net.terms, holdings
        self._said = ""
        # Whom the analyst last said that it waits for.
        self._absent: list[str] = []
        # One of these is set once the rows are known.
        self._matrix: Matrix | None = None
        self._gram: Array | None = None

    async def run(self) -> None:
        analyst = self._terms.rules.analyst
        reaching = self._net.reach(analyst, pb.Hello.ATTEND, lambda absent: self._waiting([analyst], absent.problem))
        if isinstance(self._holdings, InputError):
            with suppress(Broken, TimeoutError):
                await (await asyncio.wait_for(reaching, network.LINGER_SECONDS)).end(_summary(self._holdings))
            raise self._holdings
        line = await reaching
        line.on_waiting = self._note_absent
        try:
            await first_of(self._prepare(line, self._holdings), line.broken)
            await self._contribute_until_done(line)
        except InputError as error:
            await line.end(_summary(error))
            raise
        except _Late as error:
            await line.end(str(error))
            raise QuorumError(str(error)) from None
        except ProtocolError as error:
            await line.end(f"it does not accept what {analyst} sent: {error}")
            raise Broken(analyst, f"broke the protocol: {error}") from None
        finally:
            line.close()

    def _note_absent(self, names: Sequence[str]) -> None:
        self._absent = [name for name in self._terms.parties if name in names and name != self._net.own.name]
        if self._absent:
            self._waiting(self._absent)

    def _waiting(self, names: list[str], why: str = "") -> None:
        if (text := f"waiting for {', '.join(names)}{', which ' + why if why else ''}") != self._said:
            self._net.say(text)
            self._said = text

    async def _await_salt(self, line: Line) -> bytes:
        """The analyst does not wait long for spare workers, so they are no reason to leave."""
        terms, begin = self._terms, asyncio.ensure_future(line.receive("begin"))
        try:
            while (await asyncio.wait([begin], timeout=_POLL_SECONDS))[1]:
                absent = set(self._absent)
                needed = absent & set(terms.owners) or len(set(terms.workers) - absent) <= 2 * terms.rules.collusion
                if needed and time.monotonic() > self._net.deadline:
                    raise _Late(f"{', '.join(self._absent)} did not come in time")
            return begin.result().begin.salt
        finally:
            abandon(begin)

    async def _prepare(self, line: Line, holdings: Holdings) -> None:
        salt = await self._await_salt(line)
        if holdings.keys is not None:
            rows = await self._match(
                line, holdings.keys, np.flatnonzero(holdings.complete), self._terms.digest + salt[:32]
            )
        elif self._terms.rules.by_variables:
            rows = await self._pair(line, holdings.complete)
        else:
            rows = np.flatnonzero(holdings.complete)
        self._net.say(f"{len(rows):,} of this table's {len(holdings.complete):,} rows take part")
        scales = await asyncio.to_thread(self._to_integers, holdings, rows)
        await line.send(pb.Note(ready=pb.Signal()))
        await line.receive("ready")  # every owner's controls have passed
        await line.send(None, scales)

    async def _match(self, line: Line, keys: list[str], complete: Array, salt: bytes) -> Array:
        blinder, order = matching.Blinder(), complete[matching.secret_order(len(complete))]

        async def send(count: int, points: Callable[[int, int], Iterator[bytes] | list[bytes]]) -> None:
            await line.send(pb.Note(rows=pb.Rows(count=count)))
            for at in range(0, count, _KEYS_AT_A_TIME):
                await line.send(None, [await asyncio.to_thread(blinder.blind, points(at, at + _KEYS_AT_A_TIME))])

        await send(len(order), lambda a, b: (matching.to_point(salt, keys[row]) for row in order[a:b].tolist()))
        for _ in self._terms.owners[1:]:
            data = await receive_rows(line, MOST_KEYS, POINT_BYTES)
            cut = lambda a, b, data=data: matching.points_in(data[a * POINT_BYTES : b * POINT_BYTES])  # noqa: E731
            await send(len(data) // POINT_BYTES, cut)
        positions = np.frombuffer(await receive_rows(line, len(order), 4), "<u4")
        if len(np.unique(positions)) < len(positions) or (positions >= len(order)).any():
            raise ProtocolError("the matched rows are not distinct rows of this table")
        return np.asarray(order[positions])

    async def _pair(self, line: Line, complete: Array) -> Array:
        await line.send(pb.Note(rows=pb.Rows(count=len(complete))), [as_bytes(np.packbits(complete))])
        await line.receive("rows")
        flags = np.frombuffer(await line.receive_bytes(ceil_div(len(complete), 8)), np.uint8)
        rows = np.flatnonzero(np.unpackbits(flags, count=len(complete)))
        if not complete[rows].all():
            raise ProtocolError("it asked for rows that have gaps")
        return rows

    def _to_integers(self, holdings: Holdings, rows: Array) -> list[memoryview]:
        """Returns what the analyst is told of the variables."""
        apply_controls(holdings, rows, self._terms, self._net.own.name)
        groups, names = holdings.groups(rows), self._terms.columns_of(self._net.own.name)
        if self._terms.rules.by_variables:
            centrings = [numbers.Centring.of(group) for group in groups]
            self._matrix, coarse = numbers.stacked(centrings), np.concatenate([each.coarse() for each in centrings])
            scales = [as_bytes(each.scales()) for each in centrings]
        else:
            self._gram, coarse = numbers.gram_on_the_grid(groups, names)
            scales = [as_bytes(numbers.site_epsilons(groups))]
        if coarse.any():
            listed = some_of([names[at] for at in np.flatnonzero(coarse)])
            self._net.say(
                f"warning: the small values of {listed} lose digits beside far larger ones; look for outliers"
            )
        return scales

    async def _contribute_until_done(self, line: Line) -> None:
        """A new attempt replaces the one before. Its rows are the same, and all its randomness is new."""
        number, lost, running = 0, set[str](), None
        try:
            while (note := await self._next(line, running)).HasField("attempt"):
                if note.attempt.number <= number or (number and not lost < set(note.attempt.lost)):
                    raise ProtocolError("a new attempt must leave out more workers than the last")
                number, lost = note.attempt.number, set(note.attempt.lost)
                observations = self._matrix.columns if self._matrix else 0
                plan = Plan.of(self._terms, note.attempt.lost, observations)
                shape = plan.checks, self._matrix.rows if self._matrix else plan.variables
                secrets = plan.unpack(await line.receive_bytes(plan.packed_bytes(shape[0] * shape[1])), *shape)
                if running:
                    abandon(running)
                attempt = pb.Attempt(number=number, lost=note.attempt.lost, observations=observations)
                running = asyncio.create_task(self._contribute(line, attempt, plan, secrets))
        finally:
            if running:
                abandon(running)

    async def _next(self, line: Line, running: "asyncio.Task[None] | None") -> pb.Note:
        """A fault of our own in the contribution must not leave the others waiting."""
        receiving = asyncio.ensure_future(line.receive("attempt", "end"))
        try:
            if running:
                await asyncio.wait([receiving, running], return_when=asyncio.FIRST_COMPLETED)
                if not receiving.done():
                    running.result()
            return await receiving
        finally:
            abandon(receiving)

    async def _contribute(self, analyst: Line, attempt: pb.Attempt, plan: Plan, secrets: list[Array]) -> None:
        workers: dict[str, Line] = {}

        async def dial(name: str) -> None:
            workers[name] = await self._net.dial(name, pb.Hello.CONTRIBUTE, attempt)

        def parcels() -> Iterator[Parcels]:
            yield sharing.addends(plan, secrets, self._gram, Noise())

        try:
            await together(map(dial, plan.workers))
            rounds = chain(parcels(), sharing.slabs(plan, secrets, self._matrix, Noise()) if self._matrix else ())
            while (each := await asyncio.to_thread(next, rounds, None)) is not None:
                await together(workers[name].send(None, own) for name, own in zip(plan.workers, each, strict=True))
            await together(worker.receive("end") for worker in workers.values())
        except Broken as broken:
            trouble = pb.Trouble(attempt=attempt.number, worker=broken.party, problem=broken.problem)
            await analyst.send(pb.Note(trouble=trouble))
        finally:
            for worker in workers.values():
                worker.close()


async def receive_rows(line: Line, most: int, row_bytes: int) -> memoryview:
    if (count := (await line.receive("rows")).rows.count) > most:
        raise line.violation(f"it announced {count:,} rows, where at most {most:,} can be")
    return await line.receive_bytes(count * row_bytes)


def _summary(error: InputError) -> str:
    return (error if isinstance(error, Refusal) else Refusal("")).summary
