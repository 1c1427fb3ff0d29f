"""The analyst's lines to all parties: waiting until they are there, losing workers, and telling everyone the end."""

import asyncio
import time
from types import TracebackType
from typing import Self

from sdgmm._study.network import peers
from sdgmm._study.network.failures import Broken, Denied, Gone
from sdgmm._study.network.line import Line
from sdgmm._study.network.peers import Handle, Network
from sdgmm._study.network.waiting import together
from sdgmm.common.errors import Error, QuorumError
from sdgmm.common.rpc.calls import abandon
from sdgmm.common.rpc.framing import HEARTBEAT_SECONDS
from sdgmm.common.stubs import study_pb2 as pb

# Once enough workers and all owners are there, the other workers get this long.
SPARE_SECONDS = 10.0
_POLL_SECONDS = 0.01


class Gathering:
    """Leaving its `async with` block ends the study for all parties, with the block's error if there is one."""

    def __init__(self, net: Network) -> None:
        self._net = net
        self._terms = net.terms
        self._owners: dict[str, Line] = {}
        self._workers: dict[str, Line] = {}
        self._absent: dict[str, Broken] = {}
        self._callers: set[str] = set()
        # The workers that are left out, and why.
        self.lost: dict[str, Broken] = {}
        # Why the study has failed, once it has.
        self.problem = ""
        net.admissions[pb.Hello.ATTEND] = self._admit

    async def __aenter__(self) -> Self:
        self._watching = [asyncio.create_task(self._watch(name)) for name in self._terms.workers]
        return self

    async def __aexit__(self, _kind: object, error: BaseException | None, _trace: TracebackType | None) -> None:
        try:
            if error is None:
                await self._tell_all()
            elif isinstance(error, Exception):
                self.problem = _for_others(error)
                await self._tell_all()
                await self._linger()
        finally:
            for task in self._watching:
                abandon(task)
            for line in self._lines():
                line.close()

    def _admit(self, caller: str, hello: pb.Hello) -> Handle:
        if hello.digest == self._terms.digest and (caller not in self._terms.owners or caller in self._callers):
            raise Denied("only an owner may attend, and only once")
        self._callers.add(caller)

        async def attend(line: Line) -> None:
            self._owners.setdefault(caller, line)
            await (line.end(self.problem) if self.problem else line.closed.wait())

        return attend

    async def _watch(self, name: str) -> None:
        try:
            line = await self._net.reach(name, pb.Hello.WATCH, lambda absent: self._absent.update({name: absent}))
        except Broken as broken:
            self.lost[name] = broken
        else:
            self._workers[name] = line
            if self.problem:
                await line.end(self.problem)

    def _lines(self) -> list[Line]:
        return [*self._owners.values(), *self._workers.values()]

    async def _tell_all(self) -> None:
        await together(line.end(self.problem) for line in self._lines())

    async def _linger(self) -> None:
        """Stay a little, so that parties that are only now arriving hear of the failure too."""
        patience = min(time.monotonic() + peers.LINGER_SECONDS, self._net.deadline)
        while self._missing() and time.monotonic() < patience:
            await asyncio.sleep(_POLL_SECONDS)
        await together(line.closed.wait() for line in self._lines())

    def _missing(self) -> list[str]:
        owners = set(self._terms.owners) - self._owners.keys()
        workers = set(self._terms.workers) - self._workers.keys() - self.lost.keys()
        return [name for name in self._terms.parties if name in owners | workers]

    def survivors(self) -> list[str]:
        """Return the workers that are not lost, or raise if they are too few."""
        for name, line in self._workers.items():
            if line.broken.done():
                self.lost.setdefault(name, line.broken.result())
        survivors = [name for name in self._terms.workers if name not in self.lost]
        if len(survivors) <= 2 * self._terms.rules.collusion:
            raise QuorumError(f"{'; '.join(map(str, self.lost.values()))}; too few workers are left")
        return survivors

    def next_attempt(self, number: int, observations: int = 0) -> pb.Attempt:
        """Return the attempt of that number, on the workers that are left."""
        self.survivors()
        if self.lost:
            self._net.say(f"going on with the other workers: {'; '.join(map(str, self.lost.values()))}")
        return pb.Attempt(number=number, lost=self.lost, observations=observations)

    def _check_owners(self) -> None:
        for line in self._owners.values():
            if line.broken.done():
                raise line.broken.result()

    async def gather(self) -> list[Line]:
        """Wait for all owners and enough workers, and return the lines to the owners in the order of the file."""
        said: list[str] = []
        said_at = time.monotonic() - HEARTBEAT_SECONDS / 2
        enough_since = None
        while missing := self._missing():
            now = time.monotonic()
            self._check_owners()
            present = [name for name in self.survivors() if name in self._workers]
            if len(present) > 2 * self._terms.rules.collusion and len(self._owners) >= len(self._terms.owners):
                enough_since = now if enough_since is None else enough_since
                if now - enough_since > SPARE_SECONDS:
                    self.lost |= {name: self._absent.get(name) or Gone(name, "did not come") for name in missing}
            elif now > self._net.deadline:
                raise QuorumError(f"{', '.join(missing)} did not come in time")
            if now - said_at > HEARTBEAT_SECONDS:
                if missing != said and not self._net.own.variables:
                    self._net.say(f"waiting for {', '.join(missing)}")
                for line in self._lines():
                    line.mention(pb.Note(waiting=pb.Waiting(parties=missing)))
                said = missing
                said_at = now
            await asyncio.sleep(_POLL_SECONDS)
        self._check_owners()
        self.survivors()
        return [self._owners[name] for name in self._terms.owners]


def _for_others(error: Exception) -> str:
    if isinstance(error, Broken):
        return error.for_others
    if isinstance(error, Error):
        return str(error)
    return f"it failed with {type(error).__name__}"  # whose text could hold data
