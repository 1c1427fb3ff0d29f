"""The keywords of a job, and the checks of their values. `sdgmm.gram` says what each means."""

import os
import re
import sys
from dataclasses import dataclass
from numbers import Integral, Real
from pathlib import Path
from typing import cast

import numpy as np

from sdgmm.common.algebra.extension_field import finite_field
from sdgmm.common.algebra.fields import FiniteField
from sdgmm.common.algebra.noise import ByteSource
from sdgmm.common.errors import InputError, PlanError
from sdgmm.master.generator import Generator

MAX_WORKERS = 1000
_LEAST_RATE = 1000
# The least and the greatest value of each option that is a whole number.
_WHOLE_NUMBERS = {
    "partitions": (1, MAX_WORKERS),
    "collusion": (0, MAX_WORKERS),
    "stragglers": (0, MAX_WORKERS),
    "max_workers": (1, MAX_WORKERS),
    "modulus": (2, None),
    "bound": (0, None),
    "polynomial": (4, None),
}


def whole_number(name: str, value: object, least: int, most: int | None = None) -> int:
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise InputError(f"{name} must be a whole number of at least {least}, not {value!r}")
    if most is not None and int(value) > most:
        raise InputError(f"{name} must be at most {most}, not {value!r}")
    return int(value)


def positive(name: str, value: object) -> float:
    if isinstance(value, bool) or not isinstance(value, Real) or not 0 < cast(float, value) <= sys.float_info.max:
        raise InputError(f"{name} must be a positive number, not {value!r}")
    return float(value)


def rate(value: object) -> float:
    """Return a rate in bytes a second, given that number or text such as 100Mbit or 12MB."""
    if isinstance(value, str):
        found = re.fullmatch(r"(\d+\.?\d*(?:e\d{1,2})?) ?([kKmMgGtT]?)(i?)(bit|bps|Bps|B)(?:/s)?", value.strip())
        if not found:
            raise InputError(f"uplink must be a rate such as 100Mbit or 12MB, not {value!r}")
        scale = (1024 if found[3] else 1000) ** " kmgt".index(found[2].lower() or " ")
        value = float(found[1]) * scale / (8 if found[4] in ("bit", "bps") else 1)
    if (bytes_a_second := positive("uplink", value)) < _LEAST_RATE:
        raise InputError(f"uplink must be at least {_LEAST_RATE} bytes a second, not {bytes_a_second:g}")
    return bytes_a_second


def folder_path(value: object) -> Path:
    name = os.fspath(value) if isinstance(value, str | os.PathLike) else None
    if not isinstance(name, str) or not name or "\0" in name:
        raise InputError(f"resume must be the name of a folder, not {value!r}")
    return Path(name).expanduser()


@dataclass(frozen=True)
class Options:
    """The checked keywords of one job. `plans/planning.py` checks that they suit the scheme."""

    scheme: str = "auto"
    partitions: int | None = None
    collusion: int = 1
    stragglers: int = 0
    rtol: float | None = None
    modulus: int | None = None
    bound: int | None = None
    leakage: float | None = None
    verify: bool = True
    timeout: float | None = None
    random_bytes: ByteSource | None = None
    seeded: bool | None = None
    # The limit in bytes a second. It may be given as text.
    uplink: float | None = None
    # These two are for the caller's machine, and never go to a master service.
    resume: Path | None = None
    progress: bool | None = None
    # The rest are not keywords. This is the irreducible polynomial of a galois array's extension field.
    polynomial: int | None = None
    # The matrix that the scheme "linear" stands for.
    generator: Generator | None = None
    # `sdgmm compare` sets this to keep a scheme to its threshold.
    max_workers: int | None = None
    # Which of a command's jobs this is, if it runs several with one resume folder.
    resume_step: int | None = None

    def __post_init__(self) -> None:
        for name, (least, most) in _WHOLE_NUMBERS.items():
            if (value := getattr(self, name)) is not None or name in ("collusion", "stragglers"):
                object.__setattr__(self, name, whole_number(name, value, least, most))
        for name in ("rtol", "leakage", "timeout"):
            if (value := getattr(self, name)) is not None:
                object.__setattr__(self, name, positive(name, value))
        if not isinstance(self.scheme, str):
            raise InputError(f"scheme must be a name, such as 'auto', or a LinearScheme, not {self.scheme!r}")
        if not isinstance(self.verify, bool | np.bool_):
            raise InputError(f"verify must be True or False, not {self.verify!r}")
        if self.rtol is not None and self.rtol >= 1:
            raise InputError(f"rtol is a relative error, so it must be below 1, not {self.rtol!r}")
        if self.random_bytes is not None and not callable(self.random_bytes):
            raise InputError("random_bytes must be a function from a count to that many bytes, such as os.urandom")
        if not isinstance(self.seeded, bool | np.bool_ | None):
            raise InputError(f"seeded must be True, False or None, not {self.seeded!r}")
        if self.uplink is not None:
            object.__setattr__(self, "uplink", rate(self.uplink))
        if not isinstance(self.progress, bool | np.bool_ | None):
            raise InputError(f"progress must be True or False, not {self.progress!r}")
        if self.resume is not None:
            object.__setattr__(self, "resume", folder_path(self.resume))
        if self.generator:
            self._follow(self.generator)
        self.field()

    def _follow(self, generator: Generator) -> None:
        """Take the partitions and the collusion level from the user's generator matrix."""
        if self.scheme != "linear" or self.partitions not in (None, generator.partitions):
            raise InputError(f"the generator is for p = {generator.partitions}; leave partitions out")
        if self.collusion > generator.collusion:
            raise PlanError(
                f"collusion {self.collusion} needs as many noise rows, but the generator has {generator.collusion}"
            )
        object.__setattr__(self, "partitions", generator.partitions)
        object.__setattr__(self, "collusion", generator.collusion)

    @property
    def wants_seeds(self) -> bool:
        return self.scheme == "auto" and not self.random_bytes if self.seeded is None else bool(self.seeded)

    def field(self) -> FiniteField | None:
        """Return the field that the user named, or None."""
        if self.modulus is None:
            return None
        try:
            return finite_field(self.modulus, self.polynomial or 0)
        except ValueError as error:
            raise InputError(
                f"cannot compute modulo {self.modulus}: {error}; for a prime power, pass a galois.FieldArray"
            ) from None
