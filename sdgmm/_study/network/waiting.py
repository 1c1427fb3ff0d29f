"""Waiting for several things at once."""

import asyncio
from collections.abc import Awaitable, Iterable
from typing import Any, TypeVar

from sdgmm._study.network.failures import Broken
from sdgmm.common.rpc.calls import abandon

T = TypeVar("T")


async def first_of(work: Awaitable[T], *alarms: "asyncio.Future[Broken]") -> T:
    """Return the result of `work`, unless an alarm goes off before it. Then raise that alarm's failure."""
    task = asyncio.ensure_future(work)
    either: list[asyncio.Future[Any]] = [task, *alarms]
    try:
        await asyncio.wait(either, return_when=asyncio.FIRST_COMPLETED)
        if task.done():
            return task.result()
        raise next(alarm.result() for alarm in alarms if alarm.done())
    finally:
        abandon(task)


async def together(works: Iterable[Awaitable[T]]) -> list[T]:
    """Return all results. The first error cancels the rest."""
    tasks = [asyncio.ensure_future(work) for work in works]
    try:
        return await asyncio.gather(*tasks)
    finally:
        for task in tasks:
            abandon(task)
