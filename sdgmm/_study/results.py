"""All that a study gives its analyst: models, tables and a summary, any of which may have been withheld."""

import os
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Self, TypeVar

from sdgmm._statistics.fitting.printing import printable
from sdgmm._study import result_file
from sdgmm._study.result_file import as_text
from sdgmm._study.result_model import Model, labelled, model_as_json, restored_model, stored_model
from sdgmm._study.result_table import GroupedTable, restored_table, table_as_json
from sdgmm.common.errors import InputError
from sdgmm.common.naming import public

if TYPE_CHECKING:
    from sdgmm._study.summary import Summary

__all__ = ["GroupedTable", "Model", "Results", "Withheld", "load_either", "provenance"]

T = TypeVar("T")


@dataclass(frozen=True)
class Withheld:
    """An analysis that a rule withheld, or that failed."""

    reason: str

    def __str__(self) -> str:
        return f"Withheld: {printable(self.reason)}"


@public
@dataclass(frozen=True, eq=False, repr=False)
class Results:
    """The results of a study: no rows and no keys.

    An analysis that was withheld or that failed has only a `reason`. A model's figures are labelled with pandas if that
    is installed. Otherwise they are arrays in the order of its `terms`.
    """

    study: str
    """The study's name."""
    digest: str
    """The digest of the study file that the owners approved."""
    split: str
    models: Mapping[str, Model | Withheld]
    tables: Mapping[str, GroupedTable | Withheld]
    summary: "Summary | Withheld | None"
    """None if the study asked for no summary."""

    def __post_init__(self) -> None:
        models = {name: each if isinstance(each, Withheld) else labelled(each) for name, each in self.models.items()}
        object.__setattr__(self, "models", models)

    @property
    def released(self) -> bool:
        """Whether any analysis was released."""
        analyses = [*self.models.values(), *self.tables.values(), self.summary]
        return any(each is not None and not isinstance(each, Withheld) for each in analyses)

    def as_json(self) -> dict[str, Any]:
        """Return what `sdgmm study show --json` prints."""
        return self._content(model_as_json, _summary_as_json)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the result file, which appears whole or not at all."""
        result_file.write(self._document(), path)

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> Self:
        """Read a file that `save` or `sdgmm study run` wrote."""
        return result_file.read(path, cls._of_document, "result")

    def __repr__(self) -> str:
        return f"Results({self.study!r}, models={list(self.models)}, tables={list(self.tables)})"

    def __str__(self) -> str:
        parts = [printable(provenance(self))]
        parts += [_headed(f"Table {name}", str(table)) for name, table in self.tables.items()]
        parts += [_headed(f"Model {name}", str(model)) for name, model in self.models.items()]
        if isinstance(self.summary, Withheld):
            parts.append(_headed("Summary", str(self.summary)))
        elif self.summary is not None:
            parts.append(_headed("Summary", str(self.summary._table())))
        return "\n\n".join(parts)

    def __reduce__(self) -> tuple[Any, ...]:
        return Results._of_document, (self._document(),)

    def _content(self, of_model: Callable[[Model], Any], of_summary: Callable[["Summary"], Any]) -> dict[str, Any]:
        return {
            "study": self.study,
            "digest": self.digest,
            "split": self.split,
            "models": {name: _encoded(model, of_model) for name, model in self.models.items()},
            "tables": {name: _encoded(table, table_as_json) for name, table in self.tables.items()},
            "summary": None if self.summary is None else _encoded(self.summary, of_summary),
        }

    def _document(self) -> dict[str, Any]:
        return result_file.sealed(self._content(stored_model, lambda summary: summary._document()))

    @classmethod
    def _of_document(cls, document: dict[str, Any]) -> Self:
        if document["kind"] == result_file.SUMMARY_KIND:
            raise InputError("it is the summary of a format 1 study; read it with Summary.load")
        result_file.check_seal(document)
        return cls(
            study=as_text(document["study"]),
            digest=as_text(document["digest"]),
            split=as_text(document["split"]),
            models={name: _decoded(stored, restored_model) for name, stored in document["models"].items()},
            tables={name: _decoded(stored, restored_table) for name, stored in document["tables"].items()},
            summary=None if document["summary"] is None else _decoded(document["summary"], _restored_summary),
        )


def load_either(path: str) -> Results:
    """Read a result file, or a format 1 study's summary as results that hold nothing else."""

    def build(document: dict[str, Any]) -> Results:
        if document["kind"] != result_file.SUMMARY_KIND:
            return Results._of_document(document)
        summary = _restored_summary(document)
        return Results(summary.name, "", "", {}, {}, summary)

    return result_file.read(path, build, "result")


def provenance(results: Results) -> str:
    """Return the line that says which study the results come from."""
    split = f", split by {results.split}" if results.split else ""
    digest = f", digest {results.digest[:16]}" if results.digest else ""
    return f"Study {results.study}{split}{digest}"


def _headed(title: str, body: str) -> str:
    heading = printable(title)
    return f"{heading}\n{'-' * len(heading)}\n{body}"


def _encoded(analysis: T | Withheld, encode: Callable[[T], Any]) -> Any:
    return {"withheld": analysis.reason} if isinstance(analysis, Withheld) else encode(analysis)


def _decoded(stored: dict[str, Any], decode: Callable[[dict[str, Any]], T]) -> T | Withheld:
    return Withheld(as_text(stored["withheld"])) if "withheld" in stored else decode(stored)


def _restored_summary(stored: dict[str, Any]) -> "Summary":
    from sdgmm._study.summary import Summary  # it loads the whole master, which results without a summary never need

    return Summary._of_document(stored)


def _summary_as_json(summary: "Summary") -> dict[str, Any]:
    described = table_as_json(summary._table())["groups"]["all"]["variables"]
    return {
        "observations": summary.observations,
        "variables": list(summary.variables),
        "means": {name: entry["mean"] for name, entry in described.items()},
        "sd": {name: entry["sd"] for name, entry in described.items()},
    }
