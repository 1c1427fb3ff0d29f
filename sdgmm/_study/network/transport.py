"""Connections between parties over gRPC, under mutual TLS between the listed certificates.

The bytes of a connection may go straight to an address, through a proxy, through the analyst's relay, or through both.
Its TLS session runs from end to end in every case.
"""

import sys
from collections.abc import Awaitable, Callable, Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

import grpc

from sdgmm._study.network import relay
from sdgmm._study.network.bridges import Bridges
from sdgmm._study.network.call import PartyCall
from sdgmm._study.network.certificates import caller_of, server_name
from sdgmm._study.network.failures import Cut, Denied, Refused
from sdgmm._study.network.line import Connection
from sdgmm._study.network.proxy import Proxy
from sdgmm._study.network.tunnels import StandBy, open_tunnel
from sdgmm._study.terms import Party, Terms
from sdgmm.common.errors import InputError
from sdgmm.common.rpc import addresses, liveness, loop
from sdgmm.common.rpc.addresses import UnixAddress
from sdgmm.common.rpc.calls import Context, Handler
from sdgmm.common.rpc.channels import Security, open_channel, open_unix_channel
from sdgmm.common.rpc.duplex import DuplexCall
from sdgmm.common.rpc.serving import Running, Service
from sdgmm.common.rpc.tls import Credentials

SERVICE = "sdgmm.study.v1.Party"

# Takes a call from the named party until it is over, or raises Denied.
Answer = Callable[[str, Connection], Awaitable[None]]

_STATUS_CODES: dict[type[Exception], grpc.StatusCode] = {
    Denied: grpc.StatusCode.PERMISSION_DENIED,
    relay.NotStandingBy: grpc.StatusCode.NOT_FOUND,
    relay.Crowded: grpc.StatusCode.RESOURCE_EXHAUSTED,
}


class Transport:
    """`connect` works inside the block of `serving`."""

    _bridges: Bridges

    def __init__(self, terms: Terms, own: Party, key: bytes, proxy: str | None = None) -> None:
        self._terms = terms
        self._own = own
        self._key = key
        self._proxy = None if proxy is None else Proxy.parse(proxy)
        self._analyst = terms.parties[terms.rules.analyst]
        # Where its own roles reach each other, since its listed address may work only from outside.
        self._local_address = ""
        self._said = ""

    def _credentials(self, *trusted: Party) -> Credentials:
        return Credentials(b"".join(party.pem for party in trusted), self._own.pem, self._key)

    async def connect(self, name: str) -> Connection:
        try:
            return await liveness.hear(self._call(self._terms.parties[name], f"/{SERVICE}/Talk"))
        except liveness.Silence as silence:
            raise Cut(str(silence)) from None

    async def _call_relay(self, method: str) -> PartyCall:
        return await self._call(self._analyst, f"/{relay.SERVICE}/{method}")

    async def _call(self, party: Party, method: str) -> PartyCall:
        """Only that party's own certificate is trusted, so no other party, relay or proxy can stand in for it."""
        credentials = self._credentials(party)
        address = await self._way_to(party)
        if isinstance(address, UnixAddress):
            channel = open_unix_channel(address, credentials, server_name(party.certificate))
        elif (route := await addresses.look_up(address)).ips:
            channel = open_channel(route, Security(credentials), server_name(party.certificate))
        else:
            raise Cut("its name does not resolve")
        return PartyCall(party.name, DuplexCall(channel, method), channel)

    async def _way_to(self, party: Party) -> str:
        """Return the address that gRPC is to dial, once the proxy or the relay has opened the way behind it."""
        if party.name == self._own.name:
            return self._local_address
        if party.address is None:
            try:
                return await self._bridges.offer(await open_tunnel(self._call_relay, party.name))
            except Refused as refusal:
                raise Refused(party.name, f"cannot be reached, since {refusal}") from None
        if self._proxy:
            return await self._bridges.offer(await self._proxy.open(party.name, party.address))
        return party.address

    @contextmanager
    def serving(self, answer: Answer, listen: str | None) -> Iterator[None]:
        """Take calls meanwhile, if this party is a worker or the analyst. One without an address ignores `listen`."""
        service = Service(SERVICE, {}, {"Talk": self._handler(answer)})
        security = Security(self._credentials(*self._terms.parties.values()))
        with ExitStack() as ending:
            if self._proxy or relay.relayed_workers(self._terms):
                self._bridges = Bridges()
                ending.callback(self._bridges.remove)
                ending.callback(lambda: loop.run(self._bridges.drain()))
            if self._own.worker and self._own.address is None:
                self._local_address = address = self._bridges.new_address()
                ending.callback(Running(service, address, security).stop, 1)
                ending.enter_context(self._standing_by(address))
            elif self._own.worker or self._own.name == self._analyst.name:
                ending.enter_context(self._listening(service, listen or str(self._own.address), security))
            yield

    def _handler(self, answer: Answer) -> Handler:
        async def handle(_requests: Any, context: Context) -> None:
            try:
                if (caller := caller_of(context, self._terms)) is None:
                    raise Denied("the study does not list this certificate")
                await answer(caller, PartyCall(caller, context))
            except tuple(_STATUS_CODES) as reason:
                await context.abort(_STATUS_CODES[type(reason)], str(reason))

        return handle

    @contextmanager
    def _listening(self, service: Service, address: str, security: Security) -> Iterator[None]:
        switch = relay.Switch(self._terms)
        try:
            if self._own.name == self._analyst.name:
                relaying = {name: self._handler(method) for name, method in switch.methods().items()}
                server = Running(service, address, security, beside=[Service(relay.SERVICE, {}, relaying)])
            else:
                server = Running(service, address, security)
        except InputError as error:
            raise InputError(f"{error}; behind NAT, give --listen 0.0.0.0:PORT (listen=)") from None
        host, port = addresses.split(server.address)
        self._local_address = addresses.join({"0.0.0.0": "127.0.0.1", "::": "::1"}.get(host, host), port)
        try:
            yield
        finally:
            try:
                loop.run(switch.close())
            finally:
                server.stop(1)

    @contextmanager
    def _standing_by(self, server: UnixAddress) -> Iterator[None]:
        async def prepare() -> StandBy:
            return StandBy(self._call_relay, self._bridges, server, relay.MAX_TUNNELS * len(self._terms.parties))

        stand_by = loop.run(prepare())
        keeping = loop.submit(stand_by.keep(self._say_why_waiting))
        try:
            if not self._own.variables:  # an owner learns of a refusal on its own line to the analyst
                loop.run(stand_by.first_try())
            yield
        finally:
            keeping.cancel()

    def _say_why_waiting(self, failure: Exception) -> None:
        """An owner says that of its own line to the analyst."""
        problem = failure.problem if isinstance(failure, Refused) else f"cannot be reached: {failure}"
        if problem != self._said and not self._own.variables:
            sys.stderr.write(f"sdgmm: waiting for {self._analyst.name}, which {problem}\n")
        self._said = problem
