import warnings

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from sklearn import decomposition, linear_model

import sdgmm
from sdgmm.sklearn import PCA, LinearRegression, Ridge

generator = np.random.default_rng(0)
least_norm = pytest.mark.filterwarnings("ignore:.*minimum-norm")


@pytest.mark.parametrize(
    "x", [[[1, 1], [1, 2], [1, 2], [1, 1]], [[1, 0], [0, 1], [0, 1], [1, 0]], [[0.1, 3], [0.1, 1], [0.1, 2], [0.1, 5]]]
)
def test_r_squared_is_centred_if_the_predictors_hold_a_constant(x):
    y = [99, 99, 101, 101]
    assert sdgmm.lstsq(x, y).r_squared == pytest.approx(sm.OLS(y, x).fit().rsquared, abs=1e-12)


def test_p_values_and_intervals_are_statsmodels():
    x = pd.DataFrame(generator.normal(size=(12, 3)), columns=list("abc"))
    y = x.a + generator.normal(size=12)
    ours, theirs = sdgmm.lstsq(x, y, intercept=True), sm.OLS(y, sm.add_constant(x)).fit()
    pd.testing.assert_series_equal(ours.p_values, theirs.pvalues[1:], rtol=1e-10)
    assert ours.intercept_p_value == pytest.approx(theirs.pvalues["const"], rel=1e-10)
    pd.testing.assert_frame_equal(ours.conf_int(), theirs.conf_int()[1:], rtol=1e-10)
    both = sdgmm.lstsq(x.to_numpy(), np.column_stack([2 * y, y]))
    assert np.allclose(both.conf_int(0.5)[..., 1], sm.OLS(y, x).fit().conf_int(0.5), rtol=1e-10)
    with pytest.raises(sdgmm.InputError, match="between 0 and 1"):
        ours.conf_int(95)


@pytest.mark.parametrize("alpha", [1e-300, 1e-60, 1e-30, 1e-15])
@pytest.mark.parametrize("shape", [(8, 30), (8, 90), (30, 4)])
def test_a_tiny_penalty_gives_the_least_norm_fit(alpha, shape):
    x, y = generator.normal(size=shape), generator.normal(size=shape[0])
    x[:, 0] = x[:, 1]
    assert np.allclose(Ridge(alpha).fit(x, y).coef_, np.linalg.pinv(x - x.mean(axis=0), 1e-12) @ y, atol=1e-12)


def test_values_that_were_rounded_away_are_named():
    x = [[1.0, 0], [2, 0], [3, 0], [0, 1]]
    with pytest.warns(RuntimeWarning, match="small values of 'y'"):
        sdgmm.lstsq(x, [2.0, 4, 6, 1e20])
    with pytest.warns(RuntimeWarning, match="small values of 'cost'"):
        LinearRegression(fit_intercept=False).fit(x, pd.Series([2.1, 4.2, 6.3, 1e16], name="cost"))
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        sdgmm.lstsq(np.exp(-np.linspace(0, 90, 50)), generator.normal(size=50))  # tiny, and of no weight


@least_norm
@pytest.mark.parametrize("intercept", [False, True])
@pytest.mark.parametrize("kind", ["plain", "low rank", "repeated rows", "integers"])
def test_wide_fits_are_the_pseudoinverses(kind, intercept):
    x, y = generator.normal(size=(20, 300)), generator.normal(size=(20, 2))
    if kind == "low rank":
        x = x[:, :4] @ generator.normal(size=(4, 300))
    elif kind == "repeated rows":
        x[3] = x[4]
    elif kind == "integers":
        x = generator.integers(0, 3, x.shape)
    centre = x.mean(axis=0) if intercept else np.zeros(300)
    fit, expected = sdgmm.lstsq(x, y, intercept), np.linalg.pinv(x - centre, 1e-12) @ y
    assert np.allclose(fit.coef, expected, atol=1e-13)
    assert np.allclose(fit.intercept, y.mean(axis=0) - centre @ expected if intercept else 0)
    assert fit.rank == np.linalg.matrix_rank(x - centre)
    residuals = ((y - x @ expected - fit.intercept) ** 2).sum(axis=0)
    if kind == "low rank":
        assert np.allclose(fit.residual_sd**2 * fit.degrees_of_freedom, residuals)
        assert np.allclose(fit.r_squared, 1 - residuals / (20 * y.var(axis=0) if intercept else (y**2).sum(axis=0)))
    ours, theirs = Ridge(3, fit_intercept=intercept), linear_model.Ridge(3, fit_intercept=intercept)
    assert np.allclose(ours.fit(x, y).predict(x + 1), theirs.fit(x, y).predict(x + 1))


@least_norm
def test_a_wide_fit_holds_variables_of_unlike_sizes():
    x, y = generator.normal(size=(10, 80)), generator.normal(size=10)
    x[:, 0] *= 1e16
    fit = sdgmm.lstsq(x, y)
    assert (fit.rank, x @ fit.coef) == (10, pytest.approx(y, abs=1e-12))


@pytest.mark.parametrize("parameters", [{}, {"n_components": 3}, {"n_components": 0.5}])
def test_wide_pca_is_scikit_learns(parameters):
    x = generator.integers(-99, 99, (30, 50_000)) / 4
    ours = PCA(random_state=0, **parameters).fit(pd.DataFrame(x + 1e12))
    theirs = decomposition.PCA(svd_solver="full", **parameters).fit(x)
    assert np.allclose(ours.explained_variance_, theirs.explained_variance_, atol=1e-6)
    assert np.allclose(ours.components_[:29], theirs.components_[:29], atol=1e-9)
    assert np.allclose(ours.components_ @ ours.components_.T, np.eye(ours.n_components_))
    assert np.allclose(ours.mean_ - 1e12, theirs.mean_, atol=1e-3)


@pytest.mark.parametrize(("shape", "count"), [((50, 6), 2), ((50, 6), None), ((10, 80), 3)])
def test_pca_scores_are_scikit_learns(shape, count):
    x = generator.normal(size=shape)
    ours, theirs = PCA(count).fit(x), decomposition.PCA(count, svd_solver="full").fit(x)
    assert np.allclose(ours.score_samples(x + 1), theirs.score_samples(x + 1))
    assert ours.score(x) == pytest.approx(theirs.score(x))


def test_the_timeout_covers_the_local_solve(monkeypatch):
    from sdgmm._statistics import regression
    from sdgmm.master import watch

    def late(*arguments):
        found = exact_sums(*arguments)
        monkeypatch.setattr(watch, "time", type("Clock", (), {"monotonic": staticmethod(lambda: 1e18)}))
        return found

    exact_sums = regression.exact_sums
    monkeypatch.setattr(regression, "exact_sums", late)
    with pytest.raises(sdgmm.QuorumError, match="timeout of 60 s"):
        LinearRegression(timeout=60).fit(np.eye(3), [1, 2, 3])
