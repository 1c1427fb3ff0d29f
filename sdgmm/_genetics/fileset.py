"""A PLINK 1 fileset: people from .fam, variants from .bim, and calls from .bed a slab at a time."""

import re
from collections import Counter
from functools import cache
from pathlib import Path

import numpy as np

from sdgmm._genetics import chromosomes, conversion, records
from sdgmm.common.arrays import Array, ceil_div
from sdgmm.common.errors import InputError

MISSING = -127
# The call that each two-bit code of a .bed file stands for, with 3 for a missing one.
CODES = [2, 3, 1, 0]
_MAGIC = b"\x6c\x1b\x01"
# A negative position tells PLINK to skip a variant.
_NEGATIVE = re.compile(r"-0*[1-9]")


def _paths(prefix: str, autosomes: int | None) -> tuple[Path, Path, Path]:
    """Return the .bed, .bim and .fam files. The prefix may be given with one of their suffixes."""
    if prefix.endswith((".bed", ".bim", ".fam")) and not Path(f"{prefix}.bed").exists():
        prefix = prefix[:-4]
    bed, bim, fam = (Path(f"{prefix}.{suffix}") for suffix in ("bed", "bim", "fam"))
    if not bed.exists() and (command := conversion.command_for(prefix, autosomes)):
        raise InputError(f"{prefix} is not a .bed fileset; convert it with: {command}")
    for path in (fam, bim, bed):
        if not path.is_file():
            raise InputError(f"cannot read {path}: there is no such file; give the prefix of a fileset")
    return bed, bim, fam


class Fileset:
    """The .bed, .bim and .fam files with one prefix.

    `autosomes` is the value of --chr-set, and `extract` has the IDs of the only variants to use.
    """

    def __init__(self, prefix: str, autosomes: int | None = None, extract: set[str] | None = None) -> None:
        try:
            from bed_reader import open_bed
        except ImportError:
            raise InputError("reading genotypes needs bed-reader: pip install 'sdgmm[genetics]'") from None
        self.bed, self.bim, self.fam = _paths(prefix, autosomes)
        self.pedigree = records.read_pedigree(self.fam)
        # How many variants were left out, by the words that say why.
        self.left_out: Counter[str] = Counter()
        listed = self._choose_variants(autosomes, extract)
        people = len(self.pedigree.people)
        try:
            self._check_bed(people, listed)
            self._bytes = np.memmap(self.bed, np.uint8, "r", len(_MAGIC), (listed, ceil_div(people, 4)))
        except OSError as error:
            raise InputError(f"cannot read {self.bed}: {error.strerror}") from None
        self._check_filling(people)
        self._reader = open_bed(self.bed, iid_count=people, sid_count=listed, num_threads=1)

    def _choose_variants(self, autosomes: int | None, extract: set[str] | None) -> int:
        """Set `variants` to the positions of those that are used, and return how many the .bim lists."""
        not_diploid = cache(lambda code: chromosomes.not_diploid(code, autosomes, self.bim))
        used = []
        marks = []
        for at, variant in enumerate(records.read_variants(self.bim)):
            chromosome = not_diploid(variant.chromosome)
            if _NEGATIVE.match(variant.position):
                self.left_out["at negative positions"] += 1
            elif extract is not None and variant.name not in extract:
                self.left_out["not listed by --extract"] += 1
            elif chromosome:
                self.left_out[f"on chromosome {chromosome}"] += 1
            else:
                used.append(at)
                marks.append(hash(variant))
        self.variants = np.array(used, np.intp)
        # A number for each used variant, which is the same wherever that variant is listed.
        self.marks = np.array(marks, np.int64)
        return len(used) + self.left_out.total()

    def _check_bed(self, people: int, variants: int) -> None:
        with self.bed.open("rb") as file:
            magic = file.read(len(_MAGIC))
        if magic != _MAGIC:
            raise InputError(f"{self.bed} is not a variant-major PLINK .bed file; write it with plink2 --make-bed")
        if not (people and variants):
            raise InputError(f"{self.fam if not people else self.bim} is empty")
        size = self.bed.stat().st_size
        expected = len(_MAGIC) + ceil_div(people, 4) * variants
        if size != expected:
            raise InputError(
                f"{self.bed} has {size:,} bytes, but the {people:,} people of {self.fam} and {variants:,} variants of "
                f"{self.bim} need {expected:,}; it is truncated, or they belong to another fileset"
            )

    def _check_filling(self, people: int) -> None:
        """Refuse a .fam that lacks up to three people, whose calls stand where writers put a constant filling."""
        last_bytes = self._bytes[:: ceil_div(len(self._bytes), 2000), -1]
        if people % 4 and len(np.unique(last_bytes >> 2 * (people % 4))) > 2:
            raise InputError(f"{self.bed} holds calls of more people than the {people:,} of {self.fam}")

    def calls(self, start: int, stop: int, people: Array | None = None) -> Array:
        """Return a row for each of the used variants `start:stop`, with 0, 1, 2 or MISSING for each person.

        `people` has the positions of those who are wanted, in the order in which they are. None means everyone.
        """
        chosen = slice(None) if people is None else people
        return np.asarray(self._reader.read(np.s_[chosen, self.variants[start:stop]], "int8", "F")).T

    def packed(self, start: int, stop: int, people: Array | None = None) -> Array:
        """Return the same calls as a .bed file holds them: as `CODES`, four to a byte."""
        if people is None:
            return np.asarray(self._bytes[self.variants[start:stop]])
        calls = np.minimum(self.calls(start, stop, people).view(np.uint8), 3)
        codes = np.zeros((len(calls), 4 * ceil_div(len(people), 4)), np.uint8)
        codes[:, : len(people)] = np.argsort(CODES).astype(np.uint8)[calls]
        return np.asarray(codes[:, ::4] | codes[:, 1::4] << 2 | codes[:, 2::4] << 4 | codes[:, 3::4] << 6)
