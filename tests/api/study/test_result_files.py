"""Results: a model's inference against statsmodels', the result file, and all that `study show` makes of it."""

import argparse
import copy
import csv
import io
import json
import os
import pickle
from dataclasses import replace
from html.parser import HTMLParser
from xml.etree import ElementTree

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from processes import cli
from scipy import stats
from sklearn.decomposition import PCA

from sdgmm import Error, InputError, Results, Summary
from sdgmm._cli.commands import study, study_show
from sdgmm._statistics.fitting.significance import f_test
from sdgmm._statistics.fitting.sums import Sums
from sdgmm._study import result_file
from sdgmm._study.results import GroupedTable, Model, Withheld

_random = np.random.default_rng(1)
FRAME = pd.DataFrame(
    {
        "age": _random.integers(20, 80, 60),
        "sex": _random.choice(["female", "male"], 60),
        "ill": _random.integers(2, size=60),
        "cost": _random.integers(500, size=60),
    }
)
NUMBERS = FRAME.assign(sex=(FRAME.sex == "male") * 1).rename(columns={"sex": "sex[T.male]"})
FORMULA = "ill ~ sex + age"
FITS = {
    "linear": smf.ols(FORMULA, FRAME).fit(cov_type="HC1", use_t=True),
    "logistic": smf.logit(FORMULA, FRAME).fit(disp=0),
    "poisson": smf.poisson(FORMULA, FRAME).fit(disp=0),
}
GROUPS = {
    "no": {
        "observations": 20,
        "variables": {"age": {"mean": 55.72, "sd": 8.7, "missing": 3}, "sex": {"counts": {"female": 5, "male": 15}}},
    },
    "yes": {
        "observations": 0,
        "variables": {"age": {"mean": None, "sd": None, "missing": 0}, "sex": {"counts": {"female": 0, "male": 0}}},
    },
}


def model_of(family):
    fit = FITS[family]
    return Model(
        family=family,
        formula=FORMULA,
        terms=tuple(fit.params.index),
        coef=fit.params.to_numpy(),
        cov=fit.cov_params().to_numpy(),
        observations=np.int64(60),
        dropped=4,
        deviance=-2 * fit.llf,
        rounds=6,
        robust=family == "linear",
    )


def summary_of(frame):
    x, count = frame.to_numpy(object).T, frame.shape[1]
    sums = Sums(count, len(frame), x @ x.T, x.sum(axis=1), np.zeros(count, int), np.zeros(count), np.zeros(count, bool))
    return Summary("heart", frame.columns, sums)


RESULTS = Results(
    "heart",
    "0123456789abcdef" * 4,
    "observations",
    {"main": model_of("logistic"), "rare": Withheld("too few events")},
    {"baseline": GroupedTable(20, "ill", GROUPS, dropped=2)},
    summary_of(NUMBERS),
)


@pytest.fixture
def show(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    parser = argparse.ArgumentParser()
    study.configure(parser)

    def show(results, *flags):
        results.save("results.json")
        study_show.run(parser.parse_args(["show", "results.json", *flags]))
        return capsys.readouterr().out

    return show


@pytest.mark.parametrize("family", FITS)
def test_inference_is_statsmodels(family):
    model, fit = model_of(family), FITS[family]
    assert isinstance(model.stderr, np.ndarray)
    np.testing.assert_allclose(model.conf_int(0.9), fit.conf_int(0.1), rtol=1e-10)
    labelled = replace(RESULTS, models={"m": model}).models["m"]
    pd.testing.assert_series_equal(labelled.stderr, fit.bse, rtol=1e-10)
    pd.testing.assert_series_equal(labelled.p_values, fit.pvalues, rtol=1e-10)
    pd.testing.assert_frame_equal(labelled.conf_int(), fit.conf_int(), rtol=1e-10)
    pd.testing.assert_frame_equal(labelled.cov, fit.cov_params())
    with pytest.raises(InputError, match="between 0 and 1"):
        model.conf_int(95)


@pytest.mark.parametrize("freedom", [10**7 + 1, 10**9, 2**53])
def test_p_values_need_no_long_series_for_many_observations(freedom):
    for statistic, numerator in [(4, 1), (900, 1), (1e12, 1), (3, 20)]:
        expected = stats.f.sf(statistic, numerator, freedom)
        assert f_test(statistic, numerator, freedom) == pytest.approx(expected, rel=1e-6, abs=0)


def test_results_survive_a_file_and_a_pickle(tmp_path):
    RESULTS.save(tmp_path / "r.json")
    for again in (Results.load(tmp_path / "r.json"), pickle.loads(pickle.dumps(RESULTS))):
        assert again.as_json() == RESULTS.as_json()
        assert again.tables == RESULTS.tables
        np.testing.assert_array_equal(again.models["main"].cov, FITS["logistic"].cov_params())
        np.testing.assert_allclose(again.summary.cov(), NUMBERS.cov(), rtol=1e-13)


def test_a_new_file_is_private_and_a_failed_save_keeps_the_old_one(tmp_path, monkeypatch):
    RESULTS.save(path := tmp_path / "r.json")
    assert path.stat().st_mode & 0o777 == 0o600

    def full(_descriptor):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(Error, match="No space"):
        replace(RESULTS, study="other").save(path)
    assert (Results.load(path).study, os.listdir(tmp_path)) == ("heart", ["r.json"])


def test_results_are_released_if_any_analysis_is():
    nothing = Results("s", "", "variables", {"m": Withheld("a")}, {"t": Withheld("b")}, Withheld("c"))
    assert not nothing.released
    assert not replace(nothing, summary=None).released
    assert nothing.as_json()["summary"] == {"withheld": "c"}
    assert all(replace(nothing, **{part: getattr(RESULTS, part)}).released for part in ("models", "tables", "summary"))


@pytest.mark.parametrize(
    ("change", "words"),
    [
        (lambda text: text[:300], "damaged"),
        (lambda text: "[" * 100_000, "damaged"),
        (lambda text: "[]", "not the result of a study"),
        (lambda text: text.replace('"rounds": 6', '"rounds": 7'), "checksum"),
        (lambda text: text.replace('"rounds": 6', '"rounds": NaN'), "damaged"),
        (lambda text: text.replace('"format": 1', '"format": 2', 1), "format is 2.*upgrade"),
        (lambda text: json.dumps(json.loads(text)["summary"]), "Summary.load"),
    ],
)
def test_a_bad_file_is_refused(tmp_path, change, words):
    RESULTS.save(path := tmp_path / "r.json")
    path.write_text(change(path.read_text()))
    with pytest.raises(InputError, match=words):
        Results.load(path)


def places(value, path=()):
    children = value.items() if isinstance(value, dict) else enumerate(value[:1]) if isinstance(value, list) else ()
    for key, child in children:
        yield (*path, key)
        yield from places(child, (*path, key))


@pytest.mark.parametrize("value", [None, -1, 0, 10**400, 1e308, "\x1b\ud800", [], {}, [[1]]], ids=ascii)
def test_a_forged_file_with_any_one_value_is_refused_or_can_be_shown(tmp_path, value):
    content = {key: each for key, each in RESULTS._document().items() if key not in ("kind", "format", "sha256")}
    refused = 0
    for *parents, last in places(content):
        part = forged = copy.deepcopy(content)
        for key in parents:
            part = part[key]
        part[last] = value
        (tmp_path / "r.json").write_text(json.dumps(result_file.sealed(forged)))
        try:
            results = Results.load(tmp_path / "r.json")
        except InputError:
            refused += 1
            continue
        json.dumps(results.as_json(), allow_nan=False)
        for write in (str, *study_show._WRITERS.values()):
            assert write(results).replace("\n", "").isprintable()
    assert refused


def test_show_prints_ratios_rows_deviance_and_rounds(show):
    lines = [" ".join(line.split()) for line in show(RESULTS).splitlines()]
    fit = FITS["logistic"]
    *_, ratio, lower, _, upper = next(line for line in lines if line.startswith("sex[T.male] ")).split()
    expected = np.exp([fit.params["sex[T.male]"], *fit.conf_int().loc["sex[T.male]"]])
    np.testing.assert_allclose([float(ratio), float(lower), float(upper)], expected, rtol=5e-3)
    assert {
        "Estimate Std. Error z value Pr(>|z|) Odds ratio 95% CI",
        "Rows: 60 used, 4 dropped.",
        f"Deviance: {-2 * fit.llf:.7g}, after 6 rounds.",
        "Withheld: too few events",
        "age, mean (SD) 55.7 (8.70) NA (NA)",
        "female 5 (25.0%) 0",
        "(missing) 3 0",
    } <= set(lines)


def test_a_narrow_interval_gets_more_digits():
    model = replace(model_of("logistic"), family="cox", terms=("x",), coef=np.array([2e-4]), cov=np.array([[1e-9]]))
    assert "Hazard ratio" in str(model)
    assert "1.00020  1.00014 to 1.00026" in str(model)


def test_show_prints_json(show):
    found = json.loads(show(RESULTS, "--json"))
    assert found["models"]["main"]["stderr"] == pytest.approx(FITS["logistic"].bse.to_dict())
    assert found["models"]["rare"] == {"withheld": "too few events"}
    assert found["tables"]["baseline"]["groups"] == GROUPS
    assert found["summary"]["variables"] == list(NUMBERS)
    assert found["summary"]["sd"] == pytest.approx(NUMBERS.std().to_dict())


def test_show_takes_a_format_1_summary(show):
    assert f"{NUMBERS.age.mean():.1f} ({NUMBERS.age.std():.1f})" in show(RESULTS.summary)
    assert json.loads(show(RESULTS.summary, "--json"))["summary"]["observations"] == 60
    with pytest.raises(InputError, match="nothing for --plot"):
        show(RESULTS.summary, "--plot", "p.png", "-o", "t.md")
    assert os.listdir() == ["results.json"]


def test_the_csv_has_every_digit(show):
    assert show(RESULTS, "-o", "t.csv") == ""
    table = pd.read_csv("t.csv")
    main, fit = table[table.analysis == "main"], FITS["logistic"]
    assert list(main.measure) == ["baseline odds", "odds ratio", "odds ratio"]
    np.testing.assert_allclose(main[["value", "lower", "upper"]], np.exp(np.c_[fit.params, fit.conf_int()]), rtol=1e-10)
    assert table.query("group == 'no' and level == 'male'").value.tolist() == [15, 75]
    with pytest.raises(InputError, match=r"\.csv, \.md, \.html"):
        show(RESULTS, "-o", "t.docx")


class Page(HTMLParser):
    def __init__(self, text):
        super().__init__()
        self.tags = set()
        self.texts = []
        self.feed(text)

    def handle_starttag(self, tag, attrs):
        self.tags.add(tag)

    def handle_data(self, data):
        self.texts.append(data.strip())


HOSTILE = [
    "=cmd|' /C calc'!A0",
    "<script>alert(1)</script>&amp;",
    "[a](b) ![c](d) <http://e.test>",
    "*a* _b_ `c` ~~d~~ \\| # e",
    r"$\frac$ and $x^2$",
]


def results_named(name):
    model = replace(model_of("logistic"), formula=name, terms=("Intercept", name, "age"), weights=name, notes=(name,))
    groups = {name: {"observations": 1, "variables": {name: {"counts": {name: 1}}}}}
    return Results(name, name, name, {name: model}, {name: GroupedTable(1, name, groups)}, Withheld(name))


@pytest.mark.parametrize("name", HOSTILE)
def test_names_stay_text_in_every_file(show, tmp_path, name):
    for suffix in ("csv", "html", "md"):
        show(results_named(name), "-o", f"t.{suffix}")
    cells = {cell for row in csv.reader(io.StringIO((tmp_path / "t.csv").read_text())) for cell in row}
    assert {cell for cell in cells if name in cell} == {f"'{name}" if name.startswith("=") else name}
    markdown = pytest.importorskip("markdown_it").MarkdownIt().enable(["table", "strikethrough"])
    for page in (Page((tmp_path / "t.html").read_text()), Page(markdown.render((tmp_path / "t.md").read_text()))):
        frame = {"html", "head", "meta", "title", "style", "body"}
        assert page.tags - frame == {"h1", "h2", "p", "table", "thead", "tbody", "tr", "th", "td"}
        assert page.texts.count(name) == 2  # the level and the term
        assert f"Withheld: {name}" in page.texts


def test_names_cannot_steer_a_terminal(show):
    printed = show(results_named("a\x1b[2J\r\n\u202eb"))
    assert printed.replace("\n", "").isprintable()
    assert r"a\x1b[2J\r\n\u202eb" in printed


def test_the_forest_plot_labels_each_term_as_text_and_survives_endless_intervals(show):
    import matplotlib

    name = HOSTILE[-1]
    wild = replace(model_of("poisson"), coef=np.array([0, 900, np.nan]), cov=np.eye(3) * 1e300)
    models = {**results_named(name).models, "wild": wild, "linear": model_of("linear"), "rare": Withheld("few")}
    with matplotlib.rc_context({"svg.fonttype": "none"}):
        show(replace(RESULTS, models=models), "--plot", "p.svg")
    texts = [each.text for each in ElementTree.parse("p.svg").iter("{http://www.w3.org/2000/svg}text")]
    assert {name, f"{name} (n = 60)", "Rate ratio (95% confidence interval)"} <= set(texts)
    assert (texts.count("age"), texts.count("Intercept")) == (3, 0)


def test_commands_take_the_summary_in_a_result_file(tmp_path):
    RESULTS.save(tmp_path / "r.json")
    np.testing.assert_allclose(json.loads(cli("corr", tmp_path / "r.json", "--json").stdout)["matrix"], NUMBERS.corr())


@pytest.mark.parametrize(
    ("summary", "words"), [(None, "no summary.*summary = true"), (Withheld("few"), "withheld: few")]
)
def test_a_result_file_without_a_summary_says_so(tmp_path, summary, words):
    replace(RESULTS, summary=summary).save(tmp_path / "r.json")
    with pytest.raises(InputError, match=words):
        Summary.load(tmp_path / "r.json")


@pytest.mark.parametrize("standardize", [False, True])
def test_a_summarys_components_are_scikit_learns(standardize):
    found = RESULTS.summary.pca(2, standardize=standardize)
    expected = PCA(2, svd_solver="full").fit(NUMBERS / NUMBERS.std() if standardize else NUMBERS)
    np.testing.assert_allclose(found.components.loc[["PC1", "PC2"], list(NUMBERS)], expected.components_, atol=1e-10)
    np.testing.assert_allclose(found.explained_variance, expected.explained_variance_)
    np.testing.assert_allclose(found.explained_variance_ratio, expected.explained_variance_ratio_)


def test_components_that_do_not_exist_are_refused():
    with pytest.raises(InputError, match="components"):
        RESULTS.summary.pca(5)
    with pytest.raises(InputError, match="no variance to analyse in 'age'"):
        summary_of(NUMBERS.assign(age=1)).pca(standardize=True)
