"""Reaching the other parties, and knowing who has called. All trust comes from the listed certificates."""

import asyncio
import time
from collections.abc import Awaitable, Callable
from contextlib import suppress
from dataclasses import dataclass, field
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

import grpc
from cryptography import x509
from cryptography.hazmat.primitives.serialization import Encoding, load_pem_private_key
from cryptography.x509.oid import NameOID

from sdgmm._study.roles import lines
from sdgmm._study.roles.lines import Broken, Line
from sdgmm._study.terms import Party, Terms
from sdgmm.common.errors import InputError, ProtocolError
from sdgmm.common.rpc import addresses, framing
from sdgmm.common.rpc.calls import Context
from sdgmm.common.rpc.channels import Security, explain, open_channel
from sdgmm.common.rpc.serving import Service
from sdgmm.common.rpc.tls import Credentials
from sdgmm.common.stubs import study_pb2 as pb

SERVICE = "sdgmm.study.v1.Party"
# A party that fails stays this long, to tell those that have not arrived yet.
LINGER_SECONDS = 10.0
_FIRST_RETRY_SECONDS, _LONGEST_RETRY_SECONDS = 0.01, 0.5
_DIFFERENT = "has a different study file; agree on one, with its certificates, and start again"


class Denied(Exception):
    """A call is refused, and the study goes on."""


# Given who calls and its hello, it refuses, or returns what to do with the line.
Admit = Callable[[str, pb.Hello], Callable[[Line], Awaitable[None]]]


def read_key(path: Path, party: Party) -> bytes:
    try:
        public = load_pem_private_key(key := path.read_bytes(), None).public_key()
    except OSError as error:
        raise InputError(f"cannot read the private key {path}: {error.strerror}; give --private-key") from None
    except (ValueError, TypeError):
        raise InputError(f"{path} is not a private key in a PEM file without a password") from None
    if public != party.certificate.public_key():
        raise InputError(f"{path} is not the key of the certificate that the study lists for {party.name}")
    return key


def check_dates(terms: Terms) -> None:
    for name, party in terms.parties.items():
        if not party.certificate.not_valid_before_utc < datetime.now(UTC) < party.certificate.not_valid_after_utc:
            raise InputError(f"the certificate of {name} has expired, or is not valid yet; check it and the clock")


def _server_name(certificate: x509.Certificate) -> str:
    with suppress(x509.ExtensionNotFound, IndexError):
        names = certificate.extensions.get_extension_for_class(x509.SubjectAlternativeName).value
        return names.get_values_for_type(x509.DNSName)[0]
    return "".join(str(name.value) for name in certificate.subject.get_attributes_for_oid(NameOID.COMMON_NAME)[:1])


@dataclass
class Network:
    """One party's place in it."""

    terms: Terms
    own: Party
    key: bytes = field(repr=False)
    say: Callable[[str], None]
    # When it stops waiting for parties that have not arrived, by the monotonic clock.
    deadline: float
    # Where its own roles reach each other, since its listed address may work only from outside.
    local_address: str | None = None
    admissions: dict[int, Admit] = field(default_factory=dict)

    def security(self, *trusted: Party) -> Security:
        return Security(Credentials(b"".join(party.pem for party in trusted), self.own.pem, self.key))

    def service(self) -> Service:
        return Service(SERVICE, {}, {"Talk": self._answer})

    def _hello(self, purpose: Any = None, attempt: pb.Attempt | None = None) -> bytes:
        return pb.Note(hello=pb.Hello(digest=self.terms.digest, purpose=purpose, attempt=attempt)).SerializeToString()

    def _caller(self, context: Context) -> str | None:
        """TLS also accepts a certificate that a listed party has signed in another's name, so compare the bytes."""
        for pem in list(context.auth_context().get("x509_pem_cert", ()))[:1]:
            with suppress(ValueError):
                shown = x509.load_pem_x509_certificate(pem).public_bytes(Encoding.PEM)
                return next((name for name, party in self.terms.parties.items() if party.pem == shown), None)
        return None

    async def _answer(self, _requests: Any, context: Context) -> None:
        if (caller := self._caller(context)) is None:
            await context.abort(grpc.StatusCode.PERMISSION_DENIED, "the study does not list this certificate")
        line = Line(caller, context)
        try:
            async with asyncio.timeout(lines.SILENCE_SECONDS):
                hello = (await line.receive("hello")).hello
            if hello.purpose not in self.admissions:
                raise Denied(f"{self.own.name} has no such role in its study file")
            handle = self.admissions[hello.purpose](caller, hello)
            await line.send(pb.Note.FromString(self._hello()))
            if hello.digest != self.terms.digest:
                line.fault(_DIFFERENT)
                await line.flushed()  # so that it gets our digest, and can say the same
            await handle(line)
        except Denied as reason:
            line.close()
            await context.abort(grpc.StatusCode.PERMISSION_DENIED, str(reason))
        except (Broken, TimeoutError):
            pass
        finally:
            line.close()

    async def dial(self, name: str, purpose: Any, attempt: pb.Attempt | None = None) -> Line:
        """Once. Only that party's own certificate is trusted, so no other party can stand in for it."""
        party = self.terms.parties[name]
        route = await addresses.look_up(str(self.local_address if party is self.own else party.address))
        if not route.ips:
            raise Absent(name, "cannot be reached: its name does not resolve")
        channel = open_channel(route, self.security(party), _server_name(party.certificate))
        try:
            call: Any = channel.stream_stream(f"/{SERVICE}/Talk")()
            async with asyncio.timeout(lines.SILENCE_SECONDS):
                with suppress(grpc.aio.AioRpcError, asyncio.InvalidStateError):  # the read says why
                    await call.write(self._hello(purpose, attempt))
                while (raw := await call.read()) == lines.HEARTBEAT:
                    pass
            reply = framing.parse(raw, pb.Note) if isinstance(raw, bytes) else None
            if not isinstance(reply, pb.Note) or not reply.HasField("hello"):
                raise Broken(name, "broke the protocol: it did not say hello")
            if reply.hello.digest != self.terms.digest:
                raise Broken(name, _DIFFERENT)
        except BaseException as error:
            await channel.close()
            raise _failure(name, error) from None
        return Line(name, call, channel)

    async def reach(self, name: str, purpose: Any, on_absent: Callable[[Broken], None]) -> Line:
        """Until it is there."""
        pause = _FIRST_RETRY_SECONDS
        while True:
            try:
                return await self.dial(name, purpose)
            except Absent as absent:
                if time.monotonic() > self.deadline:
                    raise Broken(name, f"did not come in time, and {absent.problem}") from None
                on_absent(absent)
            await asyncio.sleep(pause)
            pause = min(1.5 * pause, _LONGEST_RETRY_SECONDS)


class Absent(Broken):
    """It may yet come."""


def _failure(name: str, error: BaseException) -> BaseException:
    if isinstance(error, TimeoutError):
        return Absent(name, f"cannot be reached: it was silent for {lines.SILENCE_SECONDS:g} s")
    if isinstance(error, ProtocolError):
        return Broken(name, f"broke the protocol: {error}")
    if not isinstance(error, grpc.aio.AioRpcError):
        return error
    if "CERTIFICATE_VERIFY_FAILED" in (error.details() or ""):
        return Broken(name, "is not the one at its address: another certificate answers than our study file lists")
    if error.code() == grpc.StatusCode.PERMISSION_DENIED:
        return Broken(name, f"refused the call: {framing.printable(error.details() or '')}")
    return Absent(name, f"cannot be reached: {explain(error)}")
