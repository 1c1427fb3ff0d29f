"""A study's models equal statsmodels' on the joined table."""

import itertools
import random
import warnings

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from in_memory import Switchboard, by_observations, by_variables, write_study
from statsmodels.duration.hazard_regression import PHReg

FAMILIES = {"logistic": sm.families.Binomial(), "poisson": sm.families.Poisson()}
LEVELS = {"g": {"levels": ["a", "b", "c"]}, "sex": {"levels": ["f", "m"]}}
HOLDINGS = [["x", "g", "sex", "w"], ["z", "u", "t", "y", "k", "r"]]
TOLERANCES = {"observations": 1e-5, "variables": 1e-4}
# The intercept, a column's unit and its shift, how close another column is to it, and the family.
AWKWARD = list(itertools.product([-4.5, -3, 0], [1e-9, 1, 1e9], [0, 1e5], [1, 1e-2, 1e-5], FAMILIES))
splits = pytest.mark.parametrize("split", TOLERANCES)


def people(count=400, seed=0):
    generator = np.random.default_rng(seed)
    frame = pd.DataFrame(generator.normal(size=(count, 2)) * [10, 1] + [50, 0], columns=["x", "z"])
    frame["g"] = generator.choice(list("abc"), count)
    frame["sex"] = generator.choice(list("fm"), count)
    frame[["u", "t", "w"]] = generator.uniform(0.5, 3, (count, 3))
    eta = 0.05 * (frame.x - 50) + 0.7 * frame.z + 0.5 * (frame.g == "b") - 0.3
    frame["y"] = (generator.random(count) < 1 / (1 + np.exp(-eta))).astype(int)
    frame["k"] = generator.poisson(frame.t * np.exp(1 + eta / 2))
    frame["r"] = 1000 + eta + generator.normal(size=count) * frame.u
    return frame


def fitted(folder, split, frame, holdings=HOLDINGS, keys=None, **model):
    keys = {"variables": {name: each for name, each in LEVELS.items() if name in frame}} | (keys or {})
    if split == "variables":
        holdings = [[name for name in own if name in frame] for own in holdings]
        return by_variables(folder, frame, holdings, models={"m": model}, **keys).models["m"]
    sites = [frame[: len(frame) // 4], frame[len(frame) // 4 : len(frame) // 2], frame[len(frame) // 2 :]]
    return by_observations(folder, sites, models={"m": model}, **keys).models["m"]


def reference_fit(frame, formula, family="linear", robust=False, weights=None):
    offset = np.log(frame.t) if "offset" in formula else 0 * frame.iloc[:, 0].notna()
    formula = formula.replace(" + offset(log(t))", "").replace("log(", "np.log(")
    weights = frame[weights] if weights else np.ones(len(frame))
    if family == "linear":
        frame = frame.assign(r=frame.r - offset)
        return smf.wls(formula, frame, weights=weights).fit(cov_type="HC1" if robust else "nonrobust")
    model = smf.glm(formula, frame, family=FAMILIES[family], offset=offset, var_weights=weights)
    with warnings.catch_warnings(action="ignore"):
        start = model.fit(tol=1e-12).params
        return model.fit(start, tol=1e-14, maxiter=5, cov_type="HC0" if robust else "nonrobust")


def assert_agrees(ours, theirs, tolerance):
    assert not hasattr(ours, "reason"), ours.reason
    names = [name.replace("np.", "") for name in theirs.params.index]
    assert sorted(ours.terms) == sorted(names)
    errors = theirs.bse.to_numpy()
    assert np.abs((ours.coef[names].to_numpy() - theirs.params.to_numpy()) / errors).max() < tolerance
    assert np.abs(ours.stderr[names].to_numpy() / errors - 1).max() < tolerance
    difference = ours.cov.loc[names, names].to_numpy() - theirs.cov_params().to_numpy()
    assert np.abs(difference / np.outer(errors, errors)).max() < 2 * tolerance
    assert ours.deviance == pytest.approx(theirs.ssr if ours.family == "linear" else theirs.deviance, rel=1e-6)
    assert ours.observations == theirs.nobs


@splits
@pytest.mark.parametrize(
    ("family", "formula", "options"),
    [
        ("linear", "r ~ x * sex + g + z + log(u)", {}),
        ("linear", "r ~ 0 + g + z + offset(log(t))", {}),
        ("linear", "r ~ 1", {}),
        ("linear", "r ~ x + g + z", {"robust": True}),
        ("linear", "r ~ x + g + z + offset(log(t))", {"robust": True, "weights": "w"}),
        ("linear", "r ~ x + g", {"weights": "u"}),
        ("logistic", "y ~ x * sex + g + z + log(u)", {}),
        ("logistic", "y ~ x + g", {}),
        ("logistic", "y ~ 1", {}),
        ("logistic", "y ~ 0 + z + sex + offset(log(t))", {}),
        ("logistic", "y ~ x + g + z", {"robust": True, "weights": "w"}),
        ("poisson", "k ~ x + g + z + offset(log(t))", {}),
        ("poisson", "k ~ x + z + offset(log(t))", {"robust": True, "weights": "w"}),
    ],
)
def test_a_model_equals_that_of_the_joined_table(tmp_path, split, family, formula, options):
    ours = fitted(tmp_path, split, people(), family=family, formula=formula, **options)
    exact = family == "linear" and not options
    assert_agrees(ours, reference_fit(people(), formula, family, **options), 1e-9 if exact else TOLERANCES[split])


@pytest.mark.parametrize(
    ("family", "formula"), [("logistic", "y ~ x + z"), ("poisson", "k ~ x + z"), ("linear", "r ~ x + z + u")]
)
@pytest.mark.slow
def test_the_outcome_may_lie_with_a_third_owner(tmp_path, family, formula):
    holdings = [["y", "k", "r"], ["u", "g", "sex"], ["x"], ["z"]]
    ours = fitted(tmp_path, "variables", people(), holdings, family=family, formula=formula)
    assert_agrees(ours, reference_fit(people(), formula, family), 1e-4)


@splits
@pytest.mark.parametrize("level", [1e-2, 1e6])
@pytest.mark.slow
def test_counts_of_any_size_converge_in_a_few_rounds(tmp_path, split, level):
    frame = people(3000)
    frame["t"] *= 1e7
    frame["k"] = np.random.default_rng(1).poisson(level * frame.t / 1e7 * np.exp(0.5 * frame.z))
    ours = fitted(tmp_path, split, frame, family="poisson", formula="k ~ x + z + offset(log(t))")
    assert_agrees(ours, reference_fit(frame, "k ~ x + z + offset(log(t))", "poisson"), TOLERANCES[split])
    assert ours.rounds <= 10


@pytest.mark.parametrize("split", ["observations", pytest.param("variables", marks=pytest.mark.slow)])
@pytest.mark.parametrize(
    ("seed", "level", "unit", "shift", "closeness", "family"),
    [
        pytest.param(seed, *case, marks=[pytest.mark.slow] if seed % 3 else [])
        for seed, case in enumerate(random.Random(0).sample(AWKWARD, 18))
    ],
)
def test_rare_outcomes_and_collinear_badly_scaled_columns(tmp_path, split, seed, level, unit, shift, closeness, family):
    """statsmodels fits well-scaled columns, and its fit is moved to the awkward ones by hand."""
    generator = np.random.default_rng(seed)
    plain = pd.DataFrame(generator.normal(size=(2000, 3)), columns=["x", "w", "z"])
    mean = np.exp(level + plain @ [0.8, 0.3, -0.5])
    plain["y"] = generator.poisson(mean) if family == "poisson" else 1 * (generator.random(2000) < mean / (1 + mean))
    awkward = plain.assign(x=unit * (plain.x + shift), w=plain.x + closeness * plain.w)
    ours = fitted(tmp_path, split, awkward, family=family, formula="y ~ x + w + z")
    theirs = reference_fit(plain, "y ~ x + w + z", family)
    change = np.array(
        [
            [1, -shift, shift / closeness, 0],
            [0, 1 / unit, -1 / closeness / unit, 0],
            [0, 0, 1 / closeness, 0],
            [0, 0, 0, 1],
        ]
    )
    errors = np.sqrt(np.diagonal(change @ theirs.cov_params().to_numpy() @ change.T))
    assert np.abs((ours.coef.to_numpy() - change @ theirs.params) / errors).max() < TOLERANCES[split]
    assert np.abs(ours.stderr.to_numpy() / errors - 1).max() < TOLERANCES[split]


@splits
@pytest.mark.parametrize(("family", "formula"), [("linear", "r ~ g + z"), ("logistic", "y ~ g + z")])
def test_an_empty_level_is_named_and_left_out_and_a_site_may_lack_a_level(tmp_path, split, family, formula):
    frame = people().sort_values("g")
    keys = {"variables": {"g": {"levels": ["a", "none", "b", "c"]}, "sex": LEVELS["sex"]}}
    ours = fitted(tmp_path, split, frame, keys=keys, family=family, formula=formula)
    assert_agrees(ours, reference_fit(frame, formula, family), TOLERANCES[split])
    assert "'g[T.none]'" in ours.notes[0]


@splits
@pytest.mark.parametrize(("family", "outcome"), [("linear", "r"), ("logistic", "y")])
@pytest.mark.parametrize("copy", ["w", "u"], ids=["one owner", "two owners"])
def test_dependent_columns_are_named(tmp_path, split, family, outcome, copy):
    frame = people()
    frame[copy] = 3 * frame.x
    reason = fitted(tmp_path, split, frame, family=family, formula=f"{outcome} ~ x + z + {copy}").reason
    assert f"the columns 'x', '{copy}' are linearly dependent" in reason


@splits
@pytest.mark.parametrize("kind", ["complete", "one level", "no events in a level"])
def test_separation_is_named(tmp_path, split, kind):
    frame = people(200)
    if kind == "complete":
        frame["y"] = (frame.z > 0).astype(int)
    else:
        frame.loc[frame.g == "c", ["y", "k"]] = 0
    family, formula = ("poisson", "k ~ g + z") if kind == "no events in a level" else ("logistic", "y ~ g + z")
    reason = fitted(tmp_path, split, frame, family=family, formula=formula).reason
    assert reason.startswith("separation") or (kind == "complete" and "at or near separation" in reason), reason
    assert ("'z'" if kind == "complete" else "of 'g[T.c]' predicts") in reason


@splits
@pytest.mark.parametrize("robust", [False, True])
def test_a_linear_fit_of_a_binary_outcome_gets_a_note(tmp_path, split, robust):
    assert "logistic" in fitted(tmp_path, split, people(), formula="y ~ x + z", robust=robust).notes[0]
    assert not fitted(tmp_path, split, people(), formula="k ~ x + z", robust=robust).notes


@splits
@pytest.mark.parametrize("offset", [-30, 10, 40])
@pytest.mark.slow
def test_a_large_offset_only_moves_the_intercept(tmp_path, split, offset):
    frame = people().assign(t=lambda frame: frame.t * np.exp(offset))
    ours = fitted(tmp_path, split, frame, family="logistic", formula="y ~ x + z + offset(log(t))")
    theirs = reference_fit(people(), "y ~ x + z + offset(log(t))", "logistic")
    assert ((ours.coef + np.array([offset, 0, 0]) - theirs.params) / theirs.bse).abs().max() < TOLERANCES[split]


@pytest.mark.parametrize("options", [{"robust": True}, {"weights": "w"}], ids=["robust", "weights"])
@pytest.mark.parametrize("spread", [1e-3, 1e-4, 1e-5, 1e-6, 1e-8])
@pytest.mark.slow
def test_standard_errors_are_right_or_refused_however_small_the_residuals(tmp_path, options, spread):
    frame = people()
    frame["r"] = frame.x / 10 + frame.z + spread * np.random.default_rng(1).normal(size=400)
    ours = fitted(tmp_path, "variables", frame, formula="r ~ x + z", **options)
    if hasattr(ours, "reason"):
        assert (spread < 1e-4, "lost in rounding" in ours.reason) == (True, True)
    else:
        assert np.allclose(ours.stderr, reference_fit(frame, "r ~ x + z", **options).bse, rtol=1e-4, atol=0)


def test_a_cox_model_with_a_skewed_risk_and_a_site_without_events(tmp_path):
    generator = np.random.default_rng(3)
    frame = people(400).assign(x=generator.lognormal(size=400), site=np.arange(400) % 4)
    frame["time"] = generator.exponential(np.exp(-0.4 * frame.x))
    frame["y"] = 1 * (frame.site > 0)
    theirs = PHReg(frame.time, frame[["x", "z"]], frame.y, strata=frame.site, ties="efron").fit(tol=1e-13)
    assert np.abs((cox(tmp_path, frame).coef - theirs.params) / theirs.bse).max() < 1e-5
    frame["w"] = 1e-3
    ours = cox(tmp_path, frame, weights="w")
    assert ours.deviance == pytest.approx(-2 * efron(frame, ours.coef.to_numpy(), frame.w.to_numpy()))
    assert ours.deviance < 0


def test_a_deviation_that_rounding_would_swamp_is_not_given(tmp_path):
    frame = people().assign(z=lambda frame: 1e-3 * frame.z + 1e6 * (frame.sex == "m"))
    table = by_variables(tmp_path, frame, HOLDINGS, variables=LEVELS, tables={"t": {"variables": ["z"], "by": "sex"}})
    assert table.tables["t"].groups["m"]["variables"]["z"] == {"mean": pytest.approx(1e6), "sd": None}


def test_each_model_uses_its_own_complete_rows_and_its_condition(tmp_path):
    frame = people()
    frame.loc[::9, "z"] = frame.loc[::7, "u"] = np.nan
    models = {
        "all": {"formula": "r ~ x"},
        "some": {"formula": "y ~ z", "family": "logistic", "where": "x >= 45 and sex == 'm'"},
        "same": {"formula": "r ~ x", "complete": ["u"]},
    }
    found = by_observations(
        tmp_path, [frame[:150], frame[150:]], variables=LEVELS, models=models, where="t < 2.8"
    ).models
    frame = frame[frame.t < 2.8]
    chosen = frame.query("x >= 45 and sex == 'm'")
    assert_agrees(found["all"], reference_fit(frame, "r ~ x"), 1e-9)
    assert_agrees(found["some"], reference_fit(chosen.dropna(subset="z"), "y ~ z", "logistic"), 1e-5)
    assert_agrees(found["same"], reference_fit(frame.dropna(subset="u"), "r ~ x"), 1e-9)
    assert [each.dropped for each in found.values()] == [0, chosen.z.isna().sum(), frame.u.isna().sum()]


def test_each_owner_applies_its_part_of_the_studys_condition(tmp_path):
    ours = fitted(tmp_path, "variables", people(), keys={"where": "x > 40 and (z < 1 or u > 2)"}, formula="r ~ x + z")
    chosen = people().query("x > 40 and (z < 1 or u > 2)")
    assert_agrees(ours, reference_fit(chosen, "r ~ x + z"), 1e-9)
    assert ours.dropped == 400 - len(chosen)


def test_a_site_with_no_usable_row_changes_nothing(tmp_path):
    frame = people().assign(time=lambda frame: frame.u.round(1))
    models = {
        "linear": {"formula": "r ~ z"},
        "logistic": {"formula": "y ~ z", "family": "logistic", "robust": True},
        "cox": {"formula": "Surv(time, y) ~ z", "family": "cox", "robust": True},
    }
    keys = {"variables": LEVELS, "models": models, "tables": {"t": {"variables": ["z"], "by": "g"}}}
    alone = by_observations(tmp_path, [frame[:200], frame[200:]], **keys)
    beside = by_observations(tmp_path, [frame[:200], frame[:20].assign(z=np.nan), frame[200:]], **keys)
    assert alone.tables["t"].groups == beside.tables["t"].groups
    for name in models:
        assert np.allclose(alone.models[name].cov, beside.models[name].cov, rtol=1e-12)


def survivors():
    frame = people(300)
    return frame.assign(time=np.ceil(4 * frame.u * np.exp(-0.4 * frame.z)), site=np.arange(300) % 3)


def cox(folder, frame, formula="Surv(time, y) ~ x + z", **options):
    sites = [own for _, own in frame.groupby("site")]
    models = {"m": {"family": "cox", "formula": formula} | options}
    return by_observations(folder, sites, variables=LEVELS, models=models).models["m"]


def test_a_cox_model_is_stratified_by_site_with_efrons_ties(tmp_path):
    frame = survivors()
    theirs = PHReg(frame.time, frame[["x", "z"]], frame.y, strata=frame.site, ties="efron").fit(tol=1e-13)
    ours = cox(tmp_path, frame, "Surv(time, y) ~ x + z + site")
    assert np.abs((ours.coef - theirs.params) / theirs.bse).max() < 1e-5
    assert np.allclose(ours.stderr, theirs.bse, rtol=1e-5, atol=0)
    assert (ours.deviance, ours.events) == (pytest.approx(-2 * theirs.llf), frame.y.sum())
    assert "constant within every site: 'site'" in ours.notes[0]


def efron(frame, beta, weights):
    """The weighted log partial likelihood, straight from its definition."""
    eta, total = frame[["x", "z"]].to_numpy() @ beta, 0.0
    risks = weights * np.exp(eta)
    sites, times, events = frame.site.to_numpy(), frame.time.to_numpy(), frame.y.to_numpy() == 1
    for site, time in set(zip(sites[events], times[events], strict=True)):
        tied = (sites == site) & (times == time) & events
        at_risk = (
            risks[(sites == site) & (times >= time)].sum() - np.arange(tied.sum()) / tied.sum() * risks[tied].sum()
        )
        total += weights[tied] @ eta[tied] - weights[tied].mean() * np.log(at_risk).sum()
    return total


def test_a_weighted_cox_model_maximises_its_likelihood(tmp_path):
    frame = survivors()
    ours = cox(tmp_path, frame, weights="w")
    beta, steps, weights = ours.coef.to_numpy(), 1e-3 * np.diag(ours.stderr), frame.w.to_numpy()
    assert ours.deviance == pytest.approx(-2 * efron(frame, beta, weights), rel=1e-10)
    for step in steps:
        above, middle, below = (efron(frame, beta + sign * step, weights) for sign in (1, 0, -1))
        assert abs(above - below) / 2e-3 < 1e-5
        assert 2 * middle - above - below == pytest.approx(step @ np.linalg.inv(ours.cov) @ step, rel=1e-4)


def test_a_cox_models_robust_errors_equal_statsmodels_without_ties(tmp_path):
    frame = survivors().assign(time=lambda frame: frame.u * np.exp(-0.4 * frame.z))
    model = PHReg(frame.time, frame[["x", "z"]], frame.y, strata=frame.site, ties="efron")
    theirs = model.fit(tol=1e-13)
    residuals = np.nan_to_num(model.score_residuals(theirs.params))
    sandwich = theirs.cov_params() @ residuals.T @ residuals @ theirs.cov_params()
    assert np.allclose(cox(tmp_path, frame, robust=True).cov, sandwich, rtol=1e-5, atol=0)


@splits
@pytest.mark.parametrize("by", [None, "g", "y"])
def test_a_table_equals_pandas(tmp_path, split, by):
    frame = people().assign(x=lambda frame: frame.x + 1e9)
    frame.loc[::11, "z"] = np.nan
    keys = {"variables": LEVELS | {"y": {"levels": [0, 1, 2]}}}
    keys["tables"] = {"t": {"variables": ["x", "sex", "z"]} | ({"by": by} if by else {})}
    if split == "variables":
        table = by_variables(tmp_path, frame, HOLDINGS, **keys).tables["t"]
    else:
        table = by_observations(tmp_path, [frame[:100], frame[100:]], **keys).tables["t"]
    frame = frame.dropna()
    assert (table.observations, table.dropped) == (len(frame), 400 - len(frame))
    for label, group in frame.groupby(by) if by else [("all", frame)]:
        ours = table.groups[str(label)]["variables"]
        assert ours["sex"]["counts"] == group.sex.value_counts().to_dict()
        for name in "xz":
            expected = {"mean": group[name].mean(), "sd": (group[name] - group[name].iloc[0]).std()}
            assert ours[name] == pytest.approx(expected, rel=1e-12)
    if by == "y":
        assert table.groups["2"]["variables"]["x"] == {"mean": None, "sd": None}


@splits
def test_a_summary_turns_a_category_into_indicators(tmp_path, split):
    frame = people()[["x", "g", "z"]]
    keys = {"variables": {"g": LEVELS["g"]}}
    if split == "variables":
        summary = by_variables(tmp_path, frame, [["x", "g"], ["z"]], **keys).summary
    else:
        summary = by_observations(tmp_path, [frame[:100], frame[100:]], **keys).summary
    assert summary.variables == ("x", "g[T.b]", "g[T.c]", "z")
    assert np.allclose(summary.cov(), np.cov([frame.x, frame.g == "b", frame.g == "c", frame.z]), rtol=1e-12, atol=0)


def test_rtol_holds_and_saves_traffic(tmp_path):
    frame, sent = people(3000)[["x", "z", "r"]], {}
    for rtol in (None, 1e-3, 1e-6):
        path = write_study(
            tmp_path, {"a": ["x"], "b": ["z", "r"]}, split="variables", **({"rtol": rtol} if rtol else {})
        )
        summary = (board := Switchboard(path)).result({"a": frame, "b": frame}).summary
        assert np.abs((summary.cov() - frame.cov()) / np.outer(frame.std(), frame.std())).max().max() < (rtol or 1e-12)
        sent[rtol] = board.sent.total()
        assert np.abs((summary.means - frame.mean()) / frame.std()).max() < (rtol or 1e-12)
    assert sent[1e-3] < sent[1e-6] < 0.55 * sent[None]


@pytest.mark.parametrize(("helpers", "collusion"), [(2, 1), (2, 2), (4, 2)])
@splits
@pytest.mark.slow
def test_more_workers_and_more_collusion(tmp_path, split, helpers, collusion):
    keys = {"helpers": helpers, "collusion": collusion}
    ours = fitted(tmp_path, split, people(), keys=keys, family="logistic", formula="y ~ x + z")
    assert_agrees(ours, reference_fit(people(), "y ~ x + z", "logistic"), TOLERANCES[split])
