"""The people and variants that a relationship matrix is made of: one or more filesets, after PLINK's filters."""

from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from sdgmm._genetics import records
from sdgmm._genetics.fileset import Fileset
from sdgmm._genetics.records import PersonId
from sdgmm.common.arrays import Array
from sdgmm.common.errors import InputError, count_of


@dataclass(frozen=True)
class Filters:
    """PLINK 2's flags of the same names. A flag with several files lists all that is in any of them."""

    chr_set: int | None = None
    keep: Sequence[str] = ()
    remove: Sequence[str] = ()
    extract: Sequence[str] = ()
    nonfounders: bool = False


def _listed_people(names: Sequence[str]) -> set[PersonId]:
    return {person for name in names for person in records.read_person_ids(Path(name))}


class Cohort:
    """The variants of all filesets, one after another, for the people in the order of the first."""

    def __init__(self, prefixes: Sequence[str], filters: Filters) -> None:
        self._keep = _listed_people(filters.keep) if filters.keep else None
        self._remove = _listed_people(filters.remove)
        extract = {variant for name in filters.extract for variant in records.read_variant_names(Path(name))}
        self._filesets = [Fileset(prefix, filters.chr_set, extract if filters.extract else None) for prefix in prefixes]
        self._refuse_repeated_filesets()

        first = self._filesets[0]
        chosen = self._chosen_people(first)
        if not chosen:
            raise InputError(
                f"--keep and --remove leave none of the {len(first.pedigree.people):,} people of {first.fam}; each "
                "line of theirs must give a family ID and then a person's ID, as the .fam does"
            )
        self.people = [first.pedigree.people[at] for at in chosen]
        self.names_families = first.pedigree.names_families
        self.founders = np.array(first.pedigree.founders)[chosen]
        # Those from whom allele frequencies are taken.
        self.counted = np.ones_like(self.founders) if filters.nonfounders else self.founders
        self._places = [self._places_in(fileset, filters.nonfounders) for fileset in self._filesets]

        self.left_out = sum((fileset.left_out for fileset in self._filesets), Counter[str]())
        self._edges = np.cumsum([0, *(len(fileset.variants) for fileset in self._filesets)]).tolist()
        self.variants = int(self._edges[-1])

    def _refuse_repeated_filesets(self) -> None:
        for path, times in Counter(fileset.bed.resolve() for fileset in self._filesets).items():
            if times > 1:
                raise InputError(f"{path} is given {times} times, so its variants would count as often; give it once")

    def _chosen_people(self, fileset: Fileset) -> list[int]:
        return [
            at
            for at, person in enumerate(fileset.pedigree.people)
            if (self._keep is None or person in self._keep) and person not in self._remove
        ]

    def _places_in(self, fileset: Fileset, nonfounders: bool) -> Array | None:
        """Return where the fileset has each of the cohort's people, or None if it has just those, in their order."""
        listed = fileset.pedigree.people
        places = self._chosen_people(fileset)
        both = f"{self._filesets[0].fam} and {fileset.fam}"
        if [listed[at] for at in places] != self.people:
            place_of = {listed[at]: at for at in places}
            if unshared := place_of.keys() ^ set(self.people):
                raise InputError(
                    f"{both} must list the same people, but differ in {len(unshared):,}, such as "
                    f"{' '.join(min(unshared))!r}; choose those who are in every fileset with --keep"
                )
            if not len(place_of) == len(places) == len(self.people):
                raise InputError(f"{both} differ, and an ID is repeated, so their people cannot be paired; rename it")
            places = [place_of[person] for person in self.people]
        if not nonfounders and not np.array_equal(np.array(fileset.pedigree.founders)[places], self.founders):
            raise InputError(f"{both} disagree on who has parents; mend one of them, or give --nonfounders")
        return None if places == list(range(len(listed))) else np.array(places, np.intp)

    def remarks(self) -> list[str]:
        """Say what the lists of people did, and warn of variants that are in several filesets."""
        everyone = self._filesets[0].pedigree.people
        remarks = []
        if self._keep is not None or self._remove:
            remarks.append(f"--keep and --remove left out {len(everyone) - len(self.people):,} of the people")
        for flag, listed in (("--keep", self._keep or set()), ("--remove", self._remove)):
            if unknown := listed.difference(everyone):
                remarks.append(f"{flag} lists {count_of(len(unknown), 'ID')} that {self._filesets[0].fam} lacks")
        if len(self._filesets) > 1:
            marks = np.concatenate([np.unique(fileset.marks) for fileset in self._filesets])
            if repeats := len(marks) - len(np.unique(marks)):
                remarks.append(f"warning: the filesets overlap, so {count_of(repeats, 'variant')} will count again")
        return remarks

    def calls(self, start: int, stop: int) -> Array:
        """Return a row for each of the variants `start:stop`, with 0, 1, 2 or MISSING for each person."""
        return self._joined(Fileset.calls, start, stop)

    def packed(self, start: int, stop: int) -> Array:
        """Return the same calls as a .bed file holds them: as `CODES`, four to a byte."""
        return self._joined(Fileset.packed, start, stop)

    def _joined(self, read: Callable[[Fileset, int, int, Array | None], Array], start: int, stop: int) -> Array:
        pieces = [
            read(fileset, max(start, first) - first, min(stop, last) - first, places)
            for fileset, places, first, last in zip(
                self._filesets, self._places, self._edges, self._edges[1:], strict=False
            )
            if max(start, first) < min(stop, last)
        ]
        return pieces[0] if len(pieces) == 1 else np.concatenate(pieces)
