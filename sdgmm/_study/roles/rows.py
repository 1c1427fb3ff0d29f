"""The match stage: which rows take part, in which order. Both the analyst's script and an owner's are here.

The analyst relays lists from owner to owner, so each list is signed by its maker and checked by its receiver.
"""

import asyncio
import hashlib
import time
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from sdgmm._study.network.line import Line
from sdgmm._study.network.peers import Network
from sdgmm._study.network.waiting import together
from sdgmm._study.roles.needs import check_memory
from sdgmm._study.rounds import matching, signatures
from sdgmm._study.rounds.blinding import POINT_BYTES, Blinder
from sdgmm._study.rounds.matching import MOST_KEYS
from sdgmm._study.rounds.plan import MOST_OBSERVATIONS
from sdgmm.common.arrays import Array, Bytes, as_bytes
from sdgmm.common.errors import InputError, ProtocolError
from sdgmm.common.stubs import study_pb2 as pb

PROGRESS_SECONDS = 10.0
_POSITION_BYTES = 4
_SIGNATURE_BYTES = 2048
_KEYS_RISK = "the analyst could have added guesses to it, and so learn whether those keys are in this table"
_FLAGS_RISK = "the analyst could have chosen which rows take part"


@dataclass(frozen=True)
class Matched:
    """What the analyst knows once the rows are settled."""

    observations: int
    # The rows that dropped out, if it knows that.
    dropped: int | None = None
    # With a key, each owner's number of complete rows that found no match.
    unmatched: tuple[int, ...] = ()


async def _announced(line: Line, most: int) -> pb.Rows:
    rows = (await line.receive("rows")).rows
    if rows.count > most:
        raise line.violation(f"it announced {rows.count:,} rows, where at most {most:,} can be")
    return rows


async def _receive_list(line: Line, most: int, row_bytes: int) -> tuple[pb.Rows, memoryview]:
    rows = await _announced(line, most)
    return rows, await line.receive_bytes(rows.count * row_bytes)


async def settle(net: Network, owners: list[Line]) -> Matched:
    """Play the analyst's part of the stage."""
    if not net.terms.rules.by_variables:
        return Matched(0)
    return await (_relay_keys if net.terms.rules.key else _relay_flags)(net, owners)


async def _relay_keys(net: Network, owners: list[Line]) -> Matched:
    """Each list goes to every other owner in turn."""

    async def blinded(at: int, line: Line) -> None:
        rows, data = lists[at]
        net.record.note("another owner's blinded keys", [line.peer], count=rows.count)
        await line.send(pb.Note(rows=pb.Rows(count=rows.count, signature=rows.signature[:_SIGNATURE_BYTES])), [data])
        del data  # the old list is freed before the new one arrives
        lists[at] = rows, memoryview(b"")
        lists[at] = await _receive_list(line, rows.count, POINT_BYTES)
        if lists[at][0].count != rows.count:
            raise line.violation("it returned fewer keys than it was sent")

    notes = await together(_announced(line, MOST_KEYS) for line in owners)
    check_memory(net.terms, net.own, sum(note.count for note in notes) // len(owners))
    lists = [
        (note, await line.receive_bytes(note.count * POINT_BYTES)) for note, line in zip(notes, owners, strict=True)
    ]
    for turn in range(1, len(owners)):
        await together(blinded(at, owners[(at + turn) % len(owners)]) for at in range(len(owners)))
    sizes = [rows.count for rows, _ in lists]
    if sum(sizes) > 1_000_000:
        net.say(f"comparing {sum(sizes):,} blinded keys")
    positions = await asyncio.to_thread(matching.common_positions, [data for _, data in lists])
    count = len(positions[0])
    listed = ", ".join(f"{line.peer} {size:,}" for line, size in zip(owners, sizes, strict=True))
    net.say(f"{count:,} keys are in every table; complete rows: {listed}")
    for line, own in zip(owners, positions, strict=True):
        net.record.note("the positions of its matched keys", [line.peer], count=count)
        await line.send(pb.Note(rows=pb.Rows(count=count)), [as_bytes(own)])
    return Matched(count, unmatched=tuple(size - count for size in sizes))


async def _relay_flags(net: Network, owners: list[Line]) -> Matched:
    notes = [note.rows for note in await together(line.receive("rows") for line in owners)]
    total = notes[0].count
    if any(note.count != total for note in notes) or total > MOST_OBSERVATIONS:
        listed = ", ".join(f"{line.peer} has {note.count:,}" for line, note in zip(owners, notes, strict=True))
        raise InputError(
            f"without a key, rows pair up in order, so all tables need the same number of rows, at most "
            f"{MOST_OBSERVATIONS:,}; but {listed}. Empty rows at a file's end do not count; write NA in them"
        )
    flags: list[Bytes] = [*await together(line.receive_bytes(matching.flag_bytes(total)) for line in owners)]
    common = matching.common_flags(flags)
    signed = pb.Rows(count=total, signatures=[note.signature[:_SIGNATURE_BYTES] for note in notes])
    net.record.note("which rows of each table are complete", net.terms.owners, count=total)
    await together(
        line.send(pb.Note(rows=signed), flags)
        if note.signature
        else line.send(pb.Note(rows=pb.Rows(count=total)), [as_bytes(common)])  # a released owner expects only these
        for line, note in zip(owners, notes, strict=True)
    )
    count = int(np.count_nonzero(np.unpackbits(common, count=total)))
    return Matched(count, total - count)


class RowFinder:
    """An owner's part of the stage."""

    def __init__(self, net: Network, line: Line, salt: bytes) -> None:
        self._net = net
        self._terms = net.terms
        self._line = line
        self._salt = salt
        self._others = [
            name for name in dict.fromkeys([net.terms.rules.analyst, *net.terms.owners]) if name != net.own.name
        ]
        self._warned = False
        self._progress_at = time.monotonic()
        # A hash of the rows that take part, by which the workers see that all owners have the same people.
        self.agreement = b""

    async def find(self, complete: Array, keys: list[str] | None) -> Array:
        """Return this table's rows that take part, in the order that all owners share."""
        if keys is not None:
            return await self._match(keys, np.flatnonzero(complete))
        return await self._pair(complete) if self._terms.rules.by_variables else np.flatnonzero(complete)

    async def _send_signed(self, turn: int, count: int, data: Bytes, what: str) -> None:
        statement = await asyncio.to_thread(signatures.statement, self._terms.digest, self._salt, turn, count, data)
        self._net.record.note(what, self._others, count=count)
        await self._line.send(
            pb.Note(rows=pb.Rows(count=count, signature=signatures.sign(self._net.key, statement))), [data]
        )

    async def _check(self, maker: str, turn: int, count: int, data: Bytes, signature: bytes, what: str) -> None:
        statement = await asyncio.to_thread(signatures.statement, self._terms.digest, self._salt, turn, count, data)
        if not signatures.is_signed_by(self._terms.parties[maker].certificate, signature, statement):
            raise ProtocolError(f"the {what} that it passed on is not the one that {maker} signed")

    def _unsigned(self, what: str, risk: str) -> None:
        if self._terms.format > 1:
            raise ProtocolError(f"it passed on an unsigned {what}")
        if not self._warned:
            self._warned = True
            self._net.say(
                f"warning: a {what} came unsigned, so {risk}. Either some party runs an older sdgmm, or the analyst is "
                "cheating; a study of format 2 refuses such a list"
            )

    def _progress(self, stage: str) -> Callable[[int, int], None]:
        def show(done: int, total: int) -> None:
            if self._line.broken.done():
                raise self._line.broken.result()
            if time.monotonic() - self._progress_at > PROGRESS_SECONDS:
                self._progress_at = time.monotonic()
                self._net.say(f"{stage}: {done / total:.0%} of {total:,}")

        return show

    async def _match(self, keys: list[str], complete: Array) -> Array:
        owners = self._terms.owners
        previous = owners[owners.index(self._net.own.name) - 1]
        blinder = Blinder(self._terms.digest + self._salt)
        order = complete[await asyncio.to_thread(matching.secret_order, len(complete))]
        blinded = await asyncio.to_thread(blinder.keys, keys, order, self._progress("blinding this table's keys"))
        await self._send_signed(0, len(order), blinded, "this table's keys, blinded")
        for turn in range(1, len(owners)):
            rows, data = await _receive_list(self._line, MOST_KEYS, POINT_BYTES)
            if rows.signature:
                await self._check(previous, turn - 1, rows.count, data, rows.signature, "list of blinded keys")
            else:
                self._unsigned("list of blinded keys", _KEYS_RISK)
            progress = self._progress(f"blinding another table's keys, {turn} of {len(owners) - 1}")
            blinded = await asyncio.to_thread(blinder.points, data, progress)
            await self._send_signed(turn, rows.count, blinded, "another table's keys, blinded again")
        positions = np.frombuffer((await _receive_list(self._line, len(order), _POSITION_BYTES))[1], "<u4")
        if (positions >= len(order)).any() or np.bincount(positions).max(initial=0) > 1:
            raise ProtocolError("the matched rows are not distinct rows of this table")
        matched = np.asarray(order[positions])
        self.agreement = await asyncio.to_thread(matching.hash_of_keys, self._salt, keys, matched)
        return matched

    async def _pair(self, complete: Array) -> Array:
        total = len(complete)
        what = "list of complete rows"
        await self._send_signed(0, total, as_bytes(np.packbits(complete)), "which rows of this table are complete")
        relayed = (await self._line.receive("rows")).rows.signatures
        if relayed and len(relayed) != len(self._terms.owners):
            raise ProtocolError(f"it did not pass on every owner's {what}")
        if not relayed or not all(relayed):
            self._unsigned(what, _FLAGS_RISK)
        flags: list[Bytes] = [await self._line.receive_bytes(matching.flag_bytes(total)) for _ in relayed or [b""]]
        for maker, signature, own in zip(self._terms.owners, relayed, flags, strict=False):
            if signature:
                await self._check(maker, 0, total, own, signature, what)
        common = matching.common_flags(flags)
        self.agreement = hashlib.sha256(as_bytes(common)).digest()
        rows = np.flatnonzero(np.unpackbits(common, count=total))
        if not complete[rows].all():
            raise ProtocolError("it asked for rows that have gaps")
        return rows
