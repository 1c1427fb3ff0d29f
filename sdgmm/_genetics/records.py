"""PLINK's text files, read as PLINK 2 reads them: people, variants, and lists of either."""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

from sdgmm.common.errors import InputError

# A family's ID and a person's. The family is "0" where a file names none.
PersonId = tuple[str, str]

# Only ASCII's space and control characters end a field. Python's own `split` also cuts at a no-break space.
_FIELD = re.compile(r"[^\x00- ]+")
_FAM_COLUMNS = ["FID", "IID", "PAT", "MAT", "SEX", "PHENO1"]
# The column of centimorgans, which would come third, may be left out.
_BIM_COLUMNS = ["CHROM", "ID", "POS", "ALT", "REF"]


@dataclass(frozen=True)
class Pedigree:
    """The people of a .fam file, in its order."""

    people: list[PersonId]
    # For each person, whether no parent is named.
    founders: list[bool]
    names_families: bool


class Variant(NamedTuple):
    chromosome: str
    name: str
    position: str


def _lines(path: Path) -> Iterator[tuple[int, list[str]]]:
    """Yield the number and the fields of each line that has any."""
    try:
        with path.open(encoding="utf-8-sig", errors="surrogateescape") as file:
            for number, line in enumerate(file, 1):
                if fields := line.split() if line.isascii() else _FIELD.findall(line):
                    yield number, fields
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from None


def _records(path: Path, headers: tuple[str, ...], least: int) -> Iterator[tuple[list[str] | None, list[str]]]:
    """Yield the header's columns, if there is a header, with the fields of each line after it.

    Lines at the top that start with # are comments, up to one that starts with one of `headers`.
    """
    columns = None
    at_top = True
    for number, fields in _lines(path):
        if at_top and fields[0].startswith("#"):
            if fields[0] in headers:
                columns = [fields[0][1:], *fields[1:]]
                least = len(columns)
                at_top = False
            continue
        at_top = False
        if len(fields) < least:
            raise InputError(f"{path}: line {number} has {len(fields)} fields, where PLINK has at least {least}")
        yield columns, fields


def read_pedigree(path: Path) -> Pedigree:
    people = []
    founders = []
    names_families = True
    for columns, fields in _records(path, ("#FID", "#IID"), len(_FAM_COLUMNS)):
        record = dict(zip(columns or _FAM_COLUMNS, fields, strict=False))
        if "IID" not in record:
            raise InputError(f"the header of {path} has no IID column; it must follow #FID")
        names_families = "FID" in record
        people.append((record.get("FID", "0"), record["IID"]))
        founders.append(record.get("PAT", "0") == record.get("MAT", "0") == "0")
    if people[:1] == [("FID", "IID")]:
        raise InputError(f"the first line of {path} looks like a header; start it with #FID, or remove it")
    return Pedigree(people, founders, names_families)


def read_variants(path: Path) -> Iterator[Variant]:
    for columns, fields in _records(path, ("#CHROM",), len(_BIM_COLUMNS)):
        if columns is None:
            yield Variant(fields[0], fields[1], fields[3 if len(fields) > len(_BIM_COLUMNS) else 2])
        elif "ID" in columns and "POS" in columns:
            yield Variant(fields[0], fields[columns.index("ID")], fields[columns.index("POS")])
        else:
            raise InputError(f"the header of {path} must name the columns ID and POS")


def read_person_ids(path: Path) -> set[PersonId]:
    """Read a file for --keep or --remove. A line has a family and a person, or only a person of the family 0."""
    listed = set()
    for columns, fields in _records(path, ("#FID", "#IID"), 1):
        has_family = columns[0] == "FID" if columns else len(fields) > 1
        if has_family and len(fields) < 2:
            raise InputError(f"the header of {path} has no IID column; it must follow #FID")
        listed.add((fields[0], fields[1]) if has_family else ("0", fields[0]))
    return listed


def read_variant_names(path: Path) -> set[str]:
    """Read a file for --extract, in which every field is the ID of a variant."""
    return {name for _, fields in _lines(path) for name in fields}
