"""Decide how the files of `study try` fit together, and refuse to guess where a wrong guess would pair strangers."""

import re
from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass
from itertools import combinations

import numpy as np

from sdgmm._study.terms.codes import canonical_code, number_of
from sdgmm._tables.cells import Missing
from sdgmm._tables.model import Notify
from sdgmm._tables.raw.columns import RawColumn, RawTable, is_empty
from sdgmm._tables.wording import listing, quote
from sdgmm.common.errors import InputError

_KEY_NAME = re.compile(
    r"(?i:(.*[\W_])?(id|key|uuid)|id[\W_].*|mrn|ssn|seqn|[fipe]id|usubjid|pseudonym"
    r"|(patient|pat|subject|subj|person|participant|record|case|sample|study)[\W_]?(id|no|nr|number))"
    r"|(?i:patient|subject|person|participant)|.*[a-z](Id|ID)"
)
# Fewer values may well be all different by chance.
_LEAST_ROWS = 10


@dataclass(frozen=True)
class Pairing:
    split: str
    key: str | None
    # For each file, the study's variables that it holds, each with the file's own name for it.
    columns: dict[str, dict[str, str]]


def choose_pairing(
    tables: dict[str, RawTable], variables: dict[str, list[str]], key: str | None, split: str | None, say: Notify
) -> Pairing:
    """Return the split and the pairing, and say them.

    `tables` has all columns of each file, and `variables` the names of those that the study would use.
    """
    if split is None:
        _refuse_near_names(tables)
    same = len({frozenset(own) for own in variables.values()}) == 1
    keylike = [] if key else _shared_keys(tables, same)
    if keylike and split is None:
        otherwise = "observations to stack the files" if same else "variables to pair rows by their order"
        raise InputError(
            f"several files have {quote(keylike[0])}, which looks like a key; give --key {quote(keylike[0])} "
            f"{'to leave it out' if same else 'to match rows by it'}, or --split {otherwise}"
            + (". To match the same people instead, the other columns need different names" if same else "")
        )
    if (split or ("observations" if same else "variables")) == "observations":
        columns = _stacked(variables)
        say("split by observations: the files hold different people, so their rows are stacked, and none are paired")
        if key:
            say(
                "warning: the files have the same variables, so their rows are stacked and not matched. --key only "
                "leaves that column out, and someone who is in two files counts twice"
            )
        return Pairing("observations", None, columns)
    columns = _side_by_side(variables, keylike, say)
    pairing = f"matched by {quote(key)}" if key else "paired by their order in the files; --key matches them instead"
    say(f"split by variables: the files hold different variables of the same people, whose rows are {pairing}")
    return Pairing("variables", key, columns)


def folded(name: str) -> str:
    """Return a name without its case and its spacing."""
    return re.sub(r"[\s_]", "", name.casefold())


def _refuse_near_names(tables: dict[str, RawTable]) -> None:
    for (path, table), (other_path, other) in combinations(tables.items(), 2):
        theirs = {folded(name): name for name in other.columns if name not in table.columns}
        for name in table.columns:
            if name not in other.columns and folded(name) in theirs:
                raise InputError(
                    f"{path} has {quote(name)} and {other_path} has {quote(theirs[folded(name)])}, which differ only "
                    "in case or spacing; give --split observations if the files hold the same variables of different "
                    "people, or --split variables if these are different variables of the same people. A --key must "
                    "have one spelling"
                )


def _shared_keys(tables: dict[str, RawTable], same: bool) -> list[str]:
    """Return the columns that several files have and that could match their rows."""
    found = []
    for name in _shared(table.columns for table in tables.values()):
        named = bool(_KEY_NAME.fullmatch(name))
        columns = [table.columns[name] for table in tables.values() if name in table.columns]
        if named and not same:
            found.append(name)
            continue
        keys = [_as_keys(column, named) for column in columns]
        if not all(keys):
            continue
        overlap = max(len(one & other) / min(len(one), len(other)) for one, other in combinations(keys, 2))
        # Files with the same variables and no person in common can only be stacked.
        if not same or overlap > (0 if named else 0.5):
            found.append(name)
    return found


def _as_keys(column: RawColumn, named: bool) -> set[str]:
    """Return a column's values if nearly all differ, and each is text or a whole number. Otherwise return none."""
    if column.which is None and not named and (column.numbers % 1 > 0).any():
        return set()
    cells, indices = column.distinct()
    rows = np.bincount(indices, minlength=len(cells))
    gaps = Missing(())
    filled = [at for at in np.flatnonzero(rows).tolist() if not is_empty(cells[at]) and cells[at] not in gaps]
    if len(filled) < (0.5 if named else 0.95) * rows[filled].sum() or (not named and len(filled) < _LEAST_ROWS):
        return set()
    keys = {canonical_code(cells[at]) for at in filled}
    return set() if not named and any((number_of(key) or 0) % 1 for key in keys) else keys


def _shared(names: Iterable[Iterable[str]]) -> list[str]:
    return [name for name, uses in Counter(name for own in names for name in own).items() if uses > 1]


def _stacked(variables: dict[str, list[str]]) -> dict[str, dict[str, str]]:
    """Return the first file's variables for every file, with that file's spelling of each."""
    first_path, first = next(iter(variables.items()))
    columns = {}
    for path, own in variables.items():
        spellings = {folded(name): name for name in own if name not in first}
        found = {name: name if name in own else spellings.get(folded(name), name) for name in first}
        if differing := sorted(set(found.values()) ^ set(own)):
            raise InputError(
                f"{first_path} and {path} differ in {listing(differing)}, but files that are stacked need the same "
                "variables; name those that they share with --formula"
            )
        columns[path] = {name: found[name] for name in sorted(first, key=lambda name: own.index(found[name]))}
    return columns


def _side_by_side(variables: dict[str, list[str]], keylike: list[str], say: Notify) -> dict[str, dict[str, str]]:
    shared = _shared(variables.values())
    if others := [name for name in shared if name not in keylike]:
        raise InputError(
            f"several files have {listing(others)}, but a variable of the joined table has one owner; give --key for a "
            "column that matches rows, and rename any others"
        )
    if shared:
        say(f"left out {listing(shared)}, which several files have")
    return {path: {name: name for name in own if name not in shared} for path, own in variables.items()}
