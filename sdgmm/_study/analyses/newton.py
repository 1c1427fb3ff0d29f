"""Newton's method from zero, halving a step that raises the deviance, for either split.

It works in whitened coordinates γ, in which a step of length 1 moves the linear predictor by about 1.
"""

from dataclasses import dataclass
from enum import IntEnum
from math import copysign, log, log1p, sqrt
from typing import Protocol

import numpy as np

from sdgmm._study.analyses import whitening
from sdgmm._study.analyses.exact import IMPOSSIBLE
from sdgmm._study.analyses.exchange import NoResult
from sdgmm._study.results import Model
from sdgmm._study.terms import Analysis
from sdgmm._study.terms.notice import MOST_ROUNDS
from sdgmm._tables.wording import listing
from sdgmm.common.arrays import Array
from sdgmm.common.errors import Error, ProtocolError

# The information has collapsed when it has fallen to this share of what it was at the start, in some direction.
_COLLAPSED = 1e-3
# Owners refuse the steps towards separation before it has fallen that far.
_COLLAPSED_BEFORE_A_REFUSAL = 3e-2
# Until the last round, the information may be off by a share that follows the step's size, within these limits.
_COARSE_INFORMATION = (0.01, 0.1)
# The last round's score and deviance are right to about this share of the sum of the weights.
_FINAL_SCORE = 1e-9


class Action(IntEnum):
    """The first number of each announcement."""

    STOP = 0
    DERIVATIVES = 1
    MEAT = 2


def action_of(number: float, last: Action, rounds: int, model: Analysis) -> Action:
    """Return what the analyst asks for after so many rounds and the `last` action, if the study file allows it."""
    if last == Action.MEAT and number != Action.STOP:
        raise ProtocolError(f"it asked for another round of {model.title} after that of the robust errors")
    if number not in tuple(Action) or (number == Action.MEAT and not model.robust):
        raise ProtocolError(f"it asked for a round that {model.title} does not have")
    if number != Action.STOP and rounds >= MOST_ROUNDS:
        raise ProtocolError(f"it asked for more than {MOST_ROUNDS} rounds of {model.title}")
    return Action(int(number))


@dataclass(frozen=True)
class Accuracy:
    """The absolute errors that a round may have in the score, and in the information."""

    score: float
    information: float


@dataclass(frozen=True)
class Point:
    deviance: float
    score: Array
    information: Array
    # By how much rounding may have moved the deviance.
    noise: float


@dataclass(frozen=True)
class Start:
    """What the first round, at zero, has shown."""

    point: Point
    # The model's coefficients are `origin + basis.T @ γ`.
    basis: Array
    origin: Array
    # For each column, how large its values are, so that coefficients can be compared.
    sizes: Array
    # The γ that adds 1 to the linear predictor, if the model has an intercept.
    constant: Array | None
    observations: int
    dropped: int | None
    events: int | None
    notes: tuple[str, ...]


class Rounds(Protocol):
    """The analyst's rounds of one model, in one split."""

    # The last step must be shorter than this, both in standard errors and in the linear predictor.
    tolerance: float
    # Whether every round is fully accurate, whatever was asked for.
    exact: bool
    # Why an owner may refuse a round.
    refusal: str

    async def start(self) -> Start: ...

    async def derivatives(self, gamma: Array, accuracy: Accuracy) -> Point | None:
        """Return None if an owner refuses these coefficients."""

    async def meat(self, gamma: Array, accuracy: float) -> tuple[Array, float] | None:
        """Return the middle of the sandwich, and by how much rounding may have moved its entries."""

    async def stop(self) -> None: ...


async def fit(rounds: Rounds, model: Analysis) -> Model:
    try:
        found = await _Search(rounds, model, await rounds.start()).run()
    except NoResult:
        await rounds.stop()
        raise
    except np.linalg.LinAlgError:
        raise Error(IMPOSSIBLE) from None
    await rounds.stop()
    return found


def _least(point: Point) -> float:
    return float(np.linalg.eigvalsh(point.information)[0])


class _Search:
    def __init__(self, rounds: Rounds, model: Analysis, start: Start) -> None:
        self._rounds = rounds
        self._model = model
        self._start = start
        self._point = start.point
        self._gamma = np.zeros(len(start.basis))
        self._count = 1
        self._refused = False
        self._accurate = True

    async def run(self) -> Model:
        if self._start.observations <= len(self._gamma):
            raise NoResult("it has no more rows than parameters")
        sizes: list[float] = []
        while True:
            step = np.linalg.solve(self._point.information, self._point.score)
            sizes.append(float(np.linalg.norm(step)))
            decrement = sqrt(max(float(step @ self._point.score), 0))
            if self._has_converged(sizes[-1], decrement):
                return await self._finish(step)
            if self._is_running_away(sizes, decrement):
                raise self._failure(step)
            await self._advance(self._damped(step), max(sizes[-1], decrement))

    def _has_converged(self, size: float, decrement: float) -> bool:
        if self._model.kind == "linear":  # the first step is exact, and the second takes out its rounding
            return self._count > 1
        return self._accurate and (max(size, decrement) <= self._rounds.tolerance or size < 1e-13)

    def _has_collapsed(self) -> bool:
        share = _COLLAPSED_BEFORE_A_REFUSAL if self._refused else _COLLAPSED
        return _least(self._point) < share * _least(self._start.point)

    def _is_running_away(self, sizes: list[float], decrement: float) -> bool:
        """Return whether the steps stay long though next to nothing is left to gain, as under separation."""
        row_weight = np.trace(self._start.point.information) / len(self._gamma) / self._start.observations
        steady = len(sizes) > 3 and sizes[-1] > 0.7 * sizes[-3]
        return steady and decrement**2 < 1e-2 * min(row_weight, 1) and self._has_collapsed()

    def _damped(self, step: Array) -> Array:
        """Far from the fit, a full step overshoots exponentially. So find the level first, and cut a long step."""
        kind = self._model.kind
        if kind in ("logistic", "poisson") and (constant := self._start.constant) is not None:
            shift = float((constant @ self._point.score) / (constant @ self._point.information @ constant))
            if kind == "poisson" and abs(level := log(max(1 + shift, 1e-9))) > 1:
                return np.asarray(level * constant)
            if kind == "logistic" and abs(shift) > 4:  # which only an offset brings about
                return np.asarray(copysign(log1p(abs(shift)), shift) * constant)
        size = float(np.linalg.norm(step))
        return step * (1 + log1p(size - 1)) / size if kind == "poisson" and size > 2 else step

    def _accuracy(self, size: float, distance: float) -> tuple[Accuracy, bool]:
        """Return what the next round needs after a step of that size, and whether that would do for the last round."""
        tolerance = self._rounds.tolerance
        least = _least(self._point) * 0.5 ** min(size, 4)
        expected = distance * (size + (0 if self._accurate else _COARSE_INFORMATION[0] / 10))
        final = expected < 2 * tolerance
        score = np.clip(expected * 3e-3, tolerance / 5, 0.03) * min(least, sqrt(least))
        if final:  # its deviance is printed to seven digits
            score = min(score, _FINAL_SCORE * np.trace(self._start.point.information) / len(self._gamma))
        share = tolerance if final else np.clip(size / 3, *_COARSE_INFORMATION)
        return Accuracy(score, least * share), final or self._rounds.exact

    async def _advance(self, step: Array, distance: float) -> None:
        while self._count < MOST_ROUNDS - self._model.robust:
            accuracy, accurate = self._accuracy(float(np.linalg.norm(step)), distance)
            trial = await self._rounds.derivatives(self._gamma + step, accuracy)
            self._count += 1
            if trial is None:
                if self._refused and self._has_collapsed():
                    break
                self._refused = True
            elif trial.deviance <= self._point.deviance + self._point.noise + trial.noise and _least(trial) > 0:
                self._gamma = self._gamma + step
                self._point = trial
                self._accurate = accurate
                return
            step = step / 2
        raise self._failure(step)

    def _failure(self, step: Array) -> NoResult:
        names = [column.name for column in self._model.columns]
        involved = listing(whitening.named(names, self._start.basis.T @ step * self._start.sizes, 0.1))
        if self._refused:
            return NoResult(
                f"the fit did not converge, since an owner refused its steps: {self._rounds.refusal}. That happens at "
                f"or near separation, and with nearly dependent columns or outliers; look at {involved}"
            )
        if self._has_collapsed():
            return NoResult(
                f"separation: a combination of {involved} predicts the outcome perfectly, or nearly, in some rows, so "
                "the estimates grow without bound; merge levels, or leave out one of these terms"
            )
        return NoResult(f"the fit did not converge in {MOST_ROUNDS} rounds; look for outliers in {involved}")

    def _require_digits(self, error: Array | float, value: Array | float) -> None:
        """Refuse variances that the rounding of a round may have moved by more than the standard errors allow."""
        if not self._rounds.exact and not np.all(error <= 4 * self._rounds.tolerance * value):
            raise NoResult(
                "its residuals are too small beside the owners' parts of the fitted values, so the standard errors "
                "would be lost in rounding; leave out the weights and the robust errors, or add an intercept"
            )

    async def _finish(self, step: Array) -> Model:
        start = self._start
        model = self._model
        gamma = self._gamma + step
        deviance = self._point.deviance - float(step @ self._point.score)
        if model.kind != "cox":  # whose partial likelihood may be above 1 under small weights
            deviance = max(deviance, 0.0)
        present = np.asarray(start.basis.any(axis=0))
        basis = start.basis[:, present]
        bread = np.linalg.solve(self._point.information, basis)
        freedom = start.observations - len(gamma)
        if model.robust:
            found = await self._rounds.meat(gamma, _least(self._point) * self._rounds.tolerance / 100)
            self._count += 1
            if found is None:
                raise NoResult(f"an owner refused the round of the robust errors: {self._rounds.refusal}")
            cov = bread.T @ found[0] @ bread
            self._require_digits(found[1] * (bread**2).sum(axis=0), cov.diagonal())
            cov *= start.observations / freedom if model.kind == "linear" else 1
        elif model.kind == "linear":
            self._require_digits(self._point.noise, deviance)
            cov = basis.T @ bread * deviance / freedom
        else:
            cov = basis.T @ bread
        return Model(
            family=model.kind,
            formula=model.formula.text if model.formula else "",
            terms=tuple(column.name for column, kept in zip(model.columns, present, strict=True) if kept),
            coef=start.origin[present] + basis.T @ gamma,
            cov=(cov + cov.T) / 2,
            observations=start.observations,
            dropped=start.dropped,
            deviance=deviance,
            rounds=self._count,
            robust=model.robust,
            weights=model.weights,
            events=start.events,
            notes=start.notes,
        )
