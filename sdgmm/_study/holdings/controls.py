"""The controls by which an analysis is withheld, so that its result cannot give away one person.

1. It has at least `min_observations` rows.
2. None of its cells has some rows, but fewer than `min_count`.
3. No row stands out.
"""

from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import replace

import numpy as np

from sdgmm._formulas import DesignColumn, Factor
from sdgmm._study.holdings.cells import Cells, cells_of
from sdgmm._study.holdings.samples import Sample
from sdgmm._study.terms import Terms
from sdgmm._tables.wording import quote
from sdgmm.common.arrays import Array
from sdgmm.master.matrix import Matrix

MOST_INFLUENCE = 0.9
# At a smaller site, one row holds most of a variable's spread by chance.
LEAST_ROWS_FOR_OUTLIERS = 10
_NEGLIGIBLE = 1e-12


class Controls:
    """One owner's counts and findings for all analyses."""

    def __init__(self, terms: Terms, samples: Iterable[Sample]) -> None:
        self._terms = terms
        self._cells: list[list[Cells]] = []
        # For each analysis, what this owner's own rows have against it.
        self._findings: list[str] = []
        earlier: list[Sample] = []
        counts: list[Array] = []
        for sample in samples:
            self._cells.append(cells_of(sample, earlier))
            self._findings.append(_standing_out(sample) if terms.rules.min_count > 1 and sample.count else "")
            earlier.append(replace(sample))  # without the values that it has cached
            enough = min(sample.count, terms.min_observations(sample.analysis))
            counts += [np.array([enough]), *(cells.counts for cells in self._cells[-1])]
        # For each analysis, its rows and then its cells, each clipped at its threshold.
        self.counts = np.concatenate(counts).astype(np.int64)

    def verdicts(self, counts: Array) -> list[str]:
        """Return the rule that withholds each analysis, or "", by this owner's own counts or the sites' sum."""
        rules: list[str] = []
        start = 0
        for analysis, cells in zip(self._terms.analyses, self._cells, strict=True):
            least = self._terms.min_observations(analysis)
            stop = start + 1 + sum(len(each.counts) for each in cells)
            if counts[start] < least:
                rules.append(f"it has fewer rows than min_observations = {least}; use fewer variables, or more rows")
            else:
                rules.append(self._small_cell(cells, counts[start + 1 : stop], rules))
            start = stop
        return [rule or finding for rule, finding in zip(rules, self._findings, strict=True)]

    def _small_cell(self, cells: Sequence[Cells], counts: Array, earlier_rules: Sequence[str]) -> str:
        least = self._terms.rules.min_count
        start = 0
        for each in cells:
            own = counts[start : start + len(each.counts)]
            start += len(own)
            if ((own > 0) & (own < least)).any() and (each.earlier is None or not earlier_rules[each.earlier]):
                return f"{each.subject} has some rows, but fewer than min_count = {least}; {each.remedy}"
        return ""


def _standing_out(sample: Sample) -> str:
    analysis = sample.analysis
    others = [*analysis.outcome[-1:], *analysis.offsets, *([sample.weight_factor] if sample.weight_factor else [])]
    factors = dict.fromkeys([*(factor for column in analysis.columns for factor, _ in column.parts), *others])
    numbers = [each for each in factors if sample.holds(each) and each.name not in sample.terms.levels]
    if not sample.terms.rules.by_variables:
        if outlying := next((each for each in numbers if has_outlier(sample.values(each))), None):
            return (
                f"at one site, a single row holds over {MOST_INFLUENCE:.0%} of the spread of {quote(outlying.name)}; "
                "correct that row, set a range or a condition, or use the logarithm"
            )
        return ""
    least = sample.terms.rules.min_count
    if rare := next((each for each in numbers if is_rarely_different(sample.values(each), least)), None):
        return (
            f"{quote(rare.name)} differs from its commonest value in fewer rows than min_count = {least}; leave it out"
        )
    parts: list[DesignColumn | Factor] = [*sample.own_columns, *filter(sample.holds, others)]
    if parts and has_leverage_above(Matrix.of(sample.stacked(parts)), MOST_INFLUENCE):
        return (
            f"a single row has a leverage above {MOST_INFLUENCE} among one owner's columns, so the result would "
            "give it away; correct that row, set a range or a condition, or use a logarithm"
        )
    return ""


def is_rarely_different(values: Array, least: int) -> bool:
    """Return whether some values, but fewer than `least`, differ from the commonest."""

    def differing(some: Array) -> int:
        return len(some) - int(np.unique(some, return_counts=True)[1].max())

    # Most variables show in their first rows that they are common enough.
    return differing(values[:200]) < least and 0 < differing(values) < least


def has_outlier(values: Array) -> bool:
    """Return whether one row holds most of the centred sum of squares of a variable that is not 0/1."""
    if len(values) < LEAST_ROWS_FOR_OUTLIERS or ((values == 0) | (values == 1)).all():
        return False
    distances = values - values[0]
    distances -= distances.mean()
    return bool(np.abs(distances).max() ** 2 > MOST_INFLUENCE * (distances @ distances))


def has_leverage_above(matrix: Matrix, limit: float) -> bool:
    """Return whether some observation's leverage, among the matrix's variables and a constant, is above the limit."""
    first = matrix.read(0, 1)
    totals = np.zeros(matrix.rows)
    squares = np.zeros(matrix.rows)
    for _, block in matrix.blocks():
        shifted = block - first
        totals += shifted.sum(axis=1)
        squares += np.einsum("ij,ij->i", shifted, shifted)
    means = totals / matrix.columns
    norms = np.sqrt(np.maximum(squares - totals * means, _NEGLIGIBLE * squares))
    scales = np.divide(1, norms, out=np.zeros(matrix.rows), where=norms > 0)

    def standardised() -> Iterator[Array]:
        for _, block in matrix.blocks():
            own = block - first
            own -= means[:, None]
            own *= scales[:, None]
            yield own

    gram = np.zeros((matrix.rows, matrix.rows))
    longest = 0.0
    for block in standardised():
        gram += block @ block.T
        longest = max(longest, np.einsum("ij,ij->j", block, block).max())
    if (room := limit - 1 / matrix.columns) <= 0:
        return True
    # A leverage is at most a squared length over the least eigenvalue, which settles most tables cheaply.
    with suppress(np.linalg.LinAlgError):
        np.linalg.cholesky(gram - longest / room * np.eye(matrix.rows))
        return False
    values, vectors = np.linalg.eigh(gram)
    whitener = (vectors[:, values > _NEGLIGIBLE] / np.sqrt(values[values > _NEGLIGIBLE])).T
    return any(((whitener @ block) ** 2).sum(axis=0).max() > room for block in standardised())
