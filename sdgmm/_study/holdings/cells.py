"""The counts that the controls judge. A cell is a set of rows that a result could single out.

Split by observations, the sites add up their counts, so all must list the same cells without knowing each other's data.
So every numeric column is treated as if it might be 0/1: its cells are the rows where it is not 0, and those where it
is not 1. For a column of many values both are nearly all rows, and pass.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import product
from math import prod

import numpy as np

from sdgmm._formulas import DesignColumn, Factor
from sdgmm._study.holdings.samples import Sample
from sdgmm._study.terms.analyses import columns_for, plain_factor
from sdgmm._tables.wording import quote
from sdgmm.common.arrays import Array

_FIRST_ROWS = 64
_CHUNK_ENTRIES = 1 << 21


@dataclass(frozen=True)
class Cells:
    # Each is clipped at the threshold.
    counts: Array
    # What they are, as the subject of "… has some rows, but fewer than", and what to do about it.
    subject: str
    remedy: str
    # If these cells are made together with an earlier analysis, the position of that one.
    earlier: int | None = None


def _terms(sample: Sample) -> list[tuple[Factor, ...]]:
    """Return each factor alone, and each interaction, that lies with this owner."""
    analysis = sample.analysis
    terms = [tuple(factor for factor, _ in column.parts) for column in analysis.columns if column.parts]
    alone = [*(factor for term in terms for factor in term), *analysis.outcome[-1:]]
    if analysis.by:
        alone.append(by := plain_factor(analysis.by))
        terms = [(by, *term) for term in terms]
    every = dict.fromkeys([*((factor,) for factor in alone), *terms])
    return [term for term in every if all(map(sample.holds, term))]


def _term_cells(sample: Sample, term: tuple[Factor, ...], most: int) -> Cells:
    levels = sample.terms.levels
    categories = [factor for factor in term if factor.plain and factor.name in levels]
    numbers = [sample.values(factor) for factor in term if factor not in categories]
    combination = np.zeros(sample.count, np.int64)
    for factor in categories:
        combination = combination * len(levels[factor.name]) + sample.values(factor).astype(np.int64)
    size = prod(len(levels[factor.name]) for factor in categories)
    counts = []
    for excluded in product((0, 1), repeat=len(numbers)):
        inside = np.ones(sample.count, bool)
        for values, value in zip(numbers, excluded, strict=True):
            inside &= values != value
        counts.append(np.bincount(combination[inside], minlength=size) if categories else [np.count_nonzero(inside)])
    name = quote(":".join(factor.name for factor in term))
    clipped = np.minimum(np.concatenate(counts), most)
    if len(term) > 1:
        return Cells(clipped, f"a combination in {name}", "merge levels, or leave out that combination")
    if categories:
        return Cells(clipped, f"a level of {name}", "merge it with another level")
    return Cells(clipped, f"one of the two values of {name}", "leave that variable out")


def differences(own: Array, others: Array, most: int) -> Array:
    """Return in how many places a row differs from each of the others, and then from 1 minus each.

    A pair is counted only until it has reached `most`, which most pairs do within the first few places.
    """
    counts = np.zeros((2, len(others)), np.int64)
    pending = np.arange(len(others))
    start = 0
    while len(pending) and start < len(own):
        stop = start + max(_FIRST_ROWS, min(4 * start, _CHUNK_ENTRIES // len(pending)))
        part = own[start:stop]
        counts[:, pending] += [
            np.count_nonzero(others[pending, start:stop] != each, axis=1) for each in (part, 1 - part)
        ]
        pending = pending[counts[:, pending].min(axis=0) < most]
        start = stop
    return np.asarray(np.minimum(counts.reshape(-1), most))


def _paired_parts(sample: Sample) -> list[DesignColumn | Factor]:
    """Return the columns whose products the result holds. A reference level counts, as the intercept gives it away."""
    levels = sample.terms.levels
    if sample.analysis.kind == "table":  # whose only products are with its groups
        groups = columns_for(sample.analysis.by, levels, reference=True) if sample.analysis.by else []
        return [*filter(sample.holds, groups)]
    columns = sample.own_columns
    wide = dict.fromkeys(column.term for column in columns if len(levels.get(column.term, ())) > 2)
    references = [columns_for(name, levels, reference=True)[0] for name in wide]
    return [*dict.fromkeys([*columns, *references]), *filter(sample.holds, sample.analysis.outcome[-1:])]


def _cells_against(sample: Sample, earlier: Sample, at: int, most: int) -> list[Cells]:
    """Return the cells that two samples make together: in their rows and, if those are equal, their columns."""
    title = earlier.analysis.title
    taken = np.zeros(sample.table.rows, bool)
    taken[earlier.rows] = True
    taken[sample.rows] ^= True
    differing = min(np.count_nonzero(taken), most)
    subject = f"the set by which its rows differ from those of {title}"
    cells = [Cells(np.array([differing]), subject, "give both the same rows, with `complete` or `where`", at)]
    own = dict.fromkeys(_paired_parts(sample))
    theirs = dict.fromkeys(_paired_parts(earlier))
    new = [part for part in own if part not in theirs]
    old = [part for part in theirs if part not in own]
    if new and old:
        others = None if differing else replace(earlier).stacked(old)  # a copy, so that its values are not kept
        for part in new:
            counts = np.full(2 * len(old), most) if others is None else differences(sample.values(part), others, most)
            subject = f"the set in which {quote(part.name)} and a column of {title} differ, or agree,"
            cells.append(Cells(counts, subject, "leave one of the two out", at))
    return cells


def cells_of(sample: Sample, earlier: Sequence[Sample]) -> list[Cells]:
    """Return all cells of a sample, given the samples of the analyses before it."""
    most = sample.terms.rules.min_count
    if most == 1:
        return []
    cells = [_term_cells(sample, term, most) for term in _terms(sample)]
    parts = _paired_parts(sample)
    matrix = sample.stacked(parts)
    for at, part in enumerate(parts[:-1]):
        subject = f"the set in which {quote(part.name)} and another column differ, or agree,"
        cells.append(Cells(differences(matrix[at], matrix[at + 1 :], most), subject, "leave one of the two out"))
    for at, other in enumerate(earlier):
        cells += _cells_against(sample, other, at, most)
    return cells
