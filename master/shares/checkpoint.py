"""A job's ledger on disk, so that the job can go on after it was stopped.

Each field has one file, with its sums and the ranges of columns that they cover. No share, key or check vector is
kept. The files are named for a hash of the input's content and of the options, so no other job ever reads them.
"""

import hashlib
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from sdgmm.common import disk
from sdgmm.common.algebra.fields import Field
from sdgmm.common.arrays import Array, as_bytes
from sdgmm.common.errors import InputError
from sdgmm.common.memory import format_bytes
from sdgmm.master.matrix import Matrix
from sdgmm.master.numbers.base import Numbers
from sdgmm.master.options import Options
from sdgmm.master.plans.blueprint import Blueprint, moduli_of
from sdgmm.master.plans.passes import Ranges, sum_entries
from sdgmm.master.shares import resume_folder
from sdgmm.master.watch import Watch

# Entries packed at a time.
_RUN = 1 << 18


@dataclass(frozen=True)
class KeptPlan:
    """What a new plan must share with the old one for the kept sums to be of use."""

    moduli: tuple[int, ...]
    triangular: bool


class Checkpoint:
    """The files of one job in a resume folder."""

    def __init__(self, folder: Path, numbers: Numbers, options: Options, watch: Watch) -> None:
        self.folder = folder
        self._numbers = numbers
        self._watch = watch
        step = options.resume_step or 1
        self._name = f"{step}-{_fingerprint(numbers.sides, options, watch)}"
        self._fields: tuple[Field, ...] = ()
        self._header: dict[str, object] = {}
        files = resume_folder.own_files(folder, f"{self._name}-*.passes")
        if not files and resume_folder.own_files(folder, f"{step}-*.passes"):
            watch.warn(
                f"the passes in {folder} are of another input or other options, so this job starts from nothing. "
                "They are removed when it ends: stop it now if you meant to go on with them"
            )
        self._found = [path for path in files if self._is_whole(path)]

    def _is_whole(self, path: Path) -> bool:
        try:
            resume_folder.check(path)
        except resume_folder.DamagedFile:
            self._watch.warn(f"{path} is damaged or is not yours, so its passes run again")
            return False
        return True

    def kept_plan(self) -> KeptPlan | None:
        if not self._found:
            return None
        with resume_folder.opened(self._found[0]) as (header, _):
            return KeptPlan(tuple(header["moduli"]), header["triangular"])

    def begin(self, job: Blueprint, sums: dict[Field, Array]) -> dict[Field, Ranges]:
        """Fill `sums` from the files that suit this plan, and return the columns that each field's sums cover."""
        self._fields = job.fields
        self._header = {
            "moduli": list(moduli_of(job.fields)),
            "triangular": job.layout.triangular,
            "scales": _scales(self._numbers),
        }
        covered = {}
        for field in job.fields:
            if self._path(field) in self._found and (ranges := self._load(field, sums[field])):
                covered[field] = ranges
        if self._found and not covered:
            self._watch.warn(f"the passes in {self.folder} suit no plan for these workers, so they run again")
        self._found = []
        useful = [self._path(field) for field in covered]
        files = resume_folder.own_files(self.folder, f"{self._name}-*.passes")
        resume_folder.remove(path for path in files if path not in useful)
        self._check_room(job, [field for field in job.fields if field not in covered])
        return covered

    def save(self, field: Field, ranges: Ranges, sums: Array) -> None:
        body = (field.pack(sums[start : start + _RUN]) for start in range(0, len(sums), _RUN))
        resume_folder.write(self._path(field), self._header | {"columns": ranges}, body)

    def _path(self, field: Field) -> Path:
        return self.folder / f"{self._name}-{self._fields.index(field)}.passes"

    def _load(self, field: Field, sums: Array) -> Ranges:
        with resume_folder.opened(self._path(field)) as (header, file):
            ranges = [(start, stop) for start, stop in header.pop("columns")]
            if header != self._header:
                return []
            for start in range(0, len(sums), _RUN):
                self._watch.progress("loading kept passes", start, len(sums))
                count = min(_RUN, len(sums) - start)
                sums[start : start + count] = field.unpack(file.read(field.packed_bytes(count)), count)
        return ranges

    def _check_room(self, job: Blueprint, unsaved: list[Field]) -> None:
        """Refuse a folder without room for the files still to come, and for a second copy of one as it is replaced."""
        entries = sum_entries(job)
        needed = sum(field.packed_bytes(entries) for field in [*unsaved, job.fields[-1]])
        if needed > (free := disk.free_space(self.folder)):
            raise InputError(
                f"the passes need {format_bytes(needed)} in {self.folder}, but its disk has {format_bytes(free)} "
                "free; give resume another folder"
            )


@contextmanager
def checkpoint_for(numbers: Numbers, options: Options, watch: Watch) -> Iterator[Checkpoint | None]:
    """Hold the job's resume folder, if it has one."""
    if options.resume is None:
        yield None
        return
    with resume_folder.held(options.resume):
        yield Checkpoint(options.resume, numbers, options, watch)


def _fingerprint(sides: tuple[Matrix, ...], options: Options, watch: Watch) -> str:
    """Hash every entry of the input, and every option but those that only pace or watch the job."""
    essential = replace(options, timeout=None, uplink=None, random_bytes=None, resume=None, progress=None)
    given = {name: value for name, value in sorted(vars(essential).items()) if value is not None}
    digest = hashlib.sha256(repr([given, [(side.rows, side.columns, side.dtype.str) for side in sides]]).encode())
    for side in sides:
        for start, block in side.blocks(watch.progress):
            watch.progress("hashing the input", start, side.columns)
            # Column by column, so that the hash does not depend on the width of a block.
            if side.dtype == object:
                digest.update("".join(f"{int(entry):x}," for entry in block.T.flat).encode())
            else:
                digest.update(as_bytes(np.asarray(block, side.dtype).T))
    return digest.hexdigest()[:32]


def _scales(numbers: Numbers) -> str:
    """Hash the powers of two that turn floats into integers. Another machine may round a norm, and so pick others."""
    digest = hashlib.sha256()
    for side in range(len(numbers.sides)):
        if (scaling := numbers.scaling(side)) and scaling.exponents is not None:
            digest.update(as_bytes(scaling.exponents.astype("<i4")))
    return digest.hexdigest()
