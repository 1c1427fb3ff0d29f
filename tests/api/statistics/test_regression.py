import json
import warnings

import flint
import numpy as np
import pandas as pd
import pytest
from oracles import fractions
from scipy import stats

import sdgmm
from sdgmm._statistics.fitting.significance import f_test

generator = np.random.default_rng(0)
DIGITS = {"Norris": 13, "Pontius": 12.5, "NoInt1": 14, "Filip": 7, "Longley": 13.5, "Wampler1": 14, "Wampler3": 14}

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")


def digits(found, certified):
    expected = np.array(certified, float)
    return -np.log10(max((np.abs(found - expected) / np.where(expected, np.abs(expected), 1)).max(), 1e-16))


@pytest.mark.parametrize("name", DIGITS)
def test_nist_certified_values(cluster, reference, name):
    certified = json.loads((reference / "nist" / "certified.json").read_text())[name]
    table = np.loadtxt(reference / "nist" / f"{name}.csv", delimiter=",", skiprows=1)
    x = table[:, 1:] if table.shape[1] > 2 else table[:, 1:] ** np.arange(1, certified["degree"] + 1)
    fit = sdgmm.lstsq(x, table[:, 0], certified["intercept"], cluster=cluster)
    first = 0 if certified["intercept"] else 1
    assert fit.rank == x.shape[1]
    assert digits(np.append(fit.intercept, fit.coef)[first:], certified["coefficients"]) >= DIGITS[name]
    assert digits(np.append(fit.intercept_stderr, fit.stderr)[first:], certified["std_errors"]) >= min(DIGITS[name], 12)
    assert digits(fit.residual_sd, certified["residual_sd"]) >= min(DIGITS[name], 12)
    assert digits(fit.r_squared, certified["r_squared"]) >= min(DIGITS[name] + 2, 14)


def exact_fit(x, y):
    """With an intercept, in rational arithmetic: coefficients and standard errors."""
    design, target = (
        flint.fmpq_mat([[flint.fmpq(v.numerator, v.denominator) for v in row] for row in fractions(a)])
        for a in (np.hstack([np.ones((len(x), 1), x.dtype), x]), y[:, None])
    )
    inverse = (design.transpose() * design).inv()
    coef = inverse * (design.transpose() * target)
    residual = target - design * coef
    variance = (residual.transpose() * residual)[0, 0] / (len(x) - design.ncols())
    return [float(c) for c in coef.entries()], [float(variance * inverse[i, i]) ** 0.5 for i in range(design.ncols())]


DESIGNS = {
    "well conditioned": lambda: generator.normal(size=(40, 4)),
    "units 1e±100": lambda: generator.normal(size=(40, 3)) * [1e-100, 1, 1e100],
    "offset": lambda: 1e15 + generator.integers(0, 40, (40, 3)) / 8,
    "float32 offset": lambda: (1e6 + generator.normal(size=(40, 3))).astype(np.float32),
    "int64 offset": lambda: 2**62 + generator.integers(0, 9, (40, 3)),
    "nearly collinear": lambda: generator.uniform(1, 2, (40, 1)) + 1e-11 * generator.normal(size=(40, 5)),
    "polynomial": lambda: np.linspace(1, 1.5, 60)[:, None] ** np.arange(1, 10),
}


@pytest.mark.parametrize("design", DESIGNS)
def test_the_fit_is_the_exact_one_whatever_the_condition(cluster, design):
    x = DESIGNS[design]()
    y = generator.normal(size=len(x))
    fit, (coef, stderr) = sdgmm.lstsq(x, y, True, cluster=cluster), exact_fit(x, y)
    assert np.allclose([fit.intercept, *fit.coef], coef, rtol=1e-14, atol=0)
    assert np.allclose([fit.intercept_stderr, *fit.stderr], stderr, rtol=1e-11, atol=0)


def test_a_falling_line_far_from_the_origin(cluster):
    fit = sdgmm.lstsq(np.linspace(1.9e14, 2.5e14, 10), np.linspace(1, 0, 10), True, cluster=cluster)
    assert fit.coef[0] == pytest.approx(-1 / 6e13, rel=1e-14, abs=0)
    assert fit.r_squared == 1


@pytest.mark.parametrize("rows", [8, 100, 200_000])
@pytest.mark.parametrize("unit", [1e-30, 1, 1e30])
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_a_predictor_equal_to_another_plus_two(cluster, rows, unit, dtype):
    base, other = generator.normal(size=(2, rows)).astype(dtype)
    y = 3 * base.astype(float) - other + 1
    with pytest.warns(RuntimeWarning, match="rank 2: .* of 0, 2,"):
        fit = sdgmm.lstsq(np.column_stack([base, other * dtype(unit), base + 2]), y, True, cluster=cluster)
    assert fit.rank == 2
    assert np.allclose([*fit.coef * [1, unit, 1], fit.intercept], [1.5, -1, 1.5, -2], rtol=100 * np.finfo(dtype).eps)
    assert np.isnan([*fit.stderr, fit.intercept_stderr]).tolist() == [True, False, True, True]


@pytest.mark.parametrize("shape", [(1, 1), (1, 4), (5, 12), (60, 150)])
@pytest.mark.parametrize("intercept", [False, True])
def test_few_observations_give_the_minimum_norm_fit(cluster, shape, intercept):
    x, y = generator.normal(size=shape) * generator.uniform(0.1, 10, shape[1]), generator.normal(size=(shape[0], 2))
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*minimum-norm")
        fit = sdgmm.lstsq(x, y, intercept, cluster=cluster)
    assert fit.rank == shape[0] - intercept
    assert np.allclose(fit.coef, np.linalg.pinv(x - intercept * x.mean(0), 1e-10) @ (y - intercept * y.mean(0)))
    assert np.allclose(x @ fit.coef + fit.intercept, y)
    assert np.isnan(fit.residual_sd).all()


def test_constant_predictors_and_targets(cluster):
    x = np.column_stack([np.full(9, 0.42), np.arange(9), np.zeros(9)])
    with pytest.warns(RuntimeWarning, match="rank 1"):
        fit = sdgmm.lstsq(x, np.column_stack([2 * x[:, 1] + 1, np.full(9, 0.1)]), True, cluster=cluster)
    assert (fit.coef.tolist(), fit.intercept.tolist()) == ([[0, 0], [2, 0], [0, 0]], [1, 0.1])
    assert np.array_equal(fit.r_squared, [1, np.nan], equal_nan=True)


def test_hundreds_of_predictors_and_several_targets(cluster):
    x, y = generator.normal(size=(400, 250)) + generator.normal(size=(400, 1)), generator.normal(size=(400, 3))
    fit = sdgmm.lstsq(x, y, cluster=cluster)
    coef, squares, *_ = np.linalg.lstsq(x, y)
    assert np.allclose(fit.coef, coef, rtol=0, atol=1e-12)
    assert np.allclose(fit.stderr, np.sqrt(np.outer(np.linalg.inv(x.T @ x).diagonal(), squares / 150)), rtol=1e-9)


def test_frames_label_the_coefficients(cluster):
    frame = pd.DataFrame({"a": [1, 2, 3, 5], "b": [0.0, 1, 0, 1]})
    fit = sdgmm.lstsq(frame, 2 * frame.a - frame.b, cluster=cluster)
    assert fit.coef.to_dict() == {"a": 2, "b": -1}
    fit = sdgmm.lstsq(frame, frame.rename(columns=str.upper), cluster=cluster)
    assert (fit.coef.loc["b", "B"], fit.r_squared["A"]) == (1, 1)


@pytest.mark.parametrize(
    ("y", "keywords", "message"),
    [
        ([1, 2], {}, "3 observations but y has 2"),
        ([1, np.inf, 2], {}, "in y, the entry at row 1"),
        ([1j, 2, 3], {}, "real numbers"),
        ([1, 2, 3], {"modulus": 7}, "does not apply"),
        ([1, 2, 3], {"scheme": "analog", "leakage": 1}, "exact Gram matrix"),
    ],
)
def test_bad_input(cluster, y, keywords, message):
    with pytest.raises(sdgmm.InputError, match=message):
        sdgmm.lstsq([[1], [2], [4]], y, cluster=cluster, **keywords)


@pytest.mark.parametrize("denominator", [1, 7, 1000, 10**6])
@pytest.mark.parametrize("numerator", [1, 5, 1000])
def test_p_values_are_scipys(numerator, denominator):
    for statistic in (1e-9, 0.5, 1, 1.1, 4, 100, 1e4, 1e12):
        expected = stats.f.sf(statistic, numerator, denominator)
        assert f_test(statistic, numerator, denominator) == pytest.approx(expected, rel=1e-6, abs=1e-200)
