"""One site's deviance, score and information at given coefficients, for a generalised linear model or a Cox model."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from sdgmm._study.analyses.families import Family
from sdgmm.common.arrays import Array

_CHUNK = 4096


@dataclass(frozen=True)
class Derivatives:
    deviance: float
    score: Array
    information: Array
    # How much each row weighs in these sums, for the rule that they must not rest on a few rows.
    influence: Array
    # The information about a column of mean square 1, roughly.
    mass: float


class Likelihood(Protocol):
    """The design has a row for each column of the model. η includes the offset."""

    def derivatives(self, design: Array, eta: Array) -> Derivatives: ...

    def meat(self, design: Array, eta: Array) -> Array:
        """Return the sum of the outer products of each row's score, which is the middle of the sandwich."""


def weighted_gram(design: Array, weights: Array) -> Array:
    """The weights must not be negative."""
    roots = np.sqrt(weights)
    gram = np.zeros((len(design), len(design)))
    for start in range(0, design.shape[1], _CHUNK):
        part = design[:, start : start + _CHUNK] * roots[start : start + _CHUNK]
        gram += part @ part.T
    return gram


@dataclass(frozen=True)
class GeneralisedLinear:
    family: Family
    outcome: Array
    weights: Array

    def derivatives(self, design: Array, eta: Array) -> Derivatives:
        working = self.weights * self.family.variance(eta)
        deviance = float(self.weights @ self.family.deviance(self.outcome, eta))
        score = design @ (self.weights * (self.outcome - self.family.mean(eta)))
        return Derivatives(deviance, score, weighted_gram(design, working), working, float(working.sum()))

    def meat(self, design: Array, eta: Array) -> Array:
        return weighted_gram(design, (self.weights * (self.outcome - self.family.mean(eta))) ** 2)


class PartialLikelihood:
    """Cox's partial likelihood in one stratum, with Efron's treatment of ties.

    Of d events at one time, the l-th sees a risk set in which all d count with the weight 1 − l/d.
    """

    def __init__(self, times: Array, events: Array, weights: Array) -> None:
        self._weights = weights
        distinct, self._moment = np.unique(times, return_inverse=True)
        self._moments = len(distinct)
        # The rows with an event, in order of time, and for each the index of its time.
        self._events = np.flatnonzero(events)[np.argsort(times[events != 0], stable=True)]
        self._when = self._moment[self._events]
        self._ties = np.bincount(self._when, minlength=self._moments)[self._when]
        self._fraction = (np.arange(len(self._when)) - np.searchsorted(self._when, self._when)) / self._ties
        self._event_weights = self._among_ties(weights[self._events]) / self._ties

    def _among_ties(self, values: Array) -> Array:
        """Return, for each event, the sum of a value over the events at its time."""
        return np.asarray(np.bincount(self._when, values, self._moments)[self._when])

    def _at_risk(self, values: Array) -> Array:
        """Return, for each event, the sum of a value over the rows of its risk set."""
        later = np.cumsum(np.bincount(self._moment, values, self._moments)[::-1])[::-1]
        return np.asarray(later[self._when] - self._fraction * self._among_ties(values[self._events]))

    def _exposed(self, values: Array) -> Array:
        """Return, for each row, the sum of a value over the events in whose risk set it is."""
        total = np.cumsum(np.bincount(self._when, values, self._moments), dtype=float)[self._moment]
        total[self._events] -= self._among_ties(self._fraction * values)
        return np.asarray(total)

    def _parts(self, design: Array, eta: Array) -> tuple[Array, Array, Array]:
        """Return each row's relative risk, and for each event the total risk and the design's mean, by risk."""
        risks = np.exp(eta - eta.max(initial=-np.inf))
        totals = self._at_risk(self._weights * risks)
        means = np.array([self._at_risk(self._weights * risks * row) for row in design]) / totals
        return risks, totals, means

    def derivatives(self, design: Array, eta: Array) -> Derivatives:
        risks, totals, means = self._parts(design, eta)
        own = self._weights[self._events]
        expected = np.maximum(self._weights * risks * self._exposed(self._event_weights / totals), 0)
        likelihood = own @ (eta[self._events] - eta.max(initial=-np.inf)) - self._event_weights @ np.log(totals)
        score = design[:, self._events] @ own - design @ expected
        information = weighted_gram(design, expected) - weighted_gram(means, self._event_weights)
        return Derivatives(float(-2 * likelihood), score, information, expected, float(own.sum()))

    def meat(self, design: Array, eta: Array) -> Array:
        risks, totals, means = self._parts(design, eta)
        hazards = self._event_weights / totals
        cumulative = self._exposed(hazards)
        residuals = np.empty_like(design)
        for residual, row, mean in zip(residuals, design, means, strict=True):
            residual[:] = risks * (self._exposed(hazards * mean) - row * cumulative)
            residual[self._events] += row[self._events] - self._among_ties(mean) / self._ties
        return weighted_gram(residuals, self._weights**2)
