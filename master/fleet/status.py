"""Ask each worker how it is."""

import asyncio
from collections.abc import Sequence
from typing import Any

import grpc
from grpc_health.v1 import health_pb2, health_pb2_grpc

from sdgmm.common.rpc.channels import Security, explain, open_channel
from sdgmm.common.rpc.framing import printable
from sdgmm.common.stubs import worker_pb2
from sdgmm.common.stubs.master_pb2 import WorkerStatus
from sdgmm.master.fleet.discovery import UNRESOLVED, Entry, Machine, discover
from sdgmm.master.options import Options
from sdgmm.master.plans.planning import fewest_workers

_SECONDS = 5.0


async def _describe(machine: Machine, security: Security) -> worker_pb2.Description | str:
    """Return the worker's description of itself, or as text the reason why there is none."""
    if not machine.route.ips:
        return UNRESOLVED
    try:
        async with open_channel(machine.route, security) as channel:
            health = await health_pb2_grpc.HealthStub(channel).Check(health_pb2.HealthCheckRequest(), timeout=_SECONDS)
            if health.status != health_pb2.HealthCheckResponse.SERVING:
                return "it is shutting down"
            describe: Any = channel.unary_unary("/sdgmm.v1.Worker/Describe", None, worker_pb2.Description.FromString)
            return await describe(b"", timeout=_SECONDS) or "its reply cannot be parsed"
    except grpc.aio.AioRpcError as error:
        timed_out = error.code() == grpc.StatusCode.DEADLINE_EXCEEDED
        return f"it was silent for {_SECONDS:g} s: frozen, or cut off" if timed_out else explain(error)


async def survey(entries: Sequence[Entry], security: Security) -> list[WorkerStatus]:
    """Return the status of every machine. Machines are grouped into operators as for a job with default keywords."""
    usual = Options()
    operators = await discover(entries, fewest_workers(usual, product=False), usual.collusion)
    machines = {machine: operator for operator in operators for machine in operator.machines}
    replies = await asyncio.gather(*(_describe(machine, security) for machine in machines))
    statuses = []
    claimed = dict[str, str]()
    for (machine, operator), reply in zip(machines.items(), replies, strict=True):
        status = WorkerStatus(address=machine.address, operator=operator.name)
        if isinstance(reply, str):
            status.problem = reply
        elif reply.identity in claimed:
            status.problem = f"it is the same worker as {claimed[reply.identity]}"
        else:
            claimed[reply.identity] = machine.address
            status.version, status.kernel = printable(reply.version, 30), printable(reply.kernel, 30)
            for limit in ("threads", "max_memory", "max_jobs", "max_rows", "max_fields"):
                setattr(status, limit, getattr(reply, limit))
        statuses.append(status)
    return statuses


def serving_operators(statuses: Sequence[WorkerStatus]) -> int:
    """Return how many operators have a machine that is serving.

    A master of the first release names no operators, so there every address counts.
    """
    return len({status.operator or status.address for status in statuses if not status.problem})
