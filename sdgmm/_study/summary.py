"""The exact sums of a study's joined table, and the statistics that follow from them."""

import hashlib
import json
import os
import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from fractions import Fraction
from importlib import import_module
from importlib.util import find_spec
from pathlib import Path
from typing import Any, Self

import numpy as np

from sdgmm._arrays.data import Data
from sdgmm._running.files import whole_file
from sdgmm._statistics.finishing import deviations_of, lacks_observations, to_correlations
from sdgmm._statistics.fitting.elimination import root_scales, to_floats
from sdgmm._statistics.fitting.least_squares import Solution, ratios, solve
from sdgmm._statistics.fitting.printing import printable
from sdgmm._statistics.fitting.sums import Sums, sums_of
from sdgmm._statistics.pca import of_matrix
from sdgmm._statistics.regression import Fit, shaped, warn_about
from sdgmm._study import result_file
from sdgmm._study.result_table import GroupedTable
from sdgmm._tables.wording import listing
from sdgmm.common.algebra import triangle
from sdgmm.common.arrays import Array
from sdgmm.common.errors import InputError
from sdgmm.common.naming import public
from sdgmm.master.options import whole_number

FORMAT = 1

_KIND = result_file.SUMMARY_KIND
_INTEGER = re.compile(r"-?\d{1,1500}", re.ASCII)


def is_summary(path: str) -> bool:
    """Return whether the file begins like a summary, or like a result file, which may hold one."""
    try:
        if not Path(path).is_file():  # a pipe can be read only once
            return False
        with open(path, "rb") as file:
            start = file.read(200)
    except OSError:
        return False
    return start.removeprefix(b"\xef\xbb\xbf").lstrip().startswith(b"{") and any(
        key in start for key in (_KIND.encode(), b'"format"', b'"epsilons"')
    )


@dataclass(frozen=True, eq=False)
class PrincipalComponents:
    components: Any
    """A row of loadings for each component. Each row's largest loading is positive."""
    explained_variance: Any
    explained_variance_ratio: Any
    """Each component's share of the variance of all the variables."""


@public
class Summary:
    """The exact sums of a study's joined table: no rows and no keys.

    Results are labelled with pandas if that is installed. Otherwise they are arrays in the order of `variables`.
    """

    def __init__(self, name: str, variables: Sequence[str], sums: Sums) -> None:
        self.name = name
        self.variables = tuple(variables)
        self.observations = sums.observations
        self._sums = sums

    def __repr__(self) -> str:
        return f"Summary({self.name!r}, {len(self.variables)} variables, {self.observations} observations)"

    def __reduce__(self) -> tuple[Any, ...]:
        return Summary._of_document, (self._document(),)

    @property
    def means(self) -> Any:
        """Each variable's mean."""
        return _labels(self.variables).indexed(means(self))

    def cov(self, ddof: int = 1) -> Any:
        """Return the covariance matrix, whose sums are divided by the number of observations less `ddof`."""
        return _labels(self.variables).labelled(covariance(self, ddof))

    def corr(self) -> Any:
        """Return the matrix of Pearson's correlations. Those of a constant variable are NaN, with a warning."""
        return _labels(self.variables).labelled(correlation(self))

    def lstsq(self, target: str, predictors: Sequence[str] | None = None, *, intercept: bool = True) -> Fit:
        """Return the least-squares fit of the variable `target` to the `predictors`, by default all the others."""
        if predictors is None:
            predictors = [name for name in self.variables if name != target]
        predictors = [predictors] if isinstance(predictors, str) else list(predictors)
        return shaped(solution(self, target, predictors, intercept), True, _labels(predictors))

    def pca(self, components: int | None = None, *, standardize: bool = False) -> PrincipalComponents:
        """Return the leading principal components, by default all. `standardize` gives every variable variance 1."""
        if self.observations < 2:
            raise InputError("principal components need at least 2 observations")
        most = min(len(self.variables), self.observations)
        count = most if components is None else whole_number("components", components, 1, most)
        matrix = covariance(self, 1)
        constant = [name for name, variance in zip(self.variables, matrix.diagonal(), strict=True) if not variance]
        if (standardize and constant) or len(constant) == len(self.variables):
            raise InputError(f"there is no variance to analyse in {listing(constant)}")
        found = of_matrix(correlation(self) if standardize else matrix, means(self))
        names = _labels([f"PC{number + 1}" for number in range(count)])
        return PrincipalComponents(
            components=names.indexed(found.components(count), _labels(self.variables).columns),
            explained_variance=names.indexed(found.variances[:count]),
            explained_variance_ratio=names.indexed(found.variances[:count] / found.variances.sum()),
        )

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the summary to a JSON file, which appears whole or not at all."""
        with whole_file(os.fspath(path), text=True) as file:
            file.write(json.dumps(self._document(), indent=1) + "\n")

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> Self:
        """Read a summary's own file, or the summary in a study's result file."""
        return result_file.read(path, lambda document: cls._of_document(_summary_in(document)), "summary")

    def _table(self) -> GroupedTable:
        """Return each variable's mean and standard deviation."""
        sums, s = self._sums, self.observations
        squares = s * sums.products.diagonal() - sums.totals**2
        variances = ratios(squares, np.array(s * (s - 1) or 1, object), 2 * sums.exponents)
        variables = {
            name: {"mean": mean, "sd": variance**0.5 if s > 1 else None}
            for name, mean, variance in zip(self.variables, means(self).tolist(), variances.tolist(), strict=True)
        }
        return GroupedTable(s, None, {"all": {"observations": s, "variables": variables}})

    def _document(self) -> dict[str, Any]:
        """Integers are text, since most readers of JSON would round them."""
        sums = self._sums
        document = {
            "kind": _KIND,
            "format": FORMAT,
            "name": self.name,
            "variables": list(self.variables),
            "observations": self.observations,
            "exponents": sums.exponents.tolist(),
            "epsilons": sums.epsilons.tolist(),
            "totals": list(map(str, sums.totals)),
            "products": [" ".join(map(str, row[at:])) for at, row in enumerate(sums.products)],
        }
        return document | {"sha256": _checksum(document)}

    @classmethod
    def _of_document(cls, document: dict[str, Any]) -> Self:
        if document["kind"] != _KIND:
            raise ValueError
        if document["format"] != FORMAT:
            raise InputError(f"its format is not {FORMAT}, which this version of sdgmm reads; upgrade")
        if "sha256" in document and document["sha256"] != _checksum(document):
            raise InputError("it is damaged or was edited: its numbers do not fit its checksum")
        names, t = document["variables"], len(document["variables"])
        exponents, epsilons = np.array(document["exponents"], np.int64), np.array(document["epsilons"], float)
        totals, packed = _integers(document["totals"]), _integers(" ".join(document["products"]).split())
        whole = exponents.shape == epsilons.shape == totals.shape == (len(set(names)),) == (t,) and t > 0
        if not whole or len(packed) != triangle.size(t) or not all(name.isprintable() for name in names):
            raise ValueError
        if np.abs(exponents).max() > 1300 or not ((epsilons >= 0) & (epsilons < 1)).all():
            raise ValueError
        count = whole_number("observations", document["observations"], 1, 2**53)
        sums = Sums(t, count, triangle.unpack(packed, t), totals, exponents, epsilons, np.zeros(t, bool))
        if not is_possible(sums):
            raise ValueError
        return cls(str(document["name"]), names, sums)


def _summary_in(document: dict[str, Any]) -> dict[str, Any]:
    """Return the summary that a result file holds, or any other document as it is."""
    if document["kind"] != result_file.KIND:
        return document
    result_file.check_seal(document)
    if document["summary"] is None:
        raise InputError(
            "these results have no summary; `sdgmm study show` prints what they have, and a study file asks for a "
            "summary with summary = true"
        )
    if "withheld" in document["summary"]:
        raise InputError(f"its summary was withheld: {printable(result_file.as_text(document['summary']['withheld']))}")
    return dict(document["summary"])


def _checksum(document: dict[str, Any]) -> str:
    numbers = [document["observations"], *document["exponents"], *document["totals"], *document["products"]]
    return hashlib.sha256(" ".join(map(str, numbers)).encode()).hexdigest()


def _integers(texts: list[str]) -> Array:
    if not all(map(_INTEGER.fullmatch, texts)):
        raise ValueError
    return np.array([int(text) for text in texts], object)


def _labels(names: Sequence[str]) -> Data:
    if not find_spec("pandas"):
        return Data("the summary", [])
    return Data("the summary", [], columns=import_module("pandas").Index(names), library="pandas")


def _scatter(sums: Sums) -> Array:
    """The number of observations times the centred sums of products."""
    return np.asarray(sums.observations * sums.products - np.outer(sums.totals, sums.totals))


def is_possible(sums: Sums) -> bool:
    """Whether no variance is negative, and no correlation beyond 1."""
    count = sums.observations
    squares = count * sums.products.diagonal() - sums.totals**2
    if count <= 0 or (squares < 0).any():
        return False
    # A row at a time, since these integers are long.
    rows = (count * row[at:] - sums.totals[at] * sums.totals[at:] for at, row in enumerate(sums.products))
    return all((row**2 <= squares[at] * squares[at:]).all() for at, row in enumerate(rows))


def chosen(summary: Summary, names: Sequence[str]) -> Summary:
    if unknown := [name for name in names if name not in summary.variables]:
        raise InputError(f"there is no variable {unknown[0]!r}; choose from {listing(summary.variables)}")
    at = np.array([summary.variables.index(name) for name in names], int)
    return Summary(summary.name, names, sums_of(summary._sums, at))


def means(summary: Summary) -> Array:
    sums = summary._sums
    return ratios(sums.totals, np.array(sums.observations, object), sums.exponents)


def covariance(summary: Summary, ddof: int) -> Array:
    sums, s = summary._sums, summary.observations
    if lacks_observations(s, whole_number("ddof", ddof, 0)):
        return np.full(sums.products.shape, np.nan)
    return ratios(_scatter(sums), np.array(s * (s - ddof), object), sums.exponents[:, None] + sums.exponents)


def correlation(summary: Summary) -> Array:
    scatter = _scatter(summary._sums)
    scales = root_scales(scatter.diagonal())
    floats = to_floats(scatter, -scales[:, None] - scales)
    return to_correlations(floats, deviations_of(floats.diagonal(), summary.variables))


def is_binary(summary: Summary, name: str) -> bool:
    """Return whether the variable's total equals its sum of squares, as that of a 0/1 variable does."""
    sums = chosen(summary, [name])._sums
    return bool(sums.products[0, 0] * Fraction(2) ** int(sums.exponents[0]) == sums.totals[0])


def solution(summary: Summary, target: str, predictors: list[str], intercept: bool) -> Solution:
    sums = replace(chosen(summary, [*predictors, target])._sums, predictors=len(predictors))
    if not predictors or target in predictors:
        raise InputError(f"the predictors must be other variables than the target, {target!r}")
    found = solve(sums, bool(intercept))
    warn_about(found, predictors, [target])
    return found
