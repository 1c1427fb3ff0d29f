"""The one place that builds gRPC channels and servers."""

import os
import re
from dataclasses import dataclass
from typing import Self

import grpc

from sdgmm.common import errors
from sdgmm.common.errors import InputError
from sdgmm.common.rpc import addresses, tls
from sdgmm.common.rpc.framing import MESSAGE_BYTES, printable

# A client raises the first error of the code that it receives.
STATUS_CODES: dict[type[errors.Error], grpc.StatusCode] = {
    errors.InputError: grpc.StatusCode.INVALID_ARGUMENT,
    errors.ProtocolError: grpc.StatusCode.INVALID_ARGUMENT,
    errors.PlanError: grpc.StatusCode.FAILED_PRECONDITION,
    errors.QuorumError: grpc.StatusCode.ABORTED,
    errors.LimitError: grpc.StatusCode.RESOURCE_EXHAUSTED,
}

_SHARED_OPTIONS = [
    # Also what bounds the memory that one hostile message can take.
    ("grpc.max_receive_message_length", MESSAGE_BYTES),
    # These free a connection to a vanished peer, even one that the application is not reading from or has closed in
    # mid-write. On a slow link a ping queues behind data, hence the long wait; jobs go by heartbeats instead.
    ("grpc.keepalive_time_ms", 10_000),
    ("grpc.keepalive_timeout_ms", 60_000),
    ("grpc.http2.ping_timeout_ms", 60_000),
    ("grpc.http2.max_pings_without_data", 0),
    # Shares do not compress, and a hostile message must not expand.
    ("grpc.compression_enabled_algorithms_bitset", 1),
    ("grpc.per_message_decompression", 0),
    # A fixed window per stream. Left to itself gRPC grows it without bound, and a slow reader's memory with it.
    ("grpc.http2.bdp_probe", 0),
    ("grpc.http2.lookahead_bytes", 8 << 20),
    ("grpc.http2.max_frame_size", MESSAGE_BYTES),
]
_CHANNEL_OPTIONS = [
    # A retry would replay a share, perhaps to another worker; and a DNS record may not turn retries back on.
    ("grpc.enable_retries", 0),
    ("grpc.service_config_disable_resolution", 1),
    # A proxy named in the environment would see every share, and "loopback" would leave the machine.
    ("grpc.enable_http_proxy", 0),
    ("grpc.address_http_proxy_enabled_addresses", ""),
    # Each channel gets its own connection, with no back-off left over from an earlier one.
    ("grpc.use_local_subchannel_pool", 1),
]
_SERVER_OPTIONS = [
    # Otherwise a second service on a taken port starts without complaint, and the two share its connections.
    ("grpc.so_reuseport", 0),
    ("grpc.http2.min_ping_interval_without_data_ms", 5_000),
    ("grpc.max_connection_idle_ms", 60_000),
    ("grpc.server_handshake_timeout_ms", 20_000),
]


@dataclass(frozen=True)
class Security:
    credentials: tls.Credentials | None = None
    insecure: bool = False

    @classmethod
    def of(cls, role: str, folder: tls.Folder | None, insecure: bool) -> Self:
        if folder is not None and not isinstance(folder, str | os.PathLike):
            raise InputError(f"tls must be a folder written by `sdgmm certs`, not {folder!r}")
        return cls(None if folder is None else tls.load(folder, role), insecure)

    def __str__(self) -> str:
        return "mutual TLS" if self.credentials else "plain text"

    def check(self, address: str) -> None:
        """Refuse plain text off loopback, unless the user asked for it."""
        if not (addresses.is_loopback(addresses.split(address)[0]) or self.credentials or self.insecure):
            raise InputError(
                f"{address} is not on loopback, and whoever reads enough links reads the data; give a folder from "
                "`sdgmm certs` with --tls (tls=), or accept plain text with --insecure (insecure=True)"
            )


def _target(route: addresses.Route) -> str:
    """A fixed list of addresses. Such a list has one family, so beside IPv6 an IPv4 address takes its mapped form."""
    if all(":" not in ip for ip in route.ips):
        return "ipv4:" + ",".join(addresses.join(ip, route.port) for ip in route.ips)
    # IPv4 goes last: gRPC tells only why the last address failed, and services mostly listen there.
    ips = sorted(route.ips, key=lambda ip: ":" not in ip)
    mapped = [ip.replace("%", "%25") if ":" in ip else f"::ffff:{ip}" for ip in ips]
    return "ipv6:" + ",".join(addresses.join(ip, route.port) for ip in mapped)


def open_channel(route: addresses.Route, security: Security, name: str | None = None) -> grpc.aio.Channel:
    """Under TLS, the server's certificate must hold `name`, which by default is the route's host."""
    if (own := security.credentials) is None:
        authority = ("grpc.default_authority", addresses.join(route.host, route.port))
        return grpc.aio.insecure_channel(_target(route), [*_SHARED_OPTIONS, *_CHANNEL_OPTIONS, authority])
    return _secure_channel(_target(route), own, name or route.host)


def open_unix_channel(address: addresses.UnixAddress, own: tls.Credentials, name: str) -> grpc.aio.Channel:
    """Return a channel under TLS to whatever is behind a Unix socket. Its certificate must hold `name`."""
    return _secure_channel(f"unix:{address}", own, name)


def _secure_channel(target: str, own: tls.Credentials, name: str) -> grpc.aio.Channel:
    credentials = grpc.ssl_channel_credentials(own.authority, own.key, own.certificate)
    expected = ("grpc.ssl_target_name_override", name)
    return grpc.aio.secure_channel(target, credentials, [*_SHARED_OPTIONS, *_CHANNEL_OPTIONS, expected])


def open_server(address: str, security: Security) -> tuple[grpc.aio.Server, str]:
    """A server, not yet started, and the address that it took."""
    is_unix = isinstance(address, addresses.UnixAddress)
    if not is_unix:
        security.check(address)
    target = f"unix:{address}" if is_unix else address
    server = grpc.aio.server(options=[*_SHARED_OPTIONS, *_SERVER_OPTIONS])
    try:
        if (own := security.credentials) is None:
            port = server.add_insecure_port(target)
        else:
            credentials = grpc.ssl_server_credentials([(own.key, own.certificate)], own.authority, True)
            port = server.add_secure_port(target, credentials)
    except RuntimeError:
        raise InputError(f"cannot listen on {address}: the port is taken, or the host is not this machine") from None
    return server, address if is_unix else addresses.join(addresses.split(address)[0], port)


_CAUSES = {
    "has expired": "its TLS certificate has expired",
    "not yet valid": "its TLS certificate is not valid yet; check the clocks",
    "Hostname Verification|not in peer certificate": (
        "its TLS certificate is for another host name or role; name the host with `sdgmm certs --host`"
    ),
    "CERTIFICATE_VERIFY_FAILED": "its TLS certificate comes from another CA than ours",
    "WRONG_VERSION_NUMBER": "it does not speak TLS; start it with --tls",
    "ALERT": "it refused our TLS certificate",
    "Connection refused": "connection refused; is it running?",
    "No route to host|unreachable": "there is no route to it",
    "failed to connect.*(Socket closed|reset by peer|Broken pipe|End of TCP)": (
        "it closed the connection at once; it may require TLS, or another certificate than ours"
    ),
    "Socket closed|reset by peer|Broken pipe|End of TCP|Error from Core": "the connection was lost",
}


def explain(error: grpc.aio.AioRpcError) -> str:
    """Why a call failed, in a few words."""
    details = error.details() or ""
    if error.code() in (grpc.StatusCode.UNAVAILABLE, grpc.StatusCode.UNKNOWN, grpc.StatusCode.INTERNAL):
        for pattern, cause in _CAUSES.items():
            if re.search(pattern, details, re.IGNORECASE):
                return cause
    if error.code() == grpc.StatusCode.UNIMPLEMENTED:
        return "it is another kind of service; are the master's and the workers' addresses mixed up?"
    return f"{printable(details)} ({error.code().name})"
