"""The counts, means and deviations that open a clinical paper, by group."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

from sdgmm._statistics.fitting import printing
from sdgmm._study.result_file import as_count, as_number, as_text, as_type, optional, plain

# Groups times rows. A file could otherwise describe, in few bytes, a table that is mostly empty and too large to print.
_MOST_CELLS = 10_000_000


@dataclass(frozen=True)
class GroupedTable:
    observations: int
    by: str | None
    """The variable whose levels are the groups. Without one, the only group is "all"."""
    groups: dict[str, dict[str, Any]]
    """Each group's "observations" and "variables". A variable has "mean" and "sd", or "counts", and maybe "missing"."""
    dropped: int | None = None

    def __str__(self) -> str:
        return f"{printing.aligned(header_of(self), rows_of(self))}\n\n{rows_used(self)}"


def rows_used(table: GroupedTable) -> str:
    dropped = "" if table.dropped is None else f", {table.dropped:,} dropped"
    return f"Rows: {table.observations:,} used{dropped}."


def header_of(table: GroupedTable) -> list[str]:
    prefix = "" if table.by is None else f"{table.by} = "
    return ["", *(f"{prefix}{label} (n = {group['observations']:,})" for label, group in table.groups.items())]


def rows_of(table: GroupedTable) -> Iterator[list[str]]:
    """Yield a row for each number, and indented rows for a category's levels and for missing values."""
    for name, levels in _levels_by_variable(table).items():
        entries = [group["variables"].get(name, {}) for group in table.groups.values()]
        if levels:
            yield [f"{name}, n (%)", *[""] * len(entries)]
            shares = [percentages(entry.get("counts", {})) for entry in entries]
            for level in levels:
                cells = (_count(entry, share, level) for entry, share in zip(entries, shares, strict=True))
                yield [f"  {level}", *cells]
        else:
            yield [f"{name}, mean (SD)", *(f"{_figure(each, 'mean')} ({_figure(each, 'sd')})" for each in entries)]
        if any(entry.get("missing") for entry in entries):
            yield [
                "  (missing)",
                *("NA" if each.get("missing") is None else f"{each['missing']:,}" for each in entries),
            ]


def percentages(counts: dict[str, int]) -> dict[str, float]:
    """Return each level's share of the rows that have a value, or nothing if no row has one."""
    total = sum(counts.values())
    return {level: 100 * count / total for level, count in counts.items()} if total else {}


def _levels_by_variable(table: GroupedTable) -> dict[str, dict[str, None]]:
    """Return the levels of each variable, in order. A number has none."""
    levels: dict[str, dict[str, None]] = {}
    for group in table.groups.values():
        for name, entry in group["variables"].items():
            levels.setdefault(name, {}).update(dict.fromkeys(entry.get("counts", ())))
    return levels


def _count(entry: dict[str, Any], shares: dict[str, float], level: str) -> str:
    if level not in entry.get("counts", ()):
        return "NA"
    return f"{entry['counts'][level]:,}" + (f" ({shares[level]:.1f}%)" if shares else "")


def _figure(entry: dict[str, Any], key: str) -> str:
    return "NA" if entry.get(key) is None else printing.rounded(entry[key])


def table_as_json(table: GroupedTable) -> dict[str, Any]:
    """Return the table as a result file holds it, and as `sdgmm study show --json` prints it."""
    document = {"observations": table.observations, "dropped": table.dropped, "by": table.by, "groups": table.groups}
    return dict(plain(document))


def restored_table(stored: dict[str, Any]) -> GroupedTable:
    groups = {
        label: {
            "observations": as_count(group["observations"]),
            "variables": {name: _restored_entry(entry) for name, entry in group["variables"].items()},
        }
        for label, group in stored["groups"].items()
    }
    by = optional(stored["by"], as_text)
    table = GroupedTable(as_count(stored["observations"]), by, groups, optional(stored["dropped"], as_count))
    if len(groups) * sum(1 + len(levels) for levels in _levels_by_variable(table).values()) > _MOST_CELLS:
        raise ValueError
    return table


def _restored_entry(stored: dict[str, Any]) -> dict[str, Any]:
    entry: dict[str, Any]
    if "counts" in as_type(stored, dict):
        entry = {"counts": {level: as_count(count) for level, count in stored["counts"].items()}}
    else:
        entry = {key: optional(stored[key], as_number) for key in ("mean", "sd")}
    if "missing" in stored:
        entry["missing"] = optional(stored["missing"], as_count)
    return entry
