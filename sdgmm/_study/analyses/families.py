"""The linear, logistic and Poisson families, as functions of the linear predictor η."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from sdgmm.common.arrays import Array

Curve = Callable[[Array], Array]


@dataclass(frozen=True)
class Family:
    """A row's deviance is 2·(cumulant(η) − y·η + saturated(y)). Mean and variance are the cumulant's derivatives."""

    cumulant: Curve
    mean: Curve
    variance: Curve
    # Returns each row's deviance from y and η, without the cancellation of the formula above.
    deviance: Callable[[Array, Array], Array]


def _softplus(eta: Array) -> Array:
    return np.asarray(np.maximum(eta, 0) + np.log1p(np.exp(-np.abs(eta))))


def _logistic(eta: Array) -> Array:
    small = np.exp(-np.abs(eta))
    return np.asarray(np.where(eta < 0, small, 1) / (1 + small))


def _logistic_variance(eta: Array) -> Array:
    small = np.exp(-np.abs(eta))
    return np.asarray(small / (1 + small) ** 2)


def poisson_saturated(y: Array) -> Array:
    return np.asarray(y * np.log(np.where(y > 0, y, 1)) - y)


def _poisson_deviance(y: Array, eta: Array) -> Array:
    excess = eta - np.log(np.where(y > 0, y, 1))
    return np.asarray(2 * np.where(y > 0, y * (np.expm1(excess) - excess), np.exp(eta)))


FAMILIES = {
    "linear": Family(lambda eta: eta**2 / 2, lambda eta: eta, np.ones_like, lambda y, eta: (y - eta) ** 2),
    "logistic": Family(_softplus, _logistic, _logistic_variance, lambda y, eta: 2 * _softplus((1 - 2 * y) * eta)),
    "poisson": Family(np.exp, np.exp, np.exp, _poisson_deviance),
}
