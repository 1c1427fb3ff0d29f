"""What a study would take from one owner's table, found at that owner with no network."""

from collections.abc import Callable
from typing import Any

import numpy as np

from sdgmm._study.holdings import described, numeric
from sdgmm._study.holdings.controls import Controls, is_rarely_different
from sdgmm._study.holdings.samples import check_values, samples_of
from sdgmm._study.holdings.table import OwnedTable
from sdgmm._study.terms import Terms
from sdgmm._tables import Reading
from sdgmm._tables.wording import quote
from sdgmm.common.arrays import Array


def survey(data: Any, terms: Terms, owner: str, reading: Reading, say: Callable[[str], None]) -> dict[str, Any]:
    """Return the rows, each variable's values and each analysis's rows. Data that a run would refuse is refused."""
    if terms.format == 1:
        holdings = numeric.load(data, terms, owner, reading, say)
        table = _as_table(holdings, terms.columns_of(owner))
        samples = list(samples_of(table, terms, owner))
        objections = [_format_1_objection(holdings, table, terms, say)]
    else:
        table = described.load(data, terms, owner, reading, say)
        check_values(table, terms, owner)
        samples = list(samples_of(table, terms, owner))
        controls = Controls(terms, samples)
        objections = controls.verdicts(controls.counts)
    return {
        "rows": table.rows,
        "variables": {name: _of_variable(values, terms.levels.get(name, ())) for name, values in table.columns.items()},
        "analyses": {
            sample.analysis.title: {"usable": sample.count, "incomplete": sample.dropped, "objection": rule or None}
            for sample, rule in zip(samples, objections, strict=True)
        },
    }


def _of_variable(values: Array, levels: tuple[str, ...]) -> dict[str, Any]:
    present = values[~np.isnan(values)]
    found: dict[str, Any] = {"missing": len(values) - len(present)}
    if levels:
        counts = np.bincount(present.astype(int), minlength=len(levels)).tolist()
        found["levels"] = dict(zip(levels, counts, strict=True))
    elif len(present):
        found["range"] = [float(present.min()), float(present.max())]
        found["median"] = float(np.median(present))
    return found


def _as_table(holdings: numeric.Holdings, names: tuple[str, ...]) -> OwnedTable:
    columns = {
        name: np.ma.filled(holdings.variables.between(at, at + 1)[0].astype(float), np.nan)[0]
        for at, name in enumerate(names)
    }
    return OwnedTable(columns, np.arange(len(holdings.complete)) + 1)


def _format_1_objection(holdings: numeric.Holdings, table: OwnedTable, terms: Terms, say: Callable[[str], None]) -> str:
    rows = np.flatnonzero(holdings.complete)
    least = terms.min_observations(terms.analyses[0])
    if len(rows) < least:
        return f"it has fewer rows than min_observations = {least}"
    rare = terms.rules.min_count
    for name, values in table.columns.items():
        if is_rarely_different(values[rows], rare):
            return f"{quote(name)} differs from its commonest value in fewer rows than min_count = {rare}"
    if rare > 1 and numeric.singles_out_a_row(holdings.groups(rows)):
        say("warning: one row stands out so far that the result could give its values away")
    return ""
