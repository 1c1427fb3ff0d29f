"""`sdgmm regress --formula` against statsmodels, and the table that a fit prints."""

import argparse
import json
import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from processes import cli

import sdgmm
from sdgmm._cli.commands import regress
from sdgmm._statistics.fitting.sums import Sums
from sdgmm._study.results import Results

_random = np.random.default_rng(2)
FRAME = pd.DataFrame(
    {
        "town": _random.choice(["Turku", "Espoo", "Oulu"], 50),
        "area": _random.integers(20, 200, 50),
        "lift": _random.choice(["yes", "no"], 50),
        "age": _random.integers(0, 9, 50),
        "price": _random.integers(100, 900, 50),
    }
)
INDICATORS = [("town", "Oulu"), ("town", "Turku"), ("lift", "yes")]
GAPPY = FRAME.assign(town=FRAME.town.mask(FRAME.index == 3), area=FRAME.area.mask(FRAME.index == 7))


@pytest.fixture
def run(cluster, tmp_path, monkeypatch, capsys):
    """Run the command in this process, which has formulaic loaded already."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("SDGMM_WORKERS", ",".join(cluster.addresses[:3]))
    GAPPY.to_csv("d.csv", index=False)
    numbers = FRAME[["area", "age", "price"]].assign(
        **{f"{name}[T.{level}]": (FRAME[name] == level) * 1 for name, level in INDICATORS}
    )
    x = numbers.to_numpy(object).T
    sums = Sums(6, 50, x @ x.T, x.sum(axis=1), np.zeros(6, int), np.zeros(6), np.zeros(6, bool))
    Results("s", "", "variables", {}, {}, sdgmm.Summary("s", numbers.columns, sums)).save("r.json")
    parser = argparse.ArgumentParser()
    regress.configure(parser)

    def run(*arguments):
        regress.run(parser.parse_args(map(str, arguments)))
        return capsys.readouterr()

    return run


def assert_fits(printed, formula, frame):
    found, fit = json.loads(printed), smf.ols(formula, frame).fit()
    for key, expected in [("coefficients", fit.params), ("std_errors", fit.bse), ("p_values", fit.pvalues)]:
        assert found[key] == pytest.approx(expected.rename(lambda name: name.replace("np.", "")).to_dict(), rel=1e-8)
    assert (found["observations"], found["r_squared"]) == (fit.nobs, pytest.approx(fit.rsquared))


@pytest.mark.parametrize(
    ("formula", "patsys"),
    [
        ("price ~ age + I(age ** 2)", None),
        ("price ~ town * area + lift", None),
        ("price ~ 0 + town", None),
        ("log(price) ~ sqrt(age) + offset(log(area))", "np.log(price / area) ~ np.sqrt(age)"),
    ],
)
def test_a_files_fit_is_statsmodels(run, formula, patsys):
    assert_fits(run("d.csv", "--formula", formula, "--json").out, patsys or formula, GAPPY)


@pytest.mark.parametrize("name", ["d.parquet", "d.xlsx"])
def test_other_formats_have_categories_too(run, name):
    (GAPPY.astype({"lift": "category"}).to_parquet if name == "d.parquet" else GAPPY.to_excel)(name, index=False)
    done = run(name, "--formula", "price ~ town + area + lift", "--json")
    assert_fits(done.out, "price ~ town + area + lift", GAPPY)
    assert "dropped 2 of 50 rows for missing values in 'area', 'town'" in done.err


@pytest.mark.slow
def test_the_command_reads_text_from_standard_input(run):
    done = cli("regress", "-", "--formula", "price ~ town + lift", "--json", input=GAPPY.to_csv())
    assert_fits(done.stdout, "price ~ town + lift", GAPPY)


def test_a_level_that_only_dropped_rows_have_is_no_level(run):
    GAPPY.assign(town=GAPPY.town.mask(GAPPY.index == 7, "Akaa")).to_csv("d.csv", index=False)
    assert_fits(run("d.csv", "--formula", "price ~ town + area", "--json").out, "price ~ town + area", GAPPY)


def test_a_mistyped_number_does_not_make_a_category(run):
    FRAME.assign(age=FRAME.age.astype(str).mask(FRAME.index == 5, "4o")).to_csv("d.csv", index=False)
    with pytest.raises(sdgmm.InputError, match="line 7, column 'age' holds '4o'"):
        run("d.csv", "--formula", "price ~ town + age")
    assert_fits(run("d.csv", "--formula", "price ~ town", "--exclude", "age", "--json").out, "price ~ town", FRAME)


def test_the_insurance_charges_are_the_published_ones(run, reference):
    formula = "charges ~ age + sex + bmi + children + smoker + region"
    found = json.loads(run(reference / "studies" / "insurance.csv", "--formula", formula, "--json").out)
    assert (round(found["coefficients"]["smoker[T.yes]"], 4), round(found["r_squared"], 6)) == (23848.5345, 0.750913)


@pytest.mark.parametrize("formula", ["price ~ town + area + lift", "price ~ area + age - 1"])
def test_a_summarys_fit_is_statsmodels(run, formula):
    assert_fits(run("r.json", "--formula", formula, "--json").out, formula, FRAME)


@pytest.mark.parametrize("name", ["d.csv", "r.json"])
def test_a_binary_outcome_gets_a_note(run, name):
    done = run(name, "--formula", "lift ~ age", "--json")
    assert_fits(done.out, "lift ~ age", FRAME.assign(lift=(FRAME.lift == "yes") * 1))
    assert "'lift[T.yes]' is 0 or 1" in done.err
    assert "0 or 1" not in run(name, "--formula", "price ~ age").err


@pytest.mark.parametrize(
    ("name", "formula", "flags", "words"),
    [
        ("d.csv", "price ~ town + aera", [], "did you mean 'area'"),
        ("d.csv", "price ~ log(age)", [], f"not a finite number in {(FRAME.age == 0).sum()} rows"),
        ("d.csv", "price ~ log(town)", [], "is a category"),
        ("d.csv", "town ~ age", [], "3 levels"),
        ("d.csv", "price ~ 1", [], "no predictor"),
        ("d.csv", "Surv(age, lift) ~ area", [], "cox"),
        ("d.csv", "price ~ town", ["--missing", "error"], "line 5, column 'town'"),
        ("d.csv", "price ~ age", ["--no-intercept"], "- 1"),
        ("d.csv", "price ~ age", ["--columns", "age"], "names the columns itself"),
        ("d.csv", "price ~ town + age", ["--exclude", "age"], "take it out of --exclude"),
        ("r.json", "price ~ twon", [], "did you mean 'town'"),
        ("r.json", "log(price) ~ age", [], r"'log\(price\)' cannot be computed.*\[models\]"),
        ("r.json", "price ~ age * town", [], "'age:town' cannot be computed"),
        ("r.json", "price ~ 0 + town", [], "keep the intercept"),
        ("r.json", "price ~ age + offset(area)", [], "offset"),
        ("r.json", "price ~ age", ["--na", "0"], "no rows"),
    ],
)
def test_what_cannot_be_fitted_is_refused(run, name, formula, flags, words):
    with pytest.raises(sdgmm.InputError, match=words):
        run(name, "--formula", formula, *flags)


@pytest.mark.parametrize("intercept", [True, False])
def test_a_fit_prints_the_commands_table(run, cluster, intercept):
    FRAME.to_csv("d.csv", index=False)
    printed = run("d.csv", "--target", "price", *([] if intercept else ["--no-intercept"])).out
    fit = sdgmm.lstsq(FRAME[["area", "age"]], FRAME.price, intercept, cluster=cluster)
    assert f"{pickle.loads(pickle.dumps(fit))}\n" == printed
    expected = smf.ols(f"price ~ {int(intercept)} + area + age", FRAME).fit()
    assert f"adjusted: {expected.rsquared_adj:.6g}\nF-statistic: {expected.fvalue:.5g} on 2 and" in printed


def test_a_fit_of_arrays_prints_a_table_for_each_target(cluster):
    x, y = FRAME[["area"]].to_numpy(), FRAME[["age", "price"]].to_numpy()
    first, second = (sdgmm.lstsq(x, column, True, cluster=cluster) for column in y.T)
    assert str(sdgmm.lstsq(x, y, True, cluster=cluster)) == f"Target: y[:, 0]\n{first}\n\nTarget: y[:, 1]\n{second}"
    assert "\nx[:, 0] " in str(first)
