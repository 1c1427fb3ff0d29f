"""A table of counts, means and standard deviations by group, over the rows that are complete in all its variables."""

import asyncio
from typing import Any

import numpy as np

from sdgmm._formulas import DesignColumn
from sdgmm._study.analyses import blocks, grid
from sdgmm._study.analyses.blocks import Panel, RealProduct
from sdgmm._study.analyses.exact import IMPOSSIBLE
from sdgmm._study.analyses.exchange import Follower, Leader
from sdgmm._study.holdings.samples import Sample
from sdgmm._study.results import GroupedTable
from sdgmm._study.terms import Analysis, Terms
from sdgmm._study.terms.analyses import plain_factor
from sdgmm.common.arrays import Array
from sdgmm.common.errors import Error, ProtocolError

_BITS = 60
# Split by variables, a spread below this share of the squares that it is computed from has few right digits.
_NOISE = 1e-12


def _groups(terms: Terms, table: Analysis) -> tuple[str, ...]:
    return terms.levels[table.by] if table.by else ("all",)


def _is_number(column: DesignColumn) -> bool:
    return column.parts[0][1] is None


def _membership(sample: Sample) -> Array:
    """Return the index of each row's group."""
    by = sample.analysis.by
    return sample.values(plain_factor(by)).astype(int) if by else np.zeros(sample.count, int)


def _block(terms: Terms, table: Analysis) -> RealProduct:
    """The groups' indicators meet a row of ones, each level's indicator, and each centred number and its square."""
    grouper = terms.holders(table.variables[-1:])[0]
    right = [(grouper, 1)]
    for column in table.columns:
        right += [(terms.holders(column.variables)[0], 1)] * (2 if _is_number(column) else 1)
    return RealProduct(((grouper, len(_groups(terms, table))),), tuple(right), 1, _BITS)


async def follow(follower: Follower, sample: Sample) -> None:
    if not sample.terms.rules.by_variables:
        vector = await asyncio.to_thread(_site_sums, sample)
        await follower.sum(vector, len(vector), of="each group's count, sums and squares")
        return
    block = _block(sample.terms, sample.analysis)
    left: list[Panel] = []
    right: list[Array] = []
    if block.left[0][0] == sample.owner:
        membership = _membership(sample)
        groups = np.arange(block.left[0][1])[:, None]
        left.append(Panel(len(groups), lambda some: (membership[some] == groups).astype(float)))
        right.append(np.ones(sample.count))
    for column in sample.own_columns:
        values = sample.values(column)
        if _is_number(column):
            centre = values[0] + (values - values[0]).mean()
            await follower.tell([centre], f"the mean of {column.name}")
            right += [values - centre, (values - centre) ** 2]
        else:
            right.append(values)
    panels = [Panel.of(row[None]) for row in right]
    shape = block.shape(sample.terms, sample.count)
    await blocks.follow(follower, block, shape, [left, panels], of="each group's count, sums and squares")


def _site_sums(sample: Sample) -> Array:
    """Return, on the grid, the dropped rows and then for each group its count, its columns' sums, and their squares."""
    groups = len(_groups(sample.terms, sample.analysis))
    membership = _membership(sample)
    counts = np.bincount(membership, minlength=groups)
    sizes = counts.astype(object)
    totals = []
    squares = []
    for column in sample.analysis.columns:
        values = sample.values(column)
        # Sums are taken about each group's own mean, and moved back exactly.
        centres = np.bincount(membership, values, groups) / np.maximum(counts, 1) * _is_number(column)
        distances = values - centres[membership]
        first, second = (grid.on_grid(np.bincount(membership, each, groups)) for each in (distances, distances**2))
        shift = grid.on_grid(centres)
        totals.append(first + sizes * shift)
        squares.append(second + ((2 * first + sizes * shift) * shift >> grid.FRACTION_BITS))
    return np.concatenate([grid.on_grid([sample.dropped]), np.array([grid.on_grid(counts), *totals, *squares]).T.flat])


async def lead(leader: Leader, table: Analysis) -> GroupedTable:
    terms = leader.terms
    groups = _groups(terms, table)
    width = len(table.columns)
    if terms.rules.by_variables:
        counts, totals, spreads = await _across_owners(leader, table)
        dropped = None
    else:
        vector = await leader.sum(1 + len(groups) * (1 + 2 * width))
        dropped = _count(grid.off_grid(vector[:1])[0])
        sums = vector[1:].reshape(len(groups), -1)
        counts = grid.off_grid(sums[:, 0])
        totals = grid.off_grid(sums[:, 1 : 1 + width])
        scatter = sums[:, :1] * sums[:, 1 + width :] - sums[:, 1 : 1 + width] ** 2
        spreads = grid.off_grid(scatter >> grid.FRACTION_BITS) / np.maximum(counts, 1)[:, None]
    described = {
        label: _group(terms, table, _count(count), *rest)
        for label, count, *rest in zip(groups, counts, totals, spreads, strict=True)
    }
    return GroupedTable(sum(each["observations"] for each in described.values()), table.by, described, dropped)


async def _across_owners(leader: Leader, table: Analysis) -> tuple[Array, Array, Array]:
    """Return each group's count, and for each column its total and its centred sum of squares, if known."""
    holders = [leader.terms.holders(column.variables)[0] for column in table.columns if _is_number(column)]
    centres = iter([(await leader.hear(owner, 1, _check_centre))[0] for owner in holders])
    products = iter((await blocks.lead(leader, _block(leader.terms, table)))[0].T)
    counts = np.rint(next(products))
    totals = []
    spreads = []
    for column in table.columns:
        first = next(products)
        if _is_number(column):
            second = next(products)
            spread = second - first**2 / np.maximum(counts, 1)
            totals.append(first + counts * next(centres))
            spreads.append(np.where(spread >= _NOISE * second.sum(), spread, np.nan))
        else:
            totals.append(first)
            spreads.append(np.zeros_like(first))
    return counts, np.transpose(totals), np.transpose(spreads)


def _check_centre(centre: Array) -> None:
    if abs(centre[0]) > grid.LARGEST:
        raise ProtocolError("its mean is out of range")


def _count(value: float) -> int:
    if not (-0.5 < value < 2**53 and abs(value - round(value)) < 0.01):
        raise Error(IMPOSSIBLE)
    return round(value)


def _group(terms: Terms, table: Analysis, count: int, totals: Array, spreads: Array) -> dict[str, Any]:
    variables: dict[str, dict[str, Any]] = {}
    for column, total, spread in zip(table.columns, totals.tolist(), spreads.tolist(), strict=True):
        if (level := column.parts[0][1]) is None:
            deviation = (max(spread, 0) / (count - 1)) ** 0.5 if count > 1 and not np.isnan(spread) else None
            variables[column.term] = {"mean": total / count if count else None, "sd": deviation}
        else:
            counts = variables.setdefault(column.term, {"counts": {}})["counts"]
            counts[terms.levels[column.term][level]] = _count(total)
    if any(sum(each["counts"].values()) != count for each in variables.values() if "counts" in each):
        raise Error(IMPOSSIBLE)
    return {"observations": count, "variables": variables}
