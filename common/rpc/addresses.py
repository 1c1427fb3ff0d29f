"""HOST:PORT, what it resolves to, and whether a host is this machine."""

import asyncio
import ipaddress
import socket
from dataclasses import dataclass

from sdgmm.common.errors import InputError

_RESOLVE_SECONDS = 10.0


@dataclass(frozen=True)
class Route:
    """A name and what it resolved to. gRPC dials these addresses: its own resolver could find others, or stall."""

    host: str
    port: int
    # Empty if the name does not resolve.
    ips: tuple[str, ...]


class UnixAddress(str):
    """The path of a Unix socket, in place of HOST:PORT. As a type of its own, it cannot come from a user or a peer."""


def split(address: str) -> tuple[str, int]:
    host, _, port = str(address).strip().rpartition(":")
    bare = host.removeprefix("[").removesuffix("]")
    if not (bare and port.isascii() and port.isdigit() and int(port) < 65536) or (":" in host and bare == host):
        raise InputError(f"{address!r} is not an address; write HOST:PORT, such as 127.0.0.1:50051 or [::1]:50051")
    return bare, int(port)


def join(host: str, port: int) -> str:
    return f"[{host}]:{port}" if ":" in host else f"{host}:{port}"


def resolve(host: str) -> list[str]:
    """The host's IP addresses, IPv4 first. Empty if it has none."""
    try:
        found = {str(entry[4][0]) for entry in socket.getaddrinfo(host, None, type=socket.SOCK_STREAM)}
    except (OSError, UnicodeError):
        return []
    return sorted(found, key=lambda ip: (":" in ip, int(ipaddress.ip_address(ip))))


async def look_up(address: str) -> Route:
    host, port = split(address)
    if host.lower() == "localhost":
        return Route(host, port, ("127.0.0.1", "::1"))
    if is_ip(host):
        return Route(host, port, (host,))
    try:
        return Route(host, port, tuple(await asyncio.wait_for(asyncio.to_thread(resolve, host), _RESOLVE_SECONDS)))
    except TimeoutError:
        return Route(host, port, ())


def is_ip(host: str) -> bool:
    try:
        ipaddress.ip_address(host)
    except ValueError:
        return False
    return True


def is_loopback(host: str) -> bool:
    """Judged by the name alone: what DNS says of another name could change before the connection is made."""
    return ipaddress.ip_address(host).is_loopback if is_ip(host) else host.lower() == "localhost"
