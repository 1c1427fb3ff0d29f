"""Dialling out through an HTTP proxy, by CONNECT.

gRPC can do that itself, but it lets `no_proxy` in the environment overrule the user, and can log the password.
"""

import base64
import os
import re
import socket
from dataclasses import dataclass, field
from typing import Self
from urllib.parse import unquote_to_bytes, urlsplit

from sdgmm._study.network.bridges import SocketStream, connect_socket
from sdgmm._study.network.failures import Cut, Refused
from sdgmm.common.errors import InputError
from sdgmm.common.rpc import addresses

_HEAD_BYTES = 16_384
_FORM = "write --proxy (proxy=) as http://HOST:PORT or http://USER:PASSWORD@HOST:PORT"
_LOGIN = "wants a user name and a password, or other ones; give them as http://USER:PASSWORD@HOST:PORT"
# The statuses after which another try is of no use, and could lock the user's account.
_REFUSALS = {401: _LOGIN, 403: "forbids it; ask its keeper to allow CONNECT to that host and port", 407: _LOGIN}


@dataclass(frozen=True)
class Proxy:
    address: str
    # USER:PASSWORD, or nothing.
    login: bytes = field(repr=False)

    @classmethod
    def parse(cls, url: object) -> Self:
        """No error repeats any part of the URL, since a mistyped one can have its password anywhere."""
        if not isinstance(url, str) or not url.lower().startswith("http://"):
            raise InputError(f"the proxy's URL does not start with http://; {_FORM}")
        try:
            parts = urlsplit(url)
            port = 80 if parts.port is None else parts.port
        except ValueError:
            parts = None
        if parts is None or parts.path not in ("", "/") or parts.query or parts.fragment or port == 0:
            raise InputError(
                f"the proxy's URL does not end with a host and a port from 1 to 65535; {_FORM}, "
                "with %2F for /, %3F for ? and %23 for # in a password"
            )
        if not _ascii_host(parts.hostname or ""):
            raise InputError(f"the proxy's URL names no valid host; {_FORM}")
        login = unquote_to_bytes(os.fsencode(f"{parts.username}:{parts.password or ''}")) if parts.username else b""
        return cls(addresses.join(str(parts.hostname), port), login)

    async def open(self, name: str, address: str) -> SocketStream:
        """Return a stream to the party of that name and address. The proxy looks its host up."""
        host, port = addresses.split(address)
        if not (host := _ascii_host(host)):
            raise Refused(name, "cannot be reached: its address has no valid host name")
        target = addresses.join(host, port)
        lines = [f"CONNECT {target} HTTP/1.1", f"Host: {target}"]
        if self.login:
            lines.append(f"Proxy-Authorization: Basic {base64.b64encode(self.login).decode()}")
        stream = await self._connect()
        try:
            await stream.write("\r\n".join([*lines, "", ""]).encode())
            status = await self._status(stream)
            if status in _REFUSALS:
                raise Refused(name, f"cannot be reached: the proxy {self.address} (HTTP {status}) {_REFUSALS[status]}")
            if not 200 <= status < 300:
                raise Cut(f"the proxy {self.address} did not get through to {target} (HTTP {status})")
        except BaseException:
            await stream.close()
            raise
        return stream

    async def _connect(self) -> SocketStream:
        route = await addresses.look_up(self.address)
        problem = "its name does not resolve"
        for ip in route.ips:
            try:
                return await connect_socket(socket.AF_INET6 if ":" in ip else socket.AF_INET, (ip, route.port))
            except OSError as error:
                problem = os.strerror(error.errno or 0).lower()
        raise Cut(f"the proxy {self.address} does not answer: {problem}")

    async def _status(self, stream: SocketStream) -> int:
        """Read the head of the reply, and not a byte more. Its words are never shown, as they could echo the login."""
        head = bytearray()
        while not head.endswith((b"\r\n\r\n", b"\n\n")) and len(head) < _HEAD_BYTES:
            if (byte := await stream.read(1)) is None:
                break
            head += byte
        if len(head) == _HEAD_BYTES or not (match := re.match(rb"HTTP/1\.[01] (\d{3})\s", head)):
            raise Cut(f"the proxy {self.address} gave no HTTP reply; check its address")
        return int(match[1])


def _ascii_host(host: str) -> str:
    """Return the host as a request may spell it, or nothing if it is no host name or IP address."""
    try:
        spelled = host.encode("idna").decode()
    except UnicodeError:
        return ""
    return spelled if re.fullmatch(r"[\w.:%-]+", spelled) else ""
