import numpy as np
import pytest
from sklearn import covariance, decomposition, linear_model
from sklearn.base import clone
from sklearn.datasets import load_diabetes
from sklearn.model_selection import cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.utils.estimator_checks import check_estimator

import sdgmm
from sdgmm.sklearn import PCA, EmpiricalCovariance, LinearRegression, Ridge

X, Y = load_diabetes(return_X_y=True, scaled=False)


@pytest.fixture(scope="module")
def three(cluster):
    return sdgmm.Cluster(cluster.addresses[:3])


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("estimator", [LinearRegression, Ridge, PCA, EmpiricalCovariance])
def test_estimator_checks(three, estimator):
    results = check_estimator(estimator(cluster=three))
    assert sum(result["status"] == "passed" for result in results) > 30


def assert_same(ours, theirs, names):
    for name in names.split():
        assert np.shape(getattr(ours, name)) == np.shape(getattr(theirs, name))
        assert np.allclose(getattr(ours, name), getattr(theirs, name), rtol=1e-8, atol=1e-10), name


@pytest.mark.parametrize("intercept", [True, False])
def test_regressions_are_scikit_learns(three, intercept):
    both = np.column_stack([Y, np.log(Y)])
    for ours, theirs, y in (
        (LinearRegression(), linear_model.LinearRegression(), Y),
        (LinearRegression(), linear_model.LinearRegression(), both),
        (Ridge(30), linear_model.Ridge(30), Y),
        (Ridge([1e-3, 1e4]), linear_model.Ridge(np.array([1e-3, 1e4])), both),
    ):
        ours.set_params(fit_intercept=intercept, cluster=three).fit(X, y)
        assert_same(ours, theirs.set_params(fit_intercept=intercept).fit(X, y), "coef_")
        assert np.allclose(ours.predict(X), theirs.predict(X))


@pytest.mark.parametrize("parameters", [{}, {"n_components": 3, "whiten": True}, {"n_components": 0.9}])
def test_pca_is_scikit_learns(three, parameters):
    ours, theirs = PCA(cluster=three, **parameters).fit(X), decomposition.PCA(svd_solver="full", **parameters).fit(X)
    assert_same(
        ours, theirs, "components_ explained_variance_ explained_variance_ratio_ singular_values_ mean_ noise_variance_"
    )
    assert np.allclose(ours.transform(X), theirs.transform(X))
    assert np.allclose(ours.inverse_transform(ours.transform(X)), theirs.inverse_transform(theirs.transform(X)))


@pytest.mark.parametrize(("dtype", "offset"), [(np.float32, 1e6), (np.float64, 1e14)])
def test_pca_loses_nothing_to_an_offset(three, dtype, offset):
    small = np.round(X[:, :4])
    ours = PCA(cluster=three).fit((small + offset).astype(dtype))
    expected = decomposition.PCA(svd_solver="full").fit(small).explained_variance_
    assert np.allclose(ours.explained_variance_, expected, rtol=1e-5 if dtype is np.float32 else 1e-12)


@pytest.mark.parametrize("centered", [False, True])
def test_covariance_is_scikit_learns(three, centered):
    ours = EmpiricalCovariance(assume_centered=centered, cluster=three).fit(X)
    theirs = covariance.EmpiricalCovariance(assume_centered=centered).fit(X)
    assert_same(ours, theirs, "location_ covariance_ precision_")
    assert ours.score(X) == pytest.approx(theirs.score(X))


@pytest.mark.parametrize("jobs", [None, 2])
def test_pipelines_clone_and_cross_validation(cluster, jobs):
    ours = make_pipeline(PCA(5, cluster=cluster), Ridge(cluster=cluster, collusion=2))
    theirs = make_pipeline(decomposition.PCA(5), linear_model.Ridge())
    assert clone(ours)[1].cluster is cluster
    assert np.allclose(cross_val_score(ours, X, Y, cv=2, n_jobs=jobs), cross_val_score(theirs, X, Y, cv=2))


def test_frames_keep_their_labels(three):
    frame = load_diabetes(as_frame=True).data
    pca = PCA(2, cluster=three).set_output(transform="pandas")
    assert list(pca.fit_transform(frame).columns) == ["pca0", "pca1"]
    assert list(pca.feature_names_in_) == list(frame.columns)


@pytest.mark.parametrize("centred", [False, True])
@pytest.mark.parametrize("estimator", [EmpiricalCovariance, LinearRegression])
def test_the_primes_do_not_show_how_large_integers_are(three, estimator, centred):
    small = np.arange(12).reshape(6, 2) ** 2 % 7
    parameters = {"assume_centered": centred} if estimator is EmpiricalCovariance else {"fit_intercept": not centred}
    fits = [estimator(cluster=three, **parameters).fit(small * scale, np.arange(6)) for scale in (1, 10**12)]
    assert fits[0].report_.moduli == fits[1].report_.moduli
