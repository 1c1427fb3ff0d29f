"""Types of flags, and the flags about transport that every command with a socket takes."""

import os
import re
from argparse import ArgumentParser, ArgumentTypeError, Namespace, _ArgumentGroup
from typing import Any


def positive(text: str) -> int:
    if not text.isdecimal() or not int(text):
        raise ArgumentTypeError(f"{text!r} is not a whole number of at least 1")
    return int(text)


def seed(text: str) -> int:
    if not text.isdecimal():
        raise ArgumentTypeError(f"{text!r} is not a whole number")
    return int(text)


def positives(text: str) -> list[int]:
    return [positive(part.strip()) for part in text.split(",")]


def shape(text: str) -> tuple[int, int]:
    if not (match := re.fullmatch(r"(\d+)\s*[x×,]\s*(\d+)", text.strip().lower())):
        raise ArgumentTypeError(f"{text!r} is not a shape; write it like 500x100000")
    return positive(match[1]), positive(match[2])


def seconds(text: str) -> float:
    if not re.fullmatch(r"\d{1,12}(\.\d*)?|\.\d+", text):
        raise ArgumentTypeError(f"{text!r} is not a number of seconds")
    return float(text)


def size(text: str) -> int:
    """Return a size in bytes. 500M and 500MiB are binary, as in Docker, and 500MB is decimal."""
    match = re.fullmatch(r"(\d+\.?\d*) ?([kmgt]?)(i?b?)", text.strip().lower())
    if not match or not float(match[1]):
        raise ArgumentTypeError(f"{text!r} is not a size; write it like 500M or 4G")
    return int(float(match[1]) * (1000 if match[3] == "b" else 1024) ** " kmgt".index(match[2] or " "))


def environment(name: str) -> str | None:
    return os.environ.get(f"SDGMM_{name}") or None


def add_transport(parser: ArgumentParser | _ArgumentGroup) -> None:
    parser.add_argument(
        "--tls", metavar="DIR", default=environment("TLS"), help="a folder from `sdgmm certs` (SDGMM_TLS)"
    )
    parser.add_argument("--insecure", action="store_true", help="allow plain text off loopback")


def add_listening(parser: ArgumentParser, port: int) -> None:
    default = environment("LISTEN") or f"127.0.0.1:{port}"
    parser.add_argument("--listen", metavar="HOST:PORT", default=default, help="default: %(default)s (SDGMM_LISTEN)")
    parser.add_argument("--health-listen", metavar="HOST:PORT", help="also answer health probes here, in plain text")
    parser.add_argument("--metrics-listen", metavar="HOST:PORT", help="serve Prometheus metrics here, in plain HTTP")
    parser.add_argument(
        "--log-level",
        choices=("info", "warning"),
        default="info",
        help="warning logs only jobs that fail; default: info",
    )
    add_transport(parser)


def add_delays(parser: ArgumentParser, title: str) -> None:
    add = parser.add_argument_group(title).add_argument
    add("--delay", metavar="SECONDS", type=seconds, help="wait this long before each answer")
    add("--delay-tail", metavar="SECONDS", type=seconds, help="and then for an exponential time with this mean")
    add("--delay-seed", metavar="N", type=seed, help="to draw the same times again")


def delays(arguments: Namespace) -> dict[str, Any]:
    given = {name: getattr(arguments, name, None) for name in ("delay", "delay_tail", "delay_seed")}
    return {name: value for name, value in given.items() if value is not None}
