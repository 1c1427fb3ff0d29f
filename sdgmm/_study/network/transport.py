"""Connections between parties over gRPC, under mutual TLS between the listed certificates."""

import asyncio
from collections.abc import Awaitable, Callable, Iterator
from contextlib import contextmanager
from typing import Any

import grpc

from sdgmm._study.network.certificates import caller_of, server_name
from sdgmm._study.network.failures import Cut, Denied, Refused
from sdgmm._study.network.line import Connection
from sdgmm._study.terms import Party, Terms
from sdgmm.common.errors import InputError
from sdgmm.common.rpc import addresses, framing
from sdgmm.common.rpc.calls import Context
from sdgmm.common.rpc.channels import Security, explain, open_channel
from sdgmm.common.rpc.duplex import DuplexCall
from sdgmm.common.rpc.serving import Running, Service
from sdgmm.common.rpc.tls import Credentials

SERVICE = "sdgmm.study.v1.Party"

# Takes a call from the named party until it is over, or raises Denied.
Answer = Callable[[str, Connection], Awaitable[None]]


class _Call:
    """Either end of one call. The end that dialled has a channel of its own."""

    def __init__(self, peer: str, stream: Any, channel: grpc.aio.Channel | None = None) -> None:
        self.dialled = channel is not None
        self._peer = peer
        self._stream = stream
        self._channel = channel

    async def read(self) -> bytes | None:
        try:
            raw = await self._stream.read()
        except grpc.aio.AioRpcError as error:
            raise _failure(self._peer, error) from None
        except (grpc.aio.BaseError, asyncio.InvalidStateError):
            raise Cut("the connection was lost") from None
        return raw if isinstance(raw, bytes) else None

    async def write(self, message: bytes) -> None:
        try:
            await self._stream.write(message)
        except (grpc.aio.BaseError, grpc.RpcError, asyncio.InvalidStateError):
            raise Cut("the connection was lost") from None

    async def close(self) -> None:
        if self._channel:
            await self._channel.close()


def _failure(name: str, error: grpc.aio.AioRpcError) -> Exception:
    # gRPC gives a failed handshake no status code of its own.
    if "CERTIFICATE_VERIFY_FAILED" in (error.details() or ""):
        return Refused(name, "is not the one at its address: another certificate answers than our study file lists")
    if error.code() == grpc.StatusCode.PERMISSION_DENIED:
        return Refused(name, f"refused the call: {framing.printable(error.details() or '')}")
    return Cut(explain(error))


class Transport:
    def __init__(self, terms: Terms, own: Party, key: bytes, proxy: str | None = None) -> None:
        self._terms = terms
        self._own = own
        self._key = key
        self._proxy = proxy
        # Where its own roles reach each other, since its listed address may work only from outside.
        self._local_address: str | None = None

    def _security(self, *trusted: Party) -> Security:
        return Security(Credentials(b"".join(party.pem for party in trusted), self._own.pem, self._key))

    async def connect(self, name: str) -> Connection:
        """Only that party's own certificate is trusted, so no other party can stand in for it."""
        party = self._terms.parties[name]
        route = await addresses.look_up(str(self._local_address if party is self._own else party.address))
        if not route.ips:
            raise Cut("its name does not resolve")
        channel = open_channel(route, self._security(party), server_name(party.certificate))
        return _Call(name, DuplexCall(channel, f"/{SERVICE}/Talk"), channel)

    @contextmanager
    def serving(self, answer: Answer, listen: str | None) -> Iterator[None]:
        """Take calls meanwhile, if this party is a worker or the analyst."""
        if not (self._own.worker or self._own.name == self._terms.rules.analyst):
            yield
            return

        async def talk(_requests: Any, context: Context) -> None:
            try:
                if (caller := caller_of(context, self._terms)) is None:
                    raise Denied("the study does not list this certificate")
                await answer(caller, _Call(caller, context))
            except Denied as reason:
                await context.abort(grpc.StatusCode.PERMISSION_DENIED, str(reason))

        security = self._security(*self._terms.parties.values())
        try:
            server = Running(Service(SERVICE, {}, {"Talk": talk}), listen or str(self._own.address), security)
        except InputError as error:
            raise InputError(f"{error}; behind NAT, give --listen 0.0.0.0:PORT (listen=)") from None
        host, port = addresses.split(server.address)
        self._local_address = addresses.join({"0.0.0.0": "127.0.0.1", "::": "::1"}.get(host, host), port)
        try:
            yield
        finally:
            server.stop(1)
