"""Read a study file of either format. It is another party's text, so it is bounded, and nothing in it is run."""

import hashlib
import json
import re
import tomllib
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

from cryptography import x509
from cryptography.hazmat.primitives.serialization import Encoding, PublicFormat

from sdgmm._study.terms.analyses import read_analyses, read_conditions, summary_of
from sdgmm._study.terms.checks import Keys, check_keys, names_in, repeated, suggestion
from sdgmm._study.terms.model import DEFAULT_MIN_COUNT, Party, Rules, Terms
from sdgmm._study.terms.variables import read_variables
from sdgmm._tables.wording import quote
from sdgmm.common.errors import InputError
from sdgmm.common.rpc import addresses
from sdgmm.master.options import whole_number

LATEST_FORMAT = 2
MOST_PARTIES = 100
MOST_VARIABLES = 4096
NAME = re.compile(r"[A-Za-z0-9][A-Za-z0-9_-]{0,39}")

_FILE_BYTES = 4 << 20
# Counts are clipped at their threshold, and the sum of all owners' must fit 32 bits.
_LARGEST_THRESHOLD = 10_000_000
_STUDY_KEYS: Keys = {"format": int, "name": str, "split": str, "analyst": str, "parties": dict}
_STUDY_OPTIONS: dict[int, Keys] = {1: {"key": str, "collusion": int, "min_observations": int, "min_count": int}}
_STUDY_OPTIONS[2] = {
    **_STUDY_OPTIONS[1],
    "key": (str, list),
    "where": str,
    "rtol": float,
    "summary": bool,
    "variables": dict,
    "models": dict,
    "tables": dict,
}
_PARTY_OPTIONS: dict[int, Keys] = {1: {"address": str, "worker": bool, "variables": list}}
_PARTY_OPTIONS[2] = {**_PARTY_OPTIONS[1], "columns": dict}


def read_terms(path: Path) -> Terms:
    with errors_naming(path):
        return terms_of(read_document(path), path.parent)


@contextmanager
def errors_naming(path: Path) -> Iterator[None]:
    """Say in each error which study file it is about."""
    try:
        yield
    except OSError as error:
        raise InputError(f"cannot read {error.filename}: {error.strerror}") from None
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def _bytes(path: Path) -> bytes:
    with path.open("rb") as file:
        if len(content := file.read(_FILE_BYTES + 1)) > _FILE_BYTES:
            raise InputError(f"{path.name} is larger than {_FILE_BYTES >> 20} MiB, which is the limit")
    return content


def read_document(path: Path) -> dict[str, Any]:
    content = _bytes(path)
    try:
        return tomllib.loads(content.decode("utf-16" if content[:2] in (b"\xff\xfe", b"\xfe\xff") else "utf-8-sig"))
    except (ValueError, RecursionError) as error:
        raise InputError(f"it is not TOML in UTF-8: {error}") from None


def terms_of(document: dict[str, Any], folder: Path) -> Terms:
    """Check a parsed study file, whose certificates' paths start from `folder`."""
    version = _format(document)
    check_keys(document, _STUDY_KEYS, _STUDY_OPTIONS[version], "the study")
    rules = _rules(document)
    parties = _parties(document, folder, rules)
    variables = _variables([party for party in parties.values() if party.variables], rules)
    if version == 1:
        summary = summary_of(variables, {})
        digest = _format_1_digest(rules, rules.min_observations or summary.default_min_observations, parties)
        return Terms(1, rules, parties, variables, digest, (summary,))
    described = read_variables(document.get("variables", {}), variables)
    terms = Terms(version, rules, parties, variables, b"", (), described)
    where = read_conditions(document["where"], terms) if "where" in document else ()
    return replace(terms, analyses=read_analyses(document, terms), where=where, digest=_digest(document, parties))


def _format(document: dict[str, Any]) -> int:
    version = document.get("format")
    if type(version) is not int:
        return LATEST_FORMAT  # the check of the keys says what is wrong
    if version not in _STUDY_OPTIONS:
        raise InputError(f"it has format {version}, but this version of sdgmm reads 1 and {LATEST_FORMAT}; upgrade")
    if version == 1 and (newer := [key for key in document if key in _STUDY_OPTIONS[2].keys() - _STUDY_OPTIONS[1]]):
        raise InputError(f"a study of format 1 has no key {newer[0]!r}; write format = 2")
    return version


def _format_1_digest(rules: Rules, min_observations: int, parties: dict[str, Party]) -> bytes:
    """Return the digest that released parties compute, so its order and spelling cannot change."""
    said = {
        "name": rules.name,
        "by_variables": rules.by_variables,
        "key": rules.key[0] if rules.key else None,
        "analyst": rules.analyst,
        "collusion": rules.collusion,
        "min_observations": min_observations,
        "min_count": rules.min_count,
    }
    listed = [
        (party.name, party.pem.decode(), party.address, party.worker, party.variables) for party in parties.values()
    ]
    return hashlib.sha256(json.dumps([1, said, listed]).encode()).digest()


def _digest(document: dict[str, Any], parties: dict[str, Party]) -> bytes:
    """The order of parties, models and levels has a meaning, so no table is sorted."""
    listed = {name: table | {"certificate": parties[name].pem.decode()} for name, table in document["parties"].items()}
    return hashlib.sha256(json.dumps(document | {"parties": listed}).encode()).digest()


def _rules(document: dict[str, Any]) -> Rules:
    if document["split"] not in ("variables", "observations"):
        raise InputError(f'split must be "variables" or "observations", not {quote(document["split"])}')
    by_variables = document["split"] == "variables"
    key = document.get("key", [])
    key = names_in([key] if isinstance(key, str) else key, "the columns of the key")
    if repeated(key) or ("key" in document and not key):
        raise InputError("the key must list at least one column, and each of them once")
    rtol = document.get("rtol")
    if rtol is not None and not (by_variables and 0 < rtol <= 0.01):
        raise InputError('rtol must lie above 0 and at most at 0.01, and applies only under split = "variables"')
    largest = None if document["format"] == 1 else _LARGEST_THRESHOLD
    least = document.get("min_observations")
    return Rules(
        name=document["name"],
        by_variables=by_variables,
        key=key,
        analyst=document["analyst"],
        collusion=whole_number("collusion", document.get("collusion", 1), 1, MOST_PARTIES),
        min_observations=None if least is None else whole_number("min_observations", least, 1, largest),
        min_count=whole_number("min_count", document.get("min_count", DEFAULT_MIN_COUNT), 1, largest),
        rtol=rtol,
    )


def _parties(document: dict[str, Any], folder: Path, rules: Rules) -> dict[str, Party]:
    tables = document["parties"]
    if len(tables) > MOST_PARTIES:
        raise InputError(f"there are {len(tables)} parties; the limit is {MOST_PARTIES}")
    if rules.analyst not in tables:
        hint = suggestion(rules.analyst, tables)
        raise InputError(f"the analyst, {quote(rules.analyst)}, is not among the parties; {hint}")
    parties = {name: _party(name, table, folder, rules, document["format"]) for name, table in tables.items()}
    keys = [
        party.certificate.public_key().public_bytes(Encoding.DER, PublicFormat.SubjectPublicKeyInfo)
        for party in parties.values()
    ]
    if repeated(keys) or repeated(party.address for party in parties.values() if party.address):
        raise InputError("two parties have the same key or the same address, and so would be one")
    needed = 2 * rules.collusion + 1
    if (workers := sum(party.worker for party in parties.values())) < needed:
        raise InputError(f"collusion {rules.collusion} needs {needed} parties with worker = true, not {workers}")
    return parties


def _party(name: str, table: Any, folder: Path, rules: Rules, version: int) -> Party:
    if not NAME.fullmatch(name):
        raise InputError(f"a party's name has up to 40 letters, digits, - and _, unlike {quote(name)}")
    check_keys(table, {"certificate": str}, _PARTY_OPTIONS[version], f"[parties.{name}]")
    variables = names_in(table.get("variables", []), f"the variables of {name}")
    worker = table.get("worker", False)
    if not (variables or worker or name == rules.analyst):
        raise InputError(f"{name} has no role; give it variables or worker = true, or make it the analyst")
    if "address" in table:
        addresses.split(table["address"])
    elif name == rules.analyst:
        raise InputError(f"{name} listens, as the analyst, so it needs an address")
    elif worker and version == 1:
        raise InputError(f"{name} listens, as a worker, so it needs an address; under format = 2 it would need none")
    columns = _own_names(table.get("columns", {}), (*variables, *rules.key) if variables else (), name)
    path = folder / table["certificate"]
    try:
        content = _bytes(path)
    except FileNotFoundError:
        raise InputError(
            f"cannot read {path}, the certificate of {name}: there is no such file; that party writes it with "
            f"`sdgmm study key {name}`, and `sdgmm study try` needs none"
        ) from None
    try:
        certificate = x509.load_pem_x509_certificate(content)
    except ValueError:
        raise InputError(f"{path} is not a certificate; `sdgmm study key {name}` writes one") from None
    return Party(name, certificate, path, table.get("address"), worker, variables, columns)


def _own_names(columns: dict[str, Any], known: tuple[str, ...], party: str) -> dict[str, str]:
    names_in(list(columns.values()), f"the columns of {party}")
    if unknown := [name for name in columns if name not in known]:
        hint = suggestion(unknown[0], known) if known else "it has no variables"
        raise InputError(f"columns of {party} renames {quote(unknown[0])}, which is not its variable or key; {hint}")
    if columns and (twice := repeated(columns.get(name, name) for name in dict.fromkeys(known))):
        raise InputError(f"columns of {party} would read {quote(twice)} as two variables")
    return columns


def _variables(owners: list[Party], rules: Rules) -> tuple[str, ...]:
    """Return the variables of the joined table."""
    if len(owners) < 2:
        raise InputError("a study needs at least two parties with variables; one owner can use `sdgmm cov`")
    variables = [name for owner in (owners if rules.by_variables else owners[:1]) for name in owner.variables]
    if twice := repeated(variables):
        raise InputError(f"the variable {quote(twice)} is listed twice; the joined table can have it only once")
    for owner in owners:
        if not rules.by_variables and sorted(owner.variables) != sorted(variables):
            raise InputError(
                f'with split = "observations", {owner.name} must list the variables of {owners[0].name}, but '
                + _difference(owner.variables, variables)
            )
    if len(variables) > MOST_VARIABLES:
        raise InputError(f"there are {len(variables):,} variables; the limit is {MOST_VARIABLES:,}")
    if rules.key and (not rules.by_variables or not set(rules.key).isdisjoint(variables)):
        raise InputError('a key matches rows under split = "variables", and is not itself a variable')
    return tuple(variables)


def _difference(listed: tuple[str, ...], expected: list[str]) -> str:
    absent = [name for name in expected if name not in listed]
    extra = [name for name in listed if name not in expected]
    if absent and extra:
        hint = suggestion(extra[0], absent)
        return f"it lists {quote(extra[0])}; {hint} (in format 2, a site's own name for one goes under `columns`)"
    if absent:
        return f"it lacks {quote(absent[0])}"
    return f"it also lists {quote(extra[0] if extra else repeated(listed))}"
