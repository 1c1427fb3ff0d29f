"""The study file: all that the parties have agreed on."""

import hashlib
import json
import re
import tomllib
from dataclasses import asdict, dataclass
from difflib import get_close_matches
from functools import cached_property
from pathlib import Path
from typing import Any

from cryptography import x509
from cryptography.hazmat.primitives.serialization import Encoding, PublicFormat

from sdgmm._tables.wording import quote
from sdgmm.common.errors import InputError
from sdgmm.common.rpc import addresses
from sdgmm.master.options import whole_number

FORMAT = 1
MOST_PARTIES, MOST_VARIABLES = 100, 4096
NAME = re.compile(r"[A-Za-z0-9][A-Za-z0-9_-]{0,39}")

_FILE_BYTES = 4 << 20
_STUDY_KEYS = {"format": int, "name": str, "split": str, "analyst": str, "parties": dict}
_STUDY_OPTIONS = {"key": str, "collusion": int, "min_observations": int, "min_count": int}
_PARTY_OPTIONS = {"address": str, "worker": bool, "variables": list}
_KINDS = {int: "a whole number", str: "text in quotes", dict: "a table", bool: "true or false", list: "a list"}


@dataclass(frozen=True)
class Party:
    name: str
    certificate: x509.Certificate
    certificate_path: Path
    address: str | None
    worker: bool
    variables: tuple[str, ...]

    @cached_property
    def pem(self) -> bytes:
        return self.certificate.public_bytes(Encoding.PEM)


@dataclass(frozen=True)
class Rules:
    name: str
    by_variables: bool
    key: str | None
    analyst: str
    collusion: int
    min_observations: int
    min_count: int


@dataclass(frozen=True)
class Terms:
    rules: Rules
    parties: dict[str, Party]
    # Of the joined table.
    variables: tuple[str, ...]

    @property
    def owners(self) -> list[str]:
        return [name for name, party in self.parties.items() if party.variables]

    @property
    def workers(self) -> list[str]:
        return [name for name, party in self.parties.items() if party.worker]

    def columns_of(self, owner: str) -> tuple[str, ...]:
        """In the order of the joined table."""
        return self.parties[owner].variables if self.rules.by_variables else self.variables

    def rows_of(self, owner: str) -> slice:
        first = self.variables.index(self.columns_of(owner)[0])
        return slice(first, first + len(self.columns_of(owner)))

    @cached_property
    def digest(self) -> bytes:
        """Of what the file says. Its comments, its line ends and the paths of its certificates do not count."""
        parties = [(p.name, p.pem.decode(), p.address, p.worker, p.variables) for p in self.parties.values()]
        return hashlib.sha256(json.dumps([FORMAT, asdict(self.rules), parties]).encode()).digest()


def read_terms(path: Path) -> Terms:
    try:
        return _terms(_document(path), path.parent)
    except OSError as error:
        raise InputError(f"cannot read {error.filename}: {error.strerror}") from None
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def _bytes(path: Path) -> bytes:
    with path.open("rb") as file:
        if len(content := file.read(_FILE_BYTES + 1)) > _FILE_BYTES:
            raise InputError(f"{path.name} is larger than {_FILE_BYTES >> 20} MiB, which is the limit")
    return content


def _document(path: Path) -> dict[str, Any]:
    content = _bytes(path)
    try:
        return tomllib.loads(content.decode("utf-16" if content[:2] in (b"\xff\xfe", b"\xfe\xff") else "utf-8-sig"))
    except (UnicodeError, tomllib.TOMLDecodeError, RecursionError) as error:
        raise InputError(f"it is not TOML in UTF-8: {error}") from None


def _check_keys(table: Any, required: dict[str, Any], optional: dict[str, Any], where: str) -> None:
    if not isinstance(table, dict):
        raise InputError(f"{where} must be a table")
    known = required | optional
    for key, value in table.items():
        if key not in known:
            close = get_close_matches(key, known, n=1)
            hint = f"did you mean {close[0]!r}?" if close else f"its keys are {', '.join(known)}"
            raise InputError(f"{where} has no key {quote(key)}; {hint}")
        if type(value) is not known[key]:
            raise InputError(f"{key} of {where} must be {_KINDS[known[key]]}")
        if isinstance(value, str) and not (value.strip() and value.isprintable()):
            raise InputError(f"{key} of {where} is empty, or holds a control character")
    if absent := [key for key in required if key not in table]:
        raise InputError(f"{where} lacks {absent[0]}")


def _party(name: str, table: Any, folder: Path, analyst: str) -> Party:
    if not NAME.fullmatch(name):
        raise InputError(f"a party's name has up to 40 letters, digits, - and _, unlike {quote(name)}")
    _check_keys(table, {"certificate": str}, _PARTY_OPTIONS, f"[parties.{name}]")
    variables, worker, path = table.get("variables", []), table.get("worker", False), folder / table["certificate"]
    if not all(isinstance(each, str) and each.strip() and each.isprintable() for each in variables):
        raise InputError(f"the variables of {name} must be names in quotes")
    if not (variables or worker or name == analyst):
        raise InputError(f"{name} has no role; give it variables or worker = true, or make it the analyst")
    if (worker or name == analyst) and "address" not in table:
        raise InputError(f"{name} listens, as a worker or the analyst, so it needs an address")
    if "address" in table:
        addresses.split(table["address"])
    content = _bytes(path)
    try:
        certificate = x509.load_pem_x509_certificate(content)
    except ValueError:
        raise InputError(f"{path} is not a certificate; `sdgmm study key {name}` writes one") from None
    return Party(name, certificate, path, table.get("address"), worker, tuple(variables))


def _repeated(items: list[Any]) -> Any:
    seen = set()
    for item in items:
        if item in seen:
            return item
        seen.add(item)
    return None


def _variables(owners: list[Party], by_variables: bool) -> list[str]:
    if len(owners) < 2:
        raise InputError("a study needs at least two parties with variables; one owner can use `sdgmm cov`")
    variables = [name for owner in (owners if by_variables else owners[:1]) for name in owner.variables]
    if twice := _repeated(variables):
        raise InputError(f"the variable {quote(twice)} is listed twice; the joined table can have it only once")
    for owner in owners:
        if not by_variables and sorted(owner.variables) != sorted(variables):
            raise InputError(f'with split = "observations", {owner.name} must list the variables of {owners[0].name}')
    if len(variables) > MOST_VARIABLES:
        raise InputError(f"there are {len(variables):,} variables; the limit is {MOST_VARIABLES:,}")
    return variables


def _terms(document: dict[str, Any], folder: Path) -> Terms:
    if type(document.get("format")) is int and document["format"] != FORMAT:
        raise InputError(f"it has format {document['format']}, but this version of sdgmm reads {FORMAT}; upgrade")
    _check_keys(document, _STUDY_KEYS, _STUDY_OPTIONS, "the study")
    analyst, key, by_variables = document["analyst"], document.get("key"), document["split"] == "variables"
    if document["split"] not in ("variables", "observations"):
        raise InputError(f'split must be "variables" or "observations", not {quote(document["split"])}')
    if analyst not in document["parties"]:
        raise InputError(f"the analyst, {quote(analyst)}, is not among the parties")
    if len(document["parties"]) > MOST_PARTIES:
        raise InputError(f"there are {len(document['parties'])} parties; the limit is {MOST_PARTIES}")
    parties = {name: _party(name, table, folder, analyst) for name, table in document["parties"].items()}
    keys = [
        party.certificate.public_key().public_bytes(Encoding.DER, PublicFormat.SubjectPublicKeyInfo)
        for party in parties.values()
    ]
    if _repeated(keys) or _repeated([party.address for party in parties.values() if party.address]):
        raise InputError("two parties have the same key or the same address, and so would be one")
    variables = _variables([party for party in parties.values() if party.variables], by_variables)
    if key is not None and (key in variables or not by_variables):
        raise InputError('a key matches rows under split = "variables", and is not itself a variable')
    collusion = whole_number("collusion", document.get("collusion", 1), 1, MOST_PARTIES)
    if (workers := sum(party.worker for party in parties.values())) < 2 * collusion + 1:
        raise InputError(f"collusion {collusion} needs {2 * collusion + 1} parties with worker = true, not {workers}")
    least = whole_number("min_observations", document.get("min_observations", max(10, 3 * len(variables))), 1)
    rare = whole_number("min_count", document.get("min_count", 3), 1)
    return Terms(Rules(document["name"], by_variables, key, analyst, collusion, least, rare), parties, tuple(variables))
