"""A fitted model, as a study releases it."""

import math
import sys
from dataclasses import dataclass, fields, replace
from importlib import import_module
from importlib.util import find_spec
from statistics import NormalDist
from typing import Any, NamedTuple

import numpy as np

from sdgmm._statistics.fitting import printing
from sdgmm._statistics.fitting.significance import f_test, t_quantile
from sdgmm._study.result_file import as_count, as_number, as_text, as_tuple, as_type, optional, plain
from sdgmm.common.errors import InputError, count_of

INTERCEPT = "Intercept"


class FamilyWords(NamedTuple):
    """What a family and its figures are called."""

    title: str
    deviance: str
    # What exp(coefficient) is, or None if the coefficient itself is reported.
    ratio: str | None = None
    # What exp(intercept) is.
    baseline: str | None = None


_FAMILIES = {
    "linear": FamilyWords("Linear regression", "Residual sum of squares"),
    "logistic": FamilyWords("Logistic regression", "Deviance", "Odds ratio", "Baseline odds"),
    "poisson": FamilyWords("Poisson regression", "Deviance", "Rate ratio", "Baseline rate"),
    "cox": FamilyWords("Cox regression, stratified by site", "-2 log partial likelihood", "Hazard ratio"),
}


class Effect(NamedTuple):
    """A term as a paper reports it: its ratio, or its coefficient in a linear model, with the 95% interval."""

    term: str
    value: float
    lower: float
    upper: float
    p_value: float

    @property
    def shown(self) -> str:
        return printing.rounded(self.value, self._digits)

    @property
    def interval(self) -> str:
        return f"{printing.rounded(self.lower, self._digits)} to {printing.rounded(self.upper, self._digits)}"

    @property
    def _digits(self) -> int:
        """Three, or more where a narrow interval would otherwise read "1.00 to 1.00"."""
        width = self.upper - self.lower
        return next((digits for digits in range(3, 8) if width * 10 ** (digits - 1) >= 3 * abs(self.value)), 8)


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Model:
    """A model's estimates, in the order of `terms`. If `coef` has pandas' labels, so has all that follows from it."""

    family: str
    """One of "linear", "logistic", "poisson" and "cox"."""
    formula: str
    terms: tuple[str, ...]
    coef: Any
    cov: Any
    """The covariance matrix of `coef`."""
    observations: int
    dropped: int | None
    """The number of rows that were left out, or None if it was not released."""
    deviance: float
    """A linear model's is its residual sum of squares, and a Cox model's is -2 times its log partial likelihood."""
    rounds: int
    events: int | None = None
    robust: bool = False
    """Whether `cov` is a sandwich estimate."""
    weights: str | None = None
    """The name of the variable that weights the rows."""
    notes: tuple[str, ...] = ()

    def __post_init__(self) -> None:
        count = len(self.terms)
        if self.family not in _FAMILIES:
            raise InputError(f"a model's family is one of {', '.join(_FAMILIES)}, not {self.family[:40]!r}")
        if len(set(self.terms)) != count or np.shape(self.coef) != (count,) or np.shape(self.cov) != (count, count):
            raise InputError(f"a model of {count} terms needs as many names, coefficients and rows of covariances")

    @property
    def stderr(self) -> Any:
        with np.errstate(invalid="ignore"):
            return self._like_coef(np.sqrt(np.diagonal(np.asarray(self.cov, float))))

    @property
    def p_values(self) -> Any:
        """The two-sided tests of each coefficient against zero: t-tests in a linear model, and otherwise z-tests."""
        with np.errstate(all="ignore"):
            statistics = np.abs(np.asarray(self.coef) / np.asarray(self.stderr)).tolist()
        if self.family == "linear":
            return self._like_coef(np.array([f_test(t * t, 1, self._freedom) for t in statistics]))
        return self._like_coef(np.array([math.erfc(z / math.sqrt(2)) for z in statistics]))

    def conf_int(self, level: float = 0.95) -> Any:
        """Return a row for each coefficient, with the lower and the upper end of its Wald interval."""
        if not 0 < level < 1:
            raise InputError(f"level must lie between 0 and 1, such as 0.95, not {level!r}")
        if self.family == "linear":
            quantile = t_quantile(level, self._freedom)
        else:
            quantile = -NormalDist().inv_cdf((1 - level) / 2)
        margins = np.outer(np.asarray(self.stderr), [-quantile, quantile])
        return self._like_coef(np.asarray(self.coef)[:, None] + margins)

    @property
    def _freedom(self) -> int:
        return int(self.observations) - len(self.terms)

    def _like_coef(self, values: Any) -> Any:
        pandas = sys.modules.get("pandas")
        if pandas is None or not isinstance(self.coef, pandas.Series):
            return values
        return (pandas.Series if values.ndim == 1 else pandas.DataFrame)(values, index=self.coef.index)

    def __repr__(self) -> str:
        return f"Model({self.family!r}, {self.formula!r}, {self.observations} observations)"

    def __str__(self) -> str:
        header = printing.estimate_header("t" if self.family == "linear" else "z")
        ratio = words_for(self).ratio
        header += [ratio, "95% CI"] if ratio else ["95% CI"]
        rows = []
        for effect, estimate, error in zip(effects(self), self.coef, self.stderr, strict=True):
            cells = printing.estimate_cells(effect.term, estimate, error, effect.p_value)
            if not ratio:
                rows.append([*cells, effect.interval])
            elif effect.term == INTERCEPT:  # its exponential is no ratio
                rows.append([*cells, "", ""])
            else:
                rows.append([*cells, effect.shown, effect.interval])
        facts = "\n".join(map(printing.printable, facts_about(self)))
        return f"{printing.printable(title_of(self))}\n\n{printing.aligned(header, rows)}\n\n{facts}"


def words_for(model: Model) -> FamilyWords:
    return _FAMILIES[model.family]


def title_of(model: Model) -> str:
    return f"{words_for(model).title}: {' '.join(model.formula.split())}"


def effects(model: Model) -> list[Effect]:
    figures = np.column_stack([model.coef, model.conf_int()])
    if words_for(model).ratio:
        with np.errstate(over="ignore"):
            figures = np.exp(figures)
    rows = np.column_stack([figures, model.p_values]).tolist()
    return [Effect(term, *row) for term, row in zip(model.terms, rows, strict=True)]


def facts_about(model: Model) -> list[str]:
    """Return the sentences that stand below a model's table."""
    dropped = "" if model.dropped is None else f", {model.dropped:,} dropped"
    events = "" if model.events is None else f"; {count_of(model.events, 'event')}"
    facts = [
        f"Rows: {model.observations:,} used{dropped}{events}.",
        f"{words_for(model).deviance}: {printing.number(model.deviance, 7)}, after {count_of(model.rounds, 'round')}.",
    ]
    if model.robust:
        facts.append("Standard errors are robust (sandwich).")
    if model.weights is not None:
        facts.append(f"Rows are weighted by {model.weights}.")
    return facts + [f"Note: {note}" for note in model.notes]


def labelled(model: Model) -> Model:
    """Return the model with its terms as pandas' labels, or as it is if pandas is not installed."""
    if not find_spec("pandas"):
        return model
    pandas = import_module("pandas")
    names = pandas.Index(model.terms)
    coef = pandas.Series(np.asarray(model.coef, float), names)
    return replace(model, coef=coef, cov=pandas.DataFrame(np.asarray(model.cov, float), names, names))


def model_as_json(model: Model) -> dict[str, Any]:
    """Return what `sdgmm study show --json` prints for the model."""

    def by_term(values: Any) -> dict[str, Any]:
        return dict(zip(model.terms, np.asarray(values).tolist(), strict=True))

    document = {
        "family": model.family,
        "formula": model.formula,
        "observations": model.observations,
        "dropped": model.dropped,
        "events": model.events,
        "coefficients": by_term(model.coef),
        "stderr": by_term(model.stderr),
        "p_values": by_term(model.p_values),
        "conf_int": by_term(model.conf_int()),
        "deviance": model.deviance,
        "rounds": model.rounds,
        "robust": model.robust,
        "weights": model.weights,
        "notes": model.notes,
    }
    return dict(plain(document))


def stored_model(model: Model) -> dict[str, Any]:
    """Return the model's fields, as a result file holds them."""
    stored = {field.name: getattr(model, field.name) for field in fields(model)}
    return stored | {"coef": np.asarray(model.coef, float), "cov": np.asarray(model.cov, float)}


def restored_model(stored: dict[str, Any]) -> Model:
    return Model(
        family=as_text(stored["family"]),
        formula=as_text(stored["formula"]),
        terms=as_tuple(stored["terms"], as_text),
        coef=np.array(as_tuple(stored["coef"], as_number)),
        cov=np.array([as_tuple(row, as_number) for row in as_type(stored["cov"], list)]),
        observations=as_count(stored["observations"]),
        dropped=optional(stored["dropped"], as_count),
        deviance=as_number(stored["deviance"]),
        rounds=as_count(stored["rounds"]),
        events=optional(stored["events"], as_count),
        robust=as_type(stored["robust"], bool),
        weights=optional(stored["weights"], as_text),
        notes=as_tuple(stored["notes"], as_text),
    )
