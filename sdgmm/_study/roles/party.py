"""One party of a study, from its arguments to its end."""

import os
import sys
import time
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from sdgmm._study.holdings import described, numeric
from sdgmm._study.holdings.samples import check_values
from sdgmm._study.network import certificates, peers
from sdgmm._study.network.peers import Network
from sdgmm._study.network.record import Record
from sdgmm._study.network.transport import Transport
from sdgmm._study.results import Results
from sdgmm._study.roles import casting, consent
from sdgmm._study.roles.needs import check_memory
from sdgmm._study.summary import Summary
from sdgmm._study.terms import Party, Terms, read_terms
from sdgmm._study.terms.notice import notice_for
from sdgmm._tables import Reading
from sdgmm.common.errors import InputError
from sdgmm.common.naming import public
from sdgmm.common.rpc import loop
from sdgmm.master.options import positive

WAIT_SECONDS = 3600.0

PathLike = str | os.PathLike[str]


def _say(message: str) -> None:
    sys.stderr.write(f"sdgmm: {message}\n")


@public
class Study:
    """A study file. Each of its parties calls `run`, on its own machine."""

    def __init__(self, path: PathLike) -> None:
        self._path = Path(path)
        self._terms = read_terms(self._path)

    def __repr__(self) -> str:
        return f"Study({str(self._path)!r})"

    def __reduce__(self) -> tuple[Any, ...]:
        return Study, (self._path,)

    def run(
        self,
        name: str,
        data: Any = None,
        *,
        private_key: PathLike | None = None,
        listen: str | None = None,
        wait: float = WAIT_SECONDS,
        timeout: float | None = None,
        approve: str | None = None,
        record: PathLike | None = None,
        proxy: str | None = None,
    ) -> Results | Summary | None:
        """Play all of a party's roles until the study is done.

        The analyst gets the `Results`, or the `Summary` of a format 1 study. Every other party gets None.

        Args:
            name: The party, as the study file calls it.
            data: An owner's table, or the name of a file.
            private_key: By default NAME.key beside the party's certificate.
            listen: Where to serve, if not at the listed address.
            wait: How many seconds the other parties have to come.
            timeout: How many seconds the whole study may take.
            approve: The digest that `sdgmm study check` prints, or its first 16 digits. This is an owner's consent.
            record: A file to which what this party sends is appended, as lines of JSON.
            proxy: The URL of an HTTP proxy to dial out through.
        """
        settings = Settings(private_key, listen, wait, timeout, approve, record, proxy)
        return play(self._terms, name, data, settings, lambda outcome: None)


@dataclass(frozen=True)
class Settings:
    """A party's own choices, as `Study.run` describes them."""

    private_key: PathLike | None = None
    listen: str | None = None
    wait: float = WAIT_SECONDS
    timeout: float | None = None
    approve: str | None = None
    record: PathLike | None = None
    proxy: str | None = None
    reading: Reading = field(default_factory=Reading)


def party_named(terms: Terms, name: str) -> Party:
    if name not in terms.parties:
        raise InputError(f"the study has no party {name!r}; its parties are {', '.join(terms.parties)}")
    return terms.parties[name]


def play(
    terms: Terms, name: str, data: Any, settings: Settings, keep: Callable[[Any], None]
) -> Results | Summary | None:
    """`keep` gets the analyst's result before the other parties are told that the study is done."""
    party = party_named(terms, name)
    wait = positive("wait", settings.wait)
    timeout = positive("timeout", settings.timeout) if settings.timeout else None
    if party.variables and data is None:
        raise InputError(f"{name} is an owner, so it needs --data (data=)")
    if data is not None and not party.variables:
        raise InputError(f"the study lists no variables for {name}, so it takes no data")
    key = certificates.read_key(Path(settings.private_key or party.certificate_path.with_name(f"{name}.key")), party)
    certificates.check_dates(terms)
    check_memory(terms, party)
    transport = Transport(terms, party, key, settings.proxy)
    _obtain_consent(terms, party, settings.approve)
    record = Record(settings.record)
    record.note("the study's digest", [each for each in terms.parties if each != name], digest=terms.digest.hex())
    held = _load(terms, party, data, settings.reading) if party.variables else None
    net = Network(terms, party, key, transport.connect, _say, time.monotonic() + wait, record)
    roles = loop.run(casting.cast(net, held, keep))
    with transport.serving(net.answer, settings.listen):
        return loop.run(casting.perform(roles, timeout, leads=name == terms.rules.analyst))


def _obtain_consent(terms: Terms, party: Party, approve: str | None) -> None:
    if approve is not None:
        consent.check_approval(terms, approve)
    if party.variables:
        for line in notice_for(terms, party.name):
            _say(line)
        if approve is None and terms.format > 1:
            consent.ask_for_consent(party.name)


def _load(terms: Terms, party: Party, data: Any, reading: Reading) -> casting.Held:
    """Return the owner's table. An owner whose data cannot be used still calls the analyst, to say so."""
    try:
        if terms.format == 1:
            holdings = numeric.load(data, terms, party.name, reading, _say)
            check_memory(terms, party, len(holdings.keys or ()))
            return holdings
        table = described.load(data, terms, party.name, reading, _say)
        check_memory(terms, party, len(table.keys or ()))
        check_values(table, terms, party.name)
    except InputError as error:
        _say(f"this party's data cannot be used; telling the others, for up to {peers.LINGER_SECONDS:g} s")
        return error
    return table
