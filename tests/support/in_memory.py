"""A whole study in one event loop, with no socket, in which any party can be made to cheat."""

import asyncio
import json
import time
from collections import Counter
from dataclasses import dataclass, field

import sdgmm
from sdgmm._certificates import write_party_key
from sdgmm._study.holdings import described, numeric
from sdgmm._study.holdings.samples import check_values
from sdgmm._study.network.failures import Cut, Denied, Refused
from sdgmm._study.network.peers import Network
from sdgmm._study.roles import casting
from sdgmm._study.terms import read_terms
from sdgmm._tables import Reading


def toml(value):
    if isinstance(value, dict):
        return "{ " + ", ".join(f"{json.dumps(key)} = {toml(each)}" for key, each in value.items()) + " }"
    return json.dumps(value)


def write_study(folder, owners, analyst="university", helpers=None, **keys):
    """Write a study file and its keys. All parties are workers, and helpers without data make up three of those."""
    keys = {"format": 2, "name": "test", "split": "observations", "analyst": analyst} | keys
    names = list(dict.fromkeys([*owners, analyst]))
    names += [f"helper{at}" for at in range(max(0, 3 - len(names)) if helpers is None else helpers)]
    parties = {}
    for port, name in enumerate(names, 1):
        if not (folder / f"{name}.pem").exists():
            write_party_key(folder, name)
        parties[name] = {"certificate": f"{name}.pem", "worker": True, "address": f"127.0.0.1:{port}"}
        if name in owners:
            parties[name]["variables"] = list(owners[name])
    text = "".join(f"{key} = {toml(value)}\n" for key, value in (keys | {"parties": parties}).items())
    (folder / "study.toml").write_text(text)
    return folder / "study.toml"


class Pipe:
    """One end of a connection. Like a socket, it holds only so much that has not been read."""

    def __init__(self, board, owner, peer, dialled):
        self.dialled = dialled
        self.other = None
        self.failure = None
        self._board = board
        self._route = owner, peer
        self._messages = asyncio.Queue()
        self._room = asyncio.Semaphore(8)

    async def read(self):
        message = await self._messages.get()
        self._room.release()
        if message is None and self.failure:
            raise self.failure
        return message

    async def write(self, message):
        await self.other._room.acquire()
        if set(self._route) & self._board.dead:
            raise Cut("the connection was lost")
        self._board.sent[self._route] += len(message)
        self.other._messages.put_nowait(self._board.tamper(*self._route, message))

    async def close(self):
        self.other._messages.put_nowait(None)


@dataclass
class Switchboard:
    path: object
    # Given the sender, the receiver and a serialized message, it returns the message that arrives.
    tamper: object = lambda sender, receiver, message: message
    said: dict = field(default_factory=dict)
    sent: Counter = field(default_factory=Counter)
    dead: set = field(default_factory=set)
    nets: dict = field(default_factory=dict)
    _pipes: list = field(default_factory=list)
    _calls: list = field(default_factory=list)

    def kill(self, name):
        """Cut all of a party's connections, for good."""
        self.dead.add(name)
        for pipe in self._pipes:
            if name in pipe._route:
                pipe._messages.put_nowait(None)

    async def _connect(self, caller, name):
        if {caller, name} & self.dead:
            raise Cut("connection refused")
        near, far = Pipe(self, caller, name, True), Pipe(self, name, caller, False)
        near.other, far.other = far, near
        self._pipes += [near, far]

        async def answer():
            try:
                await self.nets[name].answer(caller, far)
            except Denied as reason:
                near.failure = Refused(name, f"refused the call: {reason}")

        self._calls.append(asyncio.create_task(answer()))
        return near

    async def _play(self, data):
        terms = read_terms(self.path)
        casts = {}
        for name, party in terms.parties.items():
            say = self.said.setdefault(name, []).append
            key = party.certificate_path.with_suffix(".key").read_bytes()
            connect = lambda peer, name=name: self._connect(name, peer)  # noqa: E731
            self.nets[name] = Network(terms, party, key, connect, say, time.monotonic() + 100)
            held = None
            if party.variables:
                held = (numeric if terms.format == 1 else described).load(data[name], terms, name, Reading(), say)
                if terms.format > 1:
                    check_values(held, terms, name)
            casts[name] = await casting.cast(self.nets[name], held, lambda outcome: None)

        async def perform(name):
            try:
                return await casting.perform(casts[name], 200, leads=name == terms.rules.analyst)
            except sdgmm.Error as error:
                return error

        return dict(zip(casts, await asyncio.gather(*map(perform, casts)), strict=True))

    def outcomes(self, data):
        """Return each party's result or error."""
        return asyncio.run(self._play(data))

    def result(self, data):
        outcome = self.outcomes(data)[read_terms(self.path).rules.analyst]
        if isinstance(outcome, Exception):
            raise outcome
        return outcome


def by_observations(folder, sites, **keys):
    """Return the results of a study whose sites hold these frames."""
    data = {f"site{at}": frame for at, frame in enumerate(sites)}
    return Switchboard(write_study(folder, data, **keys)).result(data)


def by_variables(folder, frame, holdings, **keys):
    """Return the results of a study whose owners hold these lists of the frame's columns."""
    owners = {f"owner{at}": columns for at, columns in enumerate(holdings)}
    return Switchboard(write_study(folder, owners, split="variables", **keys)).result(dict.fromkeys(owners, frame))
