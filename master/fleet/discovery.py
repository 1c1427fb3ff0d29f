"""Turn the user's list of workers into operators: those who may each get one share of an encoding.

Whoever runs a name chooses its addresses, so the addresses of one entry are one operator's machines. Only the list
itself, never what resolves or answers, can make more of them.
"""

import asyncio
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import count, cycle, islice, zip_longest
from typing import Self

from sdgmm.common.errors import InputError
from sdgmm.common.rpc import addresses
from sdgmm.common.rpc.addresses import Route

UNRESOLVED = "its name does not resolve"


@dataclass(frozen=True)
class Entry:
    """One item of the list: HOST:PORT, several of them joined by +, or pool:HOST:PORT."""

    addresses: tuple[str, ...]
    pool: bool

    @classmethod
    def parse(cls, text: str) -> Self:
        members = [member.strip() for member in text.split("+")]
        # pool:50051 is a host named pool.
        pools = [member for member in members if member.startswith("pool:") and member.count(":") > 1]
        if pools and len(members) > 1:
            raise InputError(f"{text!r} joins a pool of independent workers to one operator; leave out pool: or the +")
        return cls((members[0].removeprefix("pool:"),) if pools else tuple(dict.fromkeys(members)), bool(pools))

    @property
    def name(self) -> str:
        return "+".join(self.addresses)

    @property
    def is_explicit(self) -> bool:
        """Whether the entry says how many operators it stands for."""
        return self.pool or len(self.addresses) > 1


def _spelling(address: str) -> tuple[str, int]:
    """Return the host and the port in a form in which two spellings of one address are equal."""
    host, port = addresses.split(address)
    return host.lower().rstrip("."), port


def parse_entries(texts: Sequence[str]) -> tuple[Entry, ...]:
    entries = tuple(map(Entry.parse, texts))
    listings = Counter(key for entry in entries for key in set(map(_spelling, entry.addresses)))
    for entry in entries:
        if len(entry.addresses) > 1 and (twice := [a for a in entry.addresses if listings[_spelling(a)] > 1]):
            raise _listed_twice(twice[0])
    return entries


def _listed_twice(address: str) -> InputError:
    return InputError(f"{address} is in two entries, so its operator would get two shares; join them with +")


@dataclass(frozen=True, eq=False)
class Machine:
    """An address at which a worker may be. Whether two are the same process shows only when they have greeted."""

    # The machine's name in reports.
    address: str
    route: Route


@dataclass(frozen=True, eq=False)
class Operator:
    """Someone who runs one or more machines, and gets at most one share of an encoding."""

    # The operator's name in `sdgmm status`.
    name: str
    # Its machines, in the order in which they are tried.
    machines: tuple[Machine, ...]
    # The entry that it was split from, if the list was too short.
    split_from: str | None = None


async def _machines(address: str) -> list[Machine]:
    route = await addresses.look_up(address)
    # A host with addresses of both families would otherwise count twice.
    first_family = [ip for ip in route.ips if (":" in ip) == (":" in route.ips[0])]
    if len(first_family) <= 1:
        return [Machine(address, route)]
    return [Machine(addresses.join(ip, route.port), replace(route, ips=(ip,))) for ip in first_family]


async def _machines_of(entry: Entry) -> list[Machine]:
    if len(entry.addresses) == 1:
        return await _machines(entry.name)
    return [machine for found in await asyncio.gather(*map(_machines, entry.addresses)) for machine in found]


def _overlaps(groups: Sequence[Sequence[Machine]]) -> dict[str, set[int]]:
    """Return the addresses that machines of several groups resolve to, each with the positions of those groups."""
    holders: dict[str, set[int]] = {}
    for at, machines in enumerate(groups):
        for machine in machines:
            for ip in machine.route.ips:
                holders.setdefault(addresses.join(ip, machine.route.port), set()).add(at)
    return {endpoint: found for endpoint, found in holders.items() if len(found) > 1}


async def discover(entries: Sequence[Entry], needed: int, collusion: int) -> list[Operator]:
    """Look up the entries' names, and return the operators that they stand for.

    `needed` is the fewest workers on which the job can run. A shorter list has its names split into several operators.
    """
    listed = _without_repeated_names(entries)
    found = await asyncio.gather(*(_machines_of(entry) for entry, _ in listed))
    for endpoint, holders in _overlaps(found).items():
        if any(len(listed[at][0].addresses) > 1 for at in holders):
            raise _listed_twice(endpoint)
    # A list with `pool:` or `+` anywhere means the rest as written. Otherwise a pool that shrank would split a name.
    if len(listed) < needed and not any(entry.is_explicit for entry in entries):
        names = [
            Operator(entry.name, tuple(map(replace, islice(cycle(machines), max(len(machines), repeats)))))
            for (entry, repeats), machines in zip(listed, found, strict=True)
        ]
        return _split_evenly(names, needed, collusion)
    operators = []
    for (entry, _), machines in zip(listed, found, strict=True):
        if entry.pool:
            operators += [Operator(machine.address, (machine,)) for machine in machines]
        else:
            operators.append(Operator(entry.name, tuple(machines)))
    return operators


def _without_repeated_names(entries: Sequence[Entry]) -> list[tuple[Entry, int]]:
    """Return each entry with how often it was given. An IP address may be a load balancer, so it stays repeated."""
    groups: dict[object, list[Entry]] = {}
    for position, entry in enumerate(entries):
        host, port = _spelling(entry.addresses[0])
        key = position if addresses.is_ip(host) else (host, port, entry.pool)
        groups.setdefault(key, []).append(entry)
    return [(group[0], len(group)) for group in groups.values()]


def _split_evenly(names: list[Operator], needed: int, collusion: int) -> list[Operator]:
    """Make several operators of each name, since the request could not run otherwise. The names take turns."""
    sizes = [len(name.machines) for name in names]
    needed = min(needed, sum(sizes))
    most = next(limit for limit in count(1) if sum(min(size, limit) for size in sizes) >= needed)
    if most > collusion:  # privacy then rests on the machines being independent, so use all that keep it even
        most = max(most, min(sizes))
    turns = zip_longest(*(_split(name, min(size, most)) for name, size in zip(names, sizes, strict=True)))
    return [operator for turn in turns for operator in turn if operator]


def _split(name: Operator, parts: int) -> list[Operator]:
    if parts == 1:
        return [name]
    return [Operator(f"{name.name} #{part + 1}", name.machines[part::parts], name.name) for part in range(parts)]


def overlap_warning(seated: Sequence[Operator]) -> str | None:
    """Return a warning if two of these operators have a machine at the same address.

    Two single machines need none, since they show that they are one process when they greet. Where an operator has
    several, another of them may be the one that is dialled.
    """
    whole = [operator for operator in seated if not operator.split_from]
    for endpoint, holders in _overlaps([operator.machines for operator in whole]).items():
        if any(len(whole[at].machines) > 1 for at in holders):
            names = " and ".join(whole[at].name for at in sorted(holders))
            return (
                f"{names} both lead to {endpoint}, and each gets a share. If one operator runs both, it can read the "
                "data; list it once"
            )
    return None


def split_warning(seated: Sequence[Operator]) -> str | None:
    """Return a warning if a name that was split into several operators gets more than one share."""
    shares = Counter(operator.split_from for operator in seated if operator.split_from)
    if max(shares.values(), default=0) < 2:
        return None
    counts = ", ".join(f"{name} gets {number} share{'s' if number > 1 else ''}" for name, number in shares.items())
    return (
        f"the worker list has too few entries for this job, so {counts} of one encoding. Whoever holds more shares "
        "than the collusion level can read the data. List more operators or, if a name's addresses are independent "
        f"workers, write pool:{shares.most_common(1)[0][0]}"
    )
