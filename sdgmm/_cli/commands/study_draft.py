"""Draw up the study that `study try` runs when it is given tables and no study file."""

import re
from argparse import Namespace
from collections.abc import Iterable
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from sdgmm._cli.commands.study_pairing import Pairing, choose_pairing, folded
from sdgmm._cli.flags import table_flags
from sdgmm._cli.results import console
from sdgmm._formulas import parse_formula
from sdgmm._study.terms.checks import suggestion
from sdgmm._study.terms.codes import canonical_code, number_of
from sdgmm._study.terms.variables import MOST_LEVELS
from sdgmm._tables import Reading, Wanted, read_cells, read_table
from sdgmm._tables.cells import MISSING, Missing
from sdgmm._tables.raw.columns import RawTable
from sdgmm._tables.raw.meaning import labels_of, parse_column
from sdgmm._tables.selection import find_column
from sdgmm._tables.wording import count, discreetly, listing, quote
from sdgmm.common.errors import InputError

_ANALYST = "analyst"
_RULES = ("collusion", "min_observations", "min_count")


def draft(arguments: Namespace) -> tuple[dict[str, Any], dict[str, str]]:
    """Return the study's document, which has no certificates or addresses yet, and each owner's file."""
    paths = _owners(arguments.files)
    reading = table_flags.reading(arguments)
    # A message calls each table by its file's name, unless one file is given twice.
    labels = {name: path if arguments.files.count(path) == 1 else name for name, path in paths.items()}
    with discreetly():
        tables = {labels[name]: _all_columns(path, reading, arguments.key) for name, path in paths.items()}
        if arguments.formula:
            variables = _named_by(arguments, tables)
        else:
            variables = {labels[name]: _numbers(path, reading, arguments.key) for name, path in paths.items()}
        pairing = choose_pairing(tables, variables, arguments.key, arguments.split, console.notice)
        if arguments.formula:
            pairing = replace(
                pairing, columns={label: _spelled(own, tables[label]) for label, own in pairing.columns.items()}
            )
        if idle := [label for label, own in pairing.columns.items() if not own]:
            raise InputError(f"{idle[0]} has none of the study's variables; leave that file out")
        renames = any(name != own for columns in pairing.columns.values() for name, own in columns.items())
        version = 2 if arguments.formula or renames else 1
        document: dict[str, Any] = {"format": version, "name": "trial", "split": pairing.split, "analyst": _ANALYST}
        document |= {"key": pairing.key} if pairing.key else {}
        document |= {rule: value for rule in _RULES if (value := getattr(arguments, rule))}
        if version == 2 and (described := _described(tables, pairing, reading)):
            document["variables"] = described
    if arguments.formula:
        document["models"] = {"main": {"family": arguments.family or "linear", "formula": arguments.formula}}
    columns = {name: pairing.columns[label] for name, label in labels.items()}
    return document | {"parties": _parties(columns, arguments.collusion or 1)}, paths


def _owners(paths: list[str]) -> dict[str, str]:
    names = [re.sub(r"[^A-Za-z0-9_-]", "", Path(path).name.partition(".")[0]).lstrip("_-")[:40] for path in paths]
    if len({name.lower() for name in names}) < len(names) or any(
        re.fullmatch(r"analyst|helper\d+|", name.lower()) for name in names
    ):
        names = [f"owner{number + 1}" for number in range(len(paths))]
    return dict(zip(names, paths, strict=True))


def _all_columns(path: str, reading: Reading, key: str | None) -> RawTable:
    table = read_cells(path, Wanted(), reading, lambda _: None, lambda *_: None)
    if key is None or re.fullmatch(r"V?\d+", key):  # a position, or a column without a name, is its owner's to find
        return table
    try:
        find_column(list(table.columns), key)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    return table


def _numbers(path: str, reading: Reading, key: str | None) -> list[str]:
    return read_table(path, replace(reading, missing="pairwise", key=key), console.notice, lambda *_: None).names


def _named_by(arguments: Namespace, tables: dict[str, RawTable]) -> dict[str, list[str]]:
    """Return the formula's variables that each file has. Stacked files may spell them in their own way."""
    wanted = parse_formula(arguments.formula).variables
    known = dict.fromkeys(name for table in tables.values() for name in table.columns)
    if unknown := [name for name in wanted if name not in known]:
        raise InputError(f"the formula names {quote(unknown[0])}, which no file has; {suggestion(unknown[0], known)}")
    if arguments.split != "observations":
        return {label: [name for name in wanted if name in table.columns] for label, table in tables.items()}
    for label, table in tables.items():
        spellings = set(map(folded, table.columns))
        if absent := [name for name in wanted if folded(name) not in spellings]:
            raise InputError(f"{label} lacks {listing(absent)}, but files that are stacked need the same variables")
    return {label: list(wanted) for label in tables}


def _spelled(names: Iterable[str], table: RawTable) -> dict[str, str]:
    """Return each of the formula's names with the table's own spelling of it."""
    spellings = {folded(name): name for name in table.columns}
    return {name: name if name in table.columns else spellings[folded(name)] for name in names}


def _described(tables: dict[str, RawTable], pairing: Pairing, reading: Reading) -> dict[str, dict[str, Any]]:
    """Return [variables]: the levels of each column of text, and the codes of --na."""
    sources: dict[str, list[tuple[str, str]]] = {}
    for label, columns in pairing.columns.items():
        for name, own in columns.items():
            sources.setdefault(name, []).append((label, own))
    codes = [_as_written(word) for word in sorted(_own_gaps(reading))]
    described: dict[str, dict[str, Any]] = {}
    for name, places in sources.items():
        entry: dict[str, Any] = {"missing": codes} if codes else {}
        if any(_is_text(label, tables[label], own, reading) for label, own in places):
            entry = {"levels": _levels(name, [(tables[label], own) for label, own in places], reading)} | entry
        if entry:
            described[name] = entry
    return described


def _own_gaps(reading: Reading) -> set[str]:
    """Return the codes that --na gives, as a study file spells them."""
    missing = Missing(reading.na, reading.decimal or ".")
    words = {word.strip() for entry in reading.na for word in entry.split(",")}
    texts = {word for word in words if word.lower() not in MISSING and number_of(word) is None}
    return texts | {canonical_code(value) for value in missing.values if np.isfinite(value)}


def _as_written(code: str) -> str | int | float:
    number = number_of(code)
    return code if number is None else int(number) if number.is_integer() and abs(number) < 1e15 else number


def _is_text(label: str, table: RawTable, column: str, reading: Reading) -> bool:
    try:
        return parse_column(table, column, Missing(reading.na, table.mark)).is_text(column, table)
    except InputError as error:
        raise InputError(f"{label}: {error}") from None


def _levels(name: str, places: list[tuple[RawTable, str]], reading: Reading) -> list[Any]:
    labels = {label for table, own in places for label in labels_of(table.columns[own], Missing(reading.na))[0]}
    levels = sorted({canonical_code(label): label for label in sorted(labels, reverse=True)}.values())
    if not 2 <= len(levels) <= MOST_LEVELS:
        raise InputError(
            f"{quote(name)} holds text with {count(len(levels), 'different value')}, but a category has from 2 to "
            f"{MOST_LEVELS:,} levels; take it out of the formula"
        )
    console.notice(f"{quote(name)} holds text, so it is a category of {len(levels):,} levels")
    return levels


def _parties(columns: dict[str, dict[str, str]], collusion: int) -> dict[str, dict[str, Any]]:
    """Return the analyst, the owners, and as many helpers as it takes to have enough workers."""
    workers = 2 * collusion + 1
    helpers = [f"helper{number + 1}" for number in range(min(workers, 1000) - len(columns) - 1)]
    parties: dict[str, dict[str, Any]] = {}
    for at, name in enumerate([_ANALYST, *columns, *helpers]):
        party: dict[str, Any] = {"worker": True} if at < workers else {}
        parties[name] = party
        if name in columns:
            party["variables"] = list(columns[name])
            if renamed := {variable: own for variable, own in columns[name].items() if variable != own}:
                party["columns"] = renamed
    return parties
