"""One party of a study, in all its roles."""

import asyncio
import os
import sys
import time
from collections.abc import Callable, Coroutine
from pathlib import Path
from typing import Any

from sdgmm._study import holdings
from sdgmm._study.holdings import Holdings
from sdgmm._study.roles import network
from sdgmm._study.roles.analyst import Analyst
from sdgmm._study.roles.network import Network
from sdgmm._study.roles.owner import Owner, disclosure
from sdgmm._study.roles.worker import Worker
from sdgmm._study.summary import Summary
from sdgmm._study.terms import Terms, read_terms
from sdgmm._tables import Reading
from sdgmm.common.errors import InputError, QuorumError
from sdgmm.common.naming import public
from sdgmm.common.rpc import addresses, loop
from sdgmm.common.rpc.calls import abandon
from sdgmm.common.rpc.serving import Running
from sdgmm.master.options import positive

WAIT_SECONDS = 3600.0


def _say(message: str) -> None:
    sys.stderr.write(f"sdgmm: {message}\n")


@public
class Study:
    """A study file. Each of its parties calls `run`, on its own machine."""

    def __init__(self, path: str | os.PathLike[str]) -> None:
        self._path = Path(path)
        self._terms = read_terms(self._path)

    def __repr__(self) -> str:
        return f"Study({str(self._path)!r})"

    def __reduce__(self) -> tuple[Any, ...]:
        return Study, (self._path,)

    def run(
        self,
        name: str,
        data: Any = None,
        *,
        private_key: str | os.PathLike[str] | None = None,
        listen: str | None = None,
        wait: float = WAIT_SECONDS,
        timeout: float | None = None,
    ) -> Summary | None:
        """Play all of a party's roles until the study is done. The analyst gets the `Summary`, and others None.

        An owner's `data` is a table, or the name of a file. `private_key` is by default NAME.key beside the party's
        certificate. `listen` is where to serve, if not at the listed address. `wait` is how many seconds the other
        parties have to come, and `timeout` how many the whole study may take.
        """
        return play(self._terms, name, data, Reading(), private_key, listen, wait, timeout, lambda summary: None)


def play(
    terms: Terms,
    name: str,
    data: Any,
    reading: Reading,
    private_key: str | os.PathLike[str] | None,
    listen: str | None,
    wait: float,
    timeout: float | None,
    keep: Callable[[Summary], None],
) -> Summary | None:
    if name not in terms.parties:
        raise InputError(f"the study has no party {name!r}; its parties are {', '.join(terms.parties)}")
    party, wait, timeout = terms.parties[name], positive("wait", wait), timeout and positive("timeout", timeout)
    if party.variables and data is None:
        raise InputError(f"{name} is an owner, so it needs --data (data=)")
    if data is not None and not party.variables:
        raise InputError(f"the study lists no variables for {name}, so it takes no data")
    key = network.read_key(Path(private_key or party.certificate_path.with_name(f"{name}.key")), party)
    network.check_dates(terms)

    held: Holdings | InputError | None = None
    if party.variables:
        try:
            held = holdings.load(data, terms, name, reading, _say)
        except InputError as error:
            _say(f"this party's data cannot be used; telling the others, for up to {network.LINGER_SECONDS:g} s")
            held = error
        else:
            for line in disclosure(terms, name):
                _say(line)
    net = Network(terms, party, key, _say, time.monotonic() + wait)
    roles = loop.run(_roles(net, held, keep))
    listens, server = party.worker or name == terms.rules.analyst, None
    try:
        if listens:
            server = _serve(net, listen or str(party.address))
        return loop.run(_play(roles, timeout))
    finally:
        if server:
            server.stop(1)


def _serve(net: Network, address: str) -> Running:
    try:
        server = Running(net.service(), address, net.security(*net.terms.parties.values()))
    except InputError as error:
        raise InputError(f"{error}; behind NAT, give --listen 0.0.0.0:PORT (listen=)") from None
    host, port = addresses.split(server.address)
    net.local_address = addresses.join({"0.0.0.0": "127.0.0.1", "::": "::1"}.get(host, host), port)
    return server


Role = Callable[[], Coroutine[Any, Any, Summary | None]]


async def _roles(net: Network, held: Holdings | InputError | None, keep: Callable[[Summary], None]) -> list[Role]:
    """Those whose errors say most come first."""
    roles: list[Role] = []
    if net.own.name == net.terms.rules.analyst:
        roles.append(Analyst(net, keep).run)
    if held is not None:
        roles.append(Owner(net, held).run)
    if net.own.worker:
        roles.append(Worker(net).run)
    return roles


async def _play(roles: list[Role], timeout: float | None) -> Summary | None:
    tasks = [asyncio.create_task(role()) for role in roles]
    try:
        done, _ = await asyncio.wait(tasks, timeout=timeout, return_when=asyncio.FIRST_EXCEPTION)
        if not all(task.done() for task in tasks):
            if not any(task.exception() for task in done):
                raise QuorumError(f"the study did not finish within its timeout of {timeout:g} s")
            # The analyst tells the others, and those that are late. Any other role has little left to do.
            leads = isinstance(getattr(roles[0], "__self__", None), Analyst)
            await asyncio.wait(tasks, timeout=network.LINGER_SECONDS + 5 if leads else 1)
        errors = [error for task in tasks if task.done() and (error := task.exception())]
        if errors:
            raise min(errors, key=lambda error: isinstance(error, QuorumError))
        return tasks[0].result()
    finally:
        for task in tasks:
            abandon(task)
