"""What a study file says, once it has been read and checked."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path

from cryptography import x509
from cryptography.hazmat.primitives.serialization import Encoding

from sdgmm._formulas import Condition, DesignColumn, Factor, Formula

DEFAULT_MIN_COUNT = 3


@dataclass(frozen=True)
class Party:
    name: str
    certificate: x509.Certificate
    certificate_path: Path
    address: str | None
    worker: bool
    variables: tuple[str, ...]
    # What its own file calls a variable or a key, where that is another name.
    columns: Mapping[str, str] = field(default_factory=dict)

    @cached_property
    def pem(self) -> bytes:
        return self.certificate.public_bytes(Encoding.PEM)


@dataclass(frozen=True)
class Variable:
    """An entry of [variables]. Codes are spelled as `codes.canonical_code` spells them."""

    # A category's labels, of which the first is the reference. A number has none.
    levels: tuple[str, ...] = ()
    # For each code, the index of the level that it means.
    codes: Mapping[str, int] = field(default_factory=dict)
    missing: tuple[str, ...] = ()
    range: tuple[float, float] | None = None


@dataclass(frozen=True)
class Analysis:
    """The summary, a table or a model. Each is judged by the controls, and released or withheld, on its own."""

    # "summary", "table", or a model's family.
    kind: str
    name: str
    # All the variables that a row must have to take part.
    variables: tuple[str, ...]
    # A model's design matrix; the summary's numbers and indicators; a table's numbers, and an indicator of each level.
    columns: tuple[DesignColumn, ...]
    default_min_observations: int
    formula: Formula | None = None
    where: Condition | None = None
    robust: bool = False
    weights: str | None = None
    # The variable whose levels are a table's groups.
    by: str | None = None

    @property
    def title(self) -> str:
        if self.kind == "summary":
            return "the summary"
        return f"the {'table' if self.kind == 'table' else 'model'} {self.name!r}"

    @property
    def outcome(self) -> tuple[Factor, ...]:
        return self.formula.outcome if self.formula else ()

    @property
    def offsets(self) -> tuple[Factor, ...]:
        return self.formula.offsets if self.formula else ()

    @property
    def is_iterative(self) -> bool:
        """Whether it is fitted by Newton's method, and not read off one round of exact sums."""
        return self.formula is not None and (self.kind != "linear" or self.robust or self.weights is not None)


@dataclass(frozen=True)
class Rules:
    name: str
    by_variables: bool
    # The columns that match rows. There are none if rows pair up in order, or are not paired.
    key: tuple[str, ...]
    analyst: str
    collusion: int
    # None leaves it to each analysis's default.
    min_observations: int | None
    min_count: int
    rtol: float | None = None


@dataclass(frozen=True)
class Terms:
    format: int
    rules: Rules
    parties: dict[str, Party]
    # The variables of the joined table.
    variables: tuple[str, ...]
    # SHA-256 of what the file says. Its comments, its line ends and the paths of its certificates do not count.
    digest: bytes
    # In the order in which they run. A format 1 study has only the summary.
    analyses: tuple[Analysis, ...]
    described: Mapping[str, Variable] = field(default_factory=dict)
    # The conditions that every row must meet. Each is about the variables of one owner.
    where: tuple[Condition, ...] = ()

    @property
    def owners(self) -> list[str]:
        return [name for name, party in self.parties.items() if party.variables]

    @property
    def workers(self) -> list[str]:
        return [name for name, party in self.parties.items() if party.worker]

    @cached_property
    def levels(self) -> dict[str, tuple[str, ...]]:
        return {name: variable.levels for name, variable in self.described.items() if variable.levels}

    def min_observations(self, analysis: Analysis) -> int:
        return self.rules.min_observations or analysis.default_min_observations

    def columns_of(self, owner: str) -> tuple[str, ...]:
        """Return the owner's variables, in the order of the joined table."""
        return self.parties[owner].variables if self.rules.by_variables else self.variables

    @cached_property
    def _holders(self) -> dict[str, str]:
        return {name: owner for owner in self.owners for name in self.parties[owner].variables}

    def holders(self, variables: Iterable[str]) -> list[str]:
        """Return the owners of these variables in a study split by variables, in the order of the file."""
        found = {self._holders[name] for name in variables}
        return [owner for owner in self.owners if owner in found]

    def holds(self, owner: str, variables: Iterable[str]) -> bool:
        """Return whether the owner's table has all of these variables."""
        return not self.rules.by_variables or all(self._holders[name] == owner for name in variables)
