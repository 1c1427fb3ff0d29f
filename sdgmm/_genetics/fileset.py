"""A PLINK 1 fileset: people from .fam, variants from .bim, and calls from .bed a slab at a time."""

import re
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from sdgmm.common.arrays import Array, ceil_div
from sdgmm.common.errors import InputError

MISSING = -127
# The call that each two-bit code of a .bed file stands for, with 3 for a missing one.
CODES = [2, 3, 1, 0]
_MAGIC = b"\x6c\x1b\x01"
_NOT_DIPLOID = {"x", "y", "m", "mt", "23", "24", "26", "0x", "0y", "0m"}


def _records(path: Path, least: int) -> Iterator[list[str]]:
    with path.open(encoding="utf-8-sig", errors="surrogateescape") as file:
        for number, line in enumerate(file, 1):
            if not (fields := line.split()):
                continue
            if len(fields) < least:
                raise InputError(f"{path}: line {number} has {len(fields)} fields, where PLINK has at least {least}")
            yield fields


def _is_used(variant: list[str]) -> bool:
    """A negative position tells PLINK to skip a variant. The column before it, of centimorgans, may be left out."""
    position = variant[3 if len(variant) > 5 else 2]
    return variant[0].lower().removeprefix("chr") not in _NOT_DIPLOID and not re.match(r"-0*[1-9]", position)


class Fileset:
    def __init__(self, prefix: str) -> None:
        try:
            from bed_reader import open_bed
        except ImportError:
            raise InputError("reading genotypes needs bed-reader: pip install 'sdgmm[genetics]'") from None
        if prefix.endswith((".bed", ".bim", ".fam")) and not Path(f"{prefix}.bed").exists():
            prefix = prefix[:-4]
        self._path, bim, fam = (Path(f"{prefix}.{suffix}") for suffix in ("bed", "bim", "fam"))
        if not self._path.exists() and Path(f"{prefix}.pgen").exists():
            raise InputError(f"{prefix}.pgen is PLINK 2's own format; convert it with plink2 --make-bed")
        try:
            people = [fields[:4] for fields in _records(fam, 6)]
            used = list(map(_is_used, _records(bim, 5)))
            self._check(len(people), len(used), bim, fam)
        except OSError as error:
            raise InputError(f"cannot read {error.filename}: {error.strerror}; give the prefix of a fileset") from None
        # Family and person.
        self.people = [(family, person) for family, person, *_ in people]
        self.founders = np.array([parents == ["0", "0"] for _, _, *parents in people])
        self.listed_variants = len(used)
        # The positions of those that are used.
        self.variants = np.flatnonzero(used)
        if not len(self.variants):
            raise InputError(f"{bim} has no variants outside X, Y and MT whose position is not negative")
        self._bed = open_bed(self._path, iid_count=len(people), sid_count=len(used), num_threads=1)

    def _check(self, people: int, variants: int, bim: Path, fam: Path) -> None:
        with self._path.open("rb") as file:
            magic = file.read(3)
        if magic != _MAGIC:
            raise InputError(f"{self._path} is not a variant-major PLINK .bed file; write it with plink2 --make-bed")
        if not (people and variants):
            raise InputError(f"{fam if not people else bim} is empty")
        width, size = ceil_div(people, 4), self._path.stat().st_size
        if size != 3 + width * variants:
            raise InputError(
                f"{self._path} has {size:,} bytes, but the {people:,} people of {fam} and {variants:,} variants of "
                f"{bim} need {3 + width * variants:,}; it is truncated, or they belong to another fileset"
            )
        # Up to three people may be missing from the .fam without changing the size. Their calls then stand where
        # writers put a constant filling.
        self._bytes = np.memmap(self._path, np.uint8, "r", 3, (variants, width))
        last_bytes = self._bytes[:: ceil_div(variants, 2000), -1]
        if people % 4 and len(np.unique(last_bytes >> 2 * (people % 4))) > 2:
            raise InputError(f"{self._path} holds calls of more people than the {people:,} of {fam}")

    def calls(self, start: int, stop: int) -> Array:
        """Of the used variants `start:stop`, a row for each: 0, 1, 2 or MISSING for every person."""
        return np.asarray(self._bed.read(np.s_[:, self.variants[start:stop]], "int8", "F")).T

    def packed(self, start: int, stop: int) -> Array:
        """The same as the file holds them: `CODES`, four to a byte."""
        return np.asarray(self._bytes[self.variants[start:stop]])
