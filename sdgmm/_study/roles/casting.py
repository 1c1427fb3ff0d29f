"""The roles that one party has, and playing them side by side."""

import asyncio
from collections.abc import Callable, Coroutine
from functools import partial
from typing import Any

from sdgmm._study.holdings.numeric import Holdings
from sdgmm._study.holdings.table import OwnedTable
from sdgmm._study.network import peers
from sdgmm._study.network.attendance import Attendance
from sdgmm._study.network.gathering import Gathering
from sdgmm._study.network.peers import Network
from sdgmm._study.network.reception import Reception
from sdgmm._study.results import Results
from sdgmm._study.roles import analyst, owner, worker
from sdgmm._study.roles.released import analyst as released_analyst
from sdgmm._study.roles.released import owner as released_owner
from sdgmm._study.roles.released import worker as released_worker
from sdgmm._study.summary import Summary
from sdgmm.common.errors import InputError, QuorumError
from sdgmm.common.rpc.calls import abandon

Outcome = Results | Summary
# An owner's table, or the reason why it cannot take part.
Held = OwnedTable | Holdings | InputError
Role = Callable[[], Coroutine[Any, Any, Outcome | None]]


async def cast(net: Network, held: Held | None, keep: Callable[[Any], None]) -> list[Role]:
    """Return the party's roles, with those whose errors say most first. From now on it can take calls."""
    first_format = net.terms.format == 1
    roles: list[Role] = []
    if net.own.name == net.terms.rules.analyst:
        roles.append(partial(released_analyst.lead if first_format else analyst.lead, net, Gathering(net), keep))
    if isinstance(held, InputError):
        roles.append(partial(Attendance(net).decline, held))
    elif isinstance(held, Holdings):
        roles.append(partial(Attendance(net).play, partial(released_owner.take_part, net, held)))
    elif held is not None:
        roles.append(partial(Attendance(net).play, partial(owner.take_part, net, held)))
    if net.own.worker:
        roles.append(Reception(net, partial((released_worker if first_format else worker).prepare, net)).until_the_end)
    return roles


async def perform(roles: list[Role], timeout: float | None, *, leads: bool) -> Outcome | None:
    """Play the roles until all have ended. With `leads`, the first is the analyst's."""
    tasks = [asyncio.create_task(role()) for role in roles]
    try:
        done, _ = await asyncio.wait(tasks, timeout=timeout, return_when=asyncio.FIRST_EXCEPTION)
        if not all(task.done() for task in tasks):
            if not any(task.exception() for task in done):
                raise QuorumError(f"the study did not finish within its timeout of {timeout:g} s")
            # The analyst tells the others, and those that are late. Any other role has little left to do.
            await asyncio.wait(tasks, timeout=peers.LINGER_SECONDS + 5 if leads else 1)
        if leads and tasks[0].done() and not tasks[0].exception():
            return tasks[0].result()
        errors = [error for task in tasks if task.done() and (error := task.exception())]
        if errors:
            raise min(errors, key=lambda error: isinstance(error, QuorumError))
        return None
    finally:
        for task in tasks:
            abandon(task)
