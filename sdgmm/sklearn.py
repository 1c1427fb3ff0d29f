"""scikit-learn estimators whose Gram matrix is computed by untrusted workers.

Each takes `cluster`, `scheme`, `partitions`, `collusion`, `stragglers` and `timeout` as `sdgmm.gram` does, and keeps
its job's report as `report_`.
"""

from dataclasses import KW_ONLY, dataclass, fields
from numbers import Integral, Real
from typing import Any, Self, cast

import numpy as np

from sdgmm._functions.products import gram
from sdgmm._running.jobs import Keywords
from sdgmm._statistics.covariance import moments
from sdgmm._statistics.least_squares import exact_sums, solve
from sdgmm._statistics.pca import principal_components
from sdgmm._statistics.regression import warn_of_dependence
from sdgmm._statistics.variables import groups_of
from sdgmm.common.arrays import Array
from sdgmm.common.errors import InputError
from sdgmm.master.numbers.integers import dtype_bound

try:
    from scipy.linalg import pinvh
    from sklearn import covariance
    from sklearn.base import (
        BaseEstimator,
        ClassNamePrefixFeaturesOutMixin,
        MultiOutputMixin,
        RegressorMixin,
        TransformerMixin,
    )
    from sklearn.utils.validation import check_array, check_is_fitted, validate_data
except ImportError as error:
    raise ImportError("sdgmm.sklearn needs scikit-learn 1.6 or later: pip install 'sdgmm[sklearn]'") from error

__all__ = ["PCA", "EmpiricalCovariance", "LinearRegression", "Ridge"]


@dataclass(eq=False, repr=False, kw_only=True)
class _Outsourced:
    """Dataclasses write each `__init__`, and leave comparison and printing to scikit-learn."""

    cluster: Any = None
    scheme: str = "auto"
    partitions: int | None = None
    collusion: int = 1
    stragglers: int = 0
    timeout: float | None = None

    def _keywords(self) -> Keywords:
        return cast(Keywords, {field.name: getattr(self, field.name) for field in fields(_Outsourced)})


@dataclass(eq=False, repr=False, kw_only=True)
class _Linear(_Outsourced, MultiOutputMixin, RegressorMixin, BaseEstimator):
    fit_intercept: bool = True

    def _fit(self, X: Any, y: Any, alpha: Any) -> Self:
        X, y = validate_data(self, X, y, multi_output=True, y_numeric=True)
        targets, penalties = y.reshape(len(y), -1).shape[1], np.asarray(alpha).reshape(-1)
        if (
            penalties.dtype.kind not in "iuf"
            or len(penalties) not in (1, targets)
            or not all(0 <= a < np.inf for a in penalties)
        ):
            raise InputError(
                f"alpha must be a number of at least 0, or one for each of {targets} targets, not {alpha!r}"
            )
        sums = exact_sums(groups_of(X, "X", in_rows=False)[0], groups_of(y, "y", in_rows=False)[0], self._keywords())
        solutions = {penalty: solve(sums, bool(self.fit_intercept), penalty) for penalty in set(penalties.tolist())}
        chosen = [solutions[penalty] for penalty in np.broadcast_to(penalties, targets).tolist()]
        warn_of_dependence(chosen[0], list(getattr(self, "feature_names_in_", range(X.shape[1]))))
        coef = np.array([solution.coef[:, at] for at, solution in enumerate(chosen)])
        intercept = np.array([solution.intercept[at] for at, solution in enumerate(chosen)])
        self.coef_: Array = coef[0] if y.ndim == 1 else coef
        self.intercept_: Any = intercept[0] if y.ndim == 1 else intercept
        self.rank_, self.report_ = chosen[0].rank, sums.report
        return self

    def predict(self, X: Any) -> Array:
        check_is_fitted(self)
        return np.asarray(validate_data(self, X, reset=False) @ self.coef_.T + self.intercept_)


class LinearRegression(_Linear):
    """Ordinary least squares, as `sdgmm.lstsq` solves it. Sets `coef_`, `intercept_` and `rank_`."""

    def fit(self, X: Any, y: Any) -> Self:
        return self._fit(X, y, 0)


@dataclass(eq=False, repr=False)
class Ridge(_Linear):
    """Minimises ‖y − Xw‖² + alpha·‖w‖². `alpha` may have one value for each target."""

    alpha: Any = 1.0

    def fit(self, X: Any, y: Any) -> Self:
        return self._fit(X, y, self.alpha)


@dataclass(eq=False, repr=False, kw_only=True)
class EmpiricalCovariance(_Outsourced, covariance.EmpiricalCovariance):
    """The maximum-likelihood covariance. Sets `location_`, `covariance_` and `precision_`."""

    store_precision: bool = True
    assume_centered: bool = False

    def fit(self, X: Any, y: Any = None) -> Self:
        X = validate_data(self, X)
        if self.assume_centered:
            keywords = self._keywords() | {"return_report": True}
            if X.dtype.kind != "f" and self.scheme != "adgmm":  # or the primes would show how large the data is
                keywords["bound"] = dtype_bound(X.dtype)
            products, self.report_ = gram(X.T, **keywords)
            self.location_, self.covariance_ = np.zeros(X.shape[1]), products.astype(np.float64) / len(X)
        else:
            found = moments(X, False, self._keywords())
            self.location_, self.covariance_, self.report_ = found.means, found.covariance(0), found.report
        self.precision_ = pinvh(self.covariance_) if self.store_precision else None
        return self


@dataclass(eq=False, repr=False)
class PCA(_Outsourced, ClassNamePrefixFeaturesOutMixin, TransformerMixin, BaseEstimator):
    """Principal components. `n_components` is a count, a share of the variance below 1, or None for all."""

    n_components: int | float | None = None
    _: KW_ONLY
    whiten: bool = False

    def fit(self, X: Any, y: Any = None) -> Self:
        X = validate_data(self, X, ensure_min_samples=2)
        wanted, most = self.n_components, min(X.shape)
        is_count = isinstance(wanted, Integral) and 1 <= int(wanted) <= most
        if not (wanted is None or is_count or (isinstance(wanted, Real) and 0 < float(wanted) < 1)):
            raise InputError(f"n_components={wanted!r} must be a count from 1 to {most}, a share below 1, or None")
        found = moments(X, False, self._keywords())
        variances, components = principal_components(found.covariance(1))
        ratios = variances / (variances.sum() or 1)
        if wanted is None:
            count: int = most
        elif is_count:
            count = int(wanted)
        else:
            count = min(most, int(np.searchsorted(ratios.cumsum(), wanted, "right")) + 1)
        self.n_samples_, self.n_components_, self.mean_, self.report_ = len(X), count, found.means, found.report
        self.components_, self.explained_variance_ = components[:count], variances[:count]
        self.explained_variance_ratio_ = ratios[:count]
        self.singular_values_ = np.sqrt(variances[:count] * (len(X) - 1))
        self.noise_variance_ = float(variances[count:most].mean()) if count < most else 0.0
        return self

    @property
    def _n_features_out(self) -> int:
        return self.n_components_

    def _scales(self) -> Array:
        deviations = np.sqrt(self.explained_variance_)
        return np.maximum(deviations, np.finfo(float).eps * (deviations[0] or 1)) if self.whiten else np.ones(1)

    def transform(self, X: Any) -> Array:
        check_is_fitted(self)
        X = validate_data(self, X, reset=False, dtype=[np.float64, np.float32])
        return np.asarray((X - self.mean_) @ self.components_.T / self._scales(), X.dtype)

    def inverse_transform(self, X: Any) -> Array:
        check_is_fitted(self)
        return np.asarray(check_array(X) * self._scales() @ self.components_ + self.mean_)
