"""A study's results as one CSV table, with a row for each figure and all of its digits."""

import csv
import io
import math
from collections.abc import Iterator
from typing import Any

from sdgmm._cli.results.output import as_text
from sdgmm._statistics.fitting.printing import printable
from sdgmm._study.result_model import INTERCEPT, effects, words_for
from sdgmm._study.result_table import percentages
from sdgmm._study.results import GroupedTable, Model, Results, Withheld

_HEADER = (
    "analysis",
    "group",
    "term",
    "level",
    "measure",
    "value",
    "lower",
    "upper",
    "p_value",
    "observations",
    "note",
)


def as_csv(results: Results) -> str:
    analyses: list[tuple[str, Model | GroupedTable | Withheld]] = [*results.tables.items(), *results.models.items()]
    if (summary := results.summary) is not None:
        analyses.append(("summary", summary if isinstance(summary, Withheld) else summary._table()))
    text = io.StringIO()
    writer = csv.DictWriter(text, _HEADER, lineterminator="\n")
    writer.writeheader()
    for name, analysis in analyses:
        for row in _rows(analysis):
            writer.writerow({column: _cell(value) for column, value in {"analysis": name, **row}.items()})
    return text.getvalue()


def _cell(value: Any) -> Any:
    if isinstance(value, str):
        return as_text(printable(value))
    return None if isinstance(value, float) and math.isnan(value) else value


def _rows(analysis: Model | GroupedTable | Withheld) -> Iterator[dict[str, Any]]:
    if isinstance(analysis, Withheld):
        yield {"measure": "withheld", "note": analysis.reason}
    elif isinstance(analysis, Model):
        yield from _model_rows(analysis)
    else:
        for label, group in analysis.groups.items():
            for name, entry in group["variables"].items():
                place = {"group": label, "term": name, "observations": group["observations"]}
                yield from (place | row for row in _variable_rows(entry))


def _model_rows(model: Model) -> Iterator[dict[str, Any]]:
    words = words_for(model)
    for effect in effects(model):
        measure = words.baseline if effect.term == INTERCEPT else words.ratio
        yield effect._asdict() | {"measure": (measure or "coefficient").lower(), "observations": model.observations}
    yield from ({"measure": "note", "note": note} for note in model.notes)


def _variable_rows(entry: dict[str, Any]) -> Iterator[dict[str, Any]]:
    shares = percentages(entry.get("counts", {}))
    for level, count in entry.get("counts", {}).items():
        yield {"level": level, "measure": "count", "value": count}
        yield {"level": level, "measure": "percent", "value": shares.get(level)}
    yield from ({"measure": key, "value": entry[key]} for key in ("mean", "sd", "missing") if key in entry)
