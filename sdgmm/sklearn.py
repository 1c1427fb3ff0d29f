"""scikit-learn estimators whose Gram matrix is computed by untrusted workers.

Each takes `cluster`, `scheme`, `partitions`, `collusion`, `stragglers` and `timeout` as `sdgmm.gram` does, and keeps
its job's report as `report_`.
"""

from collections.abc import Callable, Iterator
from dataclasses import KW_ONLY, dataclass, fields, replace
from numbers import Integral, Real
from typing import Any, Self, cast

import numpy as np

from sdgmm._arrays.entries import BEYOND_FLOATS, is_instance, is_sparse
from sdgmm._arrays.inputs import refuse_masks, take
from sdgmm._arrays.notices import warn
from sdgmm._arrays.streamed import Streamed
from sdgmm._arrays.variables import Variables
from sdgmm._running.deadline import in_time, time_limit
from sdgmm._running.jobs import Keywords, options_from, run
from sdgmm._statistics.groups import variables_of
from sdgmm._statistics.moments import moments
from sdgmm._statistics.pca import analyse
from sdgmm._statistics.regression import prepare, target_names, warn_about
from sdgmm.common.arrays import Array
from sdgmm.common.errors import InputError
from sdgmm.master import schemes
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

_BLOCK_ENTRIES = 1 << 20


def _validated(estimator: Any, X: Any, *y: Any, **rules: Any) -> Any:
    """Validate the data by scikit-learn's rules, and with its messages.

    Of a streamed matrix those rules see only the width and the dtype.
    """
    if isinstance(X, Streamed):
        _validated(estimator, np.zeros((min(len(X), 2), X.shape[1]), X.dtype), **({} if y else rules))
        return (X, check_array(y[0], ensure_2d=False, input_name="y")) if y else X
    try:
        return validate_data(estimator, X, *y, accept_sparse=("csr", "csc"), **rules)
    except OverflowError:
        raise InputError(f"the data {BEYOND_FLOATS}") from None


def _variables(given: Any, validated: Any, name: str) -> Variables:
    """Return the variables of the data as it was given, or of scikit-learn's validated array where that fails.

    scikit-learn gives all columns one dtype, which can round them.
    """
    try:
        data = take(given, name)
    except InputError:  # such as numbers written as text
        data = take(validated, name)
    return variables_of(data, in_rows=False)


def _row_blocks(X: Any) -> Iterator[Any]:
    step = max(1, _BLOCK_ENTRIES // X.shape[1])
    return (X[at : at + step] for at in range(0, X.shape[0], step))


def _in_blocks(X: Any, work: Callable[[Any], Array]) -> Array:
    return np.concatenate([work(rows) for rows in _row_blocks(X)]) if isinstance(X, Streamed) else work(X)


def _warn_of_labels(X: Any, y: Any) -> None:
    labelled = all(is_instance(each, "pandas", "DataFrame", "Series") for each in (X, y))
    if labelled and len(X) == len(y) and not X.index.equals(y.index):
        warn("the rows of X and y have different labels, or another order; they are paired by position")


@dataclass(eq=False, repr=False, kw_only=True)
class _Outsourced:
    """The parameters that every estimator passes to its job.

    Dataclasses write each `__init__`, and leave comparison and printing to scikit-learn.
    """

    cluster: Any = None
    scheme: str = "auto"
    partitions: int | None = None
    collusion: int = 1
    stragglers: int = 0
    timeout: float | None = None

    def _keywords(self) -> Keywords:
        return cast(Keywords, {field.name: getattr(self, field.name) for field in fields(_Outsourced)})

    def _take(self, X: Any, **rules: Any) -> Variables:
        X = refuse_masks(X, "X")
        return _variables(X, _validated(self, X, **rules), "X")

    def _for_new_rows(self, X: Any, work: Callable[[Any], Array], **rules: Any) -> Array:
        """Apply `work` to the validated rows: those of a streamed matrix a block at a time."""
        check_is_fitted(self)
        return _in_blocks(refuse_masks(X, "X"), lambda rows: work(_validated(self, rows, reset=False, **rules)))

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()  # type: ignore[misc]
        tags.input_tags.sparse = True
        return tags


@dataclass(eq=False, repr=False, kw_only=True)
class _Linear(_Outsourced, MultiOutputMixin, RegressorMixin, BaseEstimator):
    fit_intercept: bool = True

    def _fit(self, X: Any, y: Any, alpha: Any) -> Self:
        with time_limit(self.timeout):
            given = refuse_masks(X, "X"), refuse_masks(y, "y")
            X, y = _validated(self, *given, multi_output=True, y_numeric=True)
            _warn_of_labels(*given)
            predictors, targets = _variables(given[0], X, "X"), _variables(given[1], y, "y")
            penalties = _penalties(alpha, targets.count)
            solver, self.report_ = prepare(predictors, targets, self._keywords())
            solutions = {penalty: solver(bool(self.fit_intercept), penalty) for penalty in set(penalties)}
        names = list(getattr(self, "feature_names_in_", predictors.names))
        warn_about(solutions[min(penalties)], names, target_names(given[1], targets), ridge=min(penalties) > 0)
        chosen = [solutions[penalty] for penalty in penalties]
        coef = np.array([solution.coef[:, at] for at, solution in enumerate(chosen)])
        intercept = np.array([solution.intercept[at] for at, solution in enumerate(chosen)])
        self.coef_: Array = coef[0] if y.ndim == 1 else coef
        self.intercept_: Any = intercept[0] if y.ndim == 1 else intercept
        self.rank_ = chosen[0].rank
        return self

    def predict(self, X: Any) -> Array:
        """Return the predicted targets for the rows of `X`."""
        return self._for_new_rows(X, lambda rows: np.asarray(rows @ self.coef_.T + self.intercept_))

    def score(self, X: Any, y: Any, sample_weight: Any = None) -> float:
        """Return R² of the predictions for `X` against the targets `y`."""
        _warn_of_labels(X, y)
        return float(super().score(X, refuse_masks(y, "y"), refuse_masks(sample_weight, "sample_weight")))


def _penalties(alpha: Any, targets: int) -> list[float]:
    given = np.asarray(alpha).reshape(-1)
    if given.dtype.kind not in "iuf" or len(given) not in (1, targets) or not all(0 <= a < np.inf for a in given):
        raise InputError(f"alpha must be a number of at least 0, or one for each of {targets} targets, not {alpha!r}")
    return list(np.broadcast_to(given, targets).tolist())


class LinearRegression(_Linear):
    """Ordinary least squares, as `sdgmm.lstsq` solves it. Fitting sets `coef_`, `intercept_` and `rank_`."""

    def fit(self, X: Any, y: Any) -> Self:
        """Fit the targets `y` to the predictors `X`, both with a row for each observation."""
        return self._fit(X, y, 0)


@dataclass(eq=False, repr=False)
class Ridge(_Linear):
    """Ridge regression, which minimises ‖y − Xw‖² + alpha·‖w‖². `alpha` may have one value for each target."""

    alpha: Any = 1.0

    def fit(self, X: Any, y: Any) -> Self:
        """Fit the targets `y` to the predictors `X`, both with a row for each observation."""
        return self._fit(X, y, self.alpha)


@dataclass(eq=False, repr=False, kw_only=True)
class EmpiricalCovariance(_Outsourced, covariance.EmpiricalCovariance):
    """The maximum-likelihood covariance. Fitting sets `location_`, `covariance_` and `precision_`."""

    store_precision: bool = True
    assume_centered: bool = False

    def fit(self, X: Any, y: Any = None) -> Self:
        """Estimate the covariance of the columns of `X`. `y` is ignored."""
        with time_limit(self.timeout):
            variables = self._take(X)
            if self.assume_centered:
                self.location_ = np.zeros(variables.count)
                self.covariance_ = self._mean_products(variables)
            else:
                found = moments(variables, self._keywords(), "X", transposed=True)
                self.location_ = found.means
                self.covariance_ = found.covariance(0)
                self.report_ = found.report
            self.precision_ = in_time(lambda: pinvh(self.covariance_)) if self.store_precision else None
        return self

    def _mean_products(self, variables: Variables) -> Array:
        options = options_from(self._keywords())
        matrix = variables.stacked(np.float64 if variables.dtype == object else None)
        # Without a bound, the primes would show how large the data is.
        if matrix.dtype.kind != "f" and schemes.is_exact(options.scheme):
            options = replace(options, bound=dtype_bound(matrix.dtype))
        products, self.report_ = run((matrix,), options, self.cluster)
        return products.astype(np.float64) / variables.observations

    def score(self, X_test: Any, y: Any = None) -> float:
        """Return the mean log-likelihood of the rows of `X_test` under the fitted Gaussian. `y` is ignored."""
        X_test = refuse_masks(X_test, "X_test")
        score = super().score
        if isinstance(X_test, Streamed):  # the score is a mean over the rows
            return float(sum(score(rows) * len(rows) for rows in _row_blocks(X_test)) / len(X_test))
        return float(score(_dense(X_test)))

    def mahalanobis(self, X: Any) -> Array:
        """Return each row's squared Mahalanobis distance from the fitted mean."""
        return np.asarray(_in_blocks(_dense(refuse_masks(X, "X")), super().mahalanobis))


def _dense(X: Any) -> Any:
    return X.toarray() if is_sparse(X) else X


@dataclass(eq=False, repr=False)
class PCA(_Outsourced, ClassNamePrefixFeaturesOutMixin, TransformerMixin, BaseEstimator):
    """Principal component analysis. `n_components` is a count, a share of the variance below 1, or None for all."""

    n_components: int | float | None = None
    _: KW_ONLY
    whiten: bool = False
    # Accepted so that this can stand in for scikit-learn's. The result does not depend on it.
    random_state: Any = None

    def fit(self, X: Any, y: Any = None) -> Self:
        """Find the principal components of the columns of `X`. `y` is ignored."""
        with time_limit(self.timeout):
            return self._fit(self._take(X, ensure_min_samples=2))

    def _fit(self, variables: Variables) -> Self:
        wanted = self.n_components
        samples = variables.observations
        most = min(variables.count, samples)
        is_count = isinstance(wanted, Integral) and 1 <= int(wanted) <= most
        if not (wanted is None or is_count or (isinstance(wanted, Real) and 0 < float(wanted) < 1)):
            raise InputError(f"n_components={wanted!r} must be a count from 1 to {most}, a share below 1, or None")
        found, report = analyse(variables, False, self._keywords(), "X", transposed=True)
        variances = found.variances
        ratios = variances / (variances.sum() or 1)
        if wanted is None:
            count: int = most
        elif is_count:
            count = int(wanted)
        else:
            count = min(most, int(np.searchsorted(ratios.cumsum(), wanted, "right")) + 1)
        self.n_samples_ = samples
        self.n_components_ = count
        self.mean_ = found.means
        self.report_ = report
        self.components_ = found.components(count)
        self.explained_variance_ = variances[:count]
        self.explained_variance_ratio_ = ratios[:count]
        self.singular_values_ = np.sqrt(variances[:count] * (samples - 1))
        self.noise_variance_ = float(variances[count:most].mean()) if count < most else 0.0
        return self

    @property
    def _n_features_out(self) -> int:
        return self.n_components_

    def _scales(self) -> Array:
        deviations = np.sqrt(self.explained_variance_)
        return np.maximum(deviations, np.finfo(float).eps * (deviations[0] or 1)) if self.whiten else np.ones(1)

    def transform(self, X: Any) -> Array:
        """Return each row's coordinates along the components."""
        return self._for_new_rows(X, self._transform, dtype=[np.float64, np.float32])

    def _transform(self, X: Any) -> Array:
        scores = [block @ self.components_.T / self._scales() for block in self._centred(X)]
        return np.vstack(scores).astype(X.dtype, copy=False)

    def _centred(self, X: Any) -> Iterator[Array]:
        return (_dense(rows) - self.mean_ for rows in _row_blocks(X))

    def inverse_transform(self, X: Any) -> Array:
        """Return the rows, in the original variables, that these coordinates stand for."""
        check_is_fitted(self)
        return np.asarray(check_array(refuse_masks(X, "X")) * self._scales() @ self.components_ + self.mean_)

    def score_samples(self, X: Any) -> Array:
        """Return each row's log-likelihood under the probabilistic PCA of Tipping and Bishop."""
        return self._for_new_rows(X, self._score_samples, dtype=np.float64)

    def _score_samples(self, X: Any) -> Array:
        variances = np.maximum(self.explained_variance_, self.noise_variance_)
        others = X.shape[1] - self.n_components_
        if not variances.all() or (others and not self.noise_variance_):  # the model has no density
            return np.full(X.shape[0], -np.inf)
        constant = X.shape[1] * np.log(2 * np.pi) + np.log(variances).sum()
        found = []
        for block in self._centred(X):
            scores = block @ self.components_.T
            distances = (scores**2 / variances).sum(axis=1)
            if others:
                distances += ((block - scores @ self.components_) ** 2).sum(axis=1) / self.noise_variance_
                distances += others * np.log(self.noise_variance_)
            found.append(-(constant + distances) / 2)
        return np.concatenate(found)

    def score(self, X: Any, y: Any = None) -> float:
        """Return the mean log-likelihood of the rows of `X`. `y` is ignored."""
        return float(self.score_samples(X).mean())
