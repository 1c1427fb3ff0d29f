"""What is withheld, what is not, and what an owner is told beforehand."""

import itertools
import json

import numpy as np
import pandas as pd
import pytest
from in_memory import Switchboard, by_observations, by_variables, write_study
from studies import Trial

import sdgmm
from sdgmm._study.holdings import cells, controls
from sdgmm._study.roles import needs, rows
from sdgmm._study.rounds import blinding, matching
from sdgmm._study.terms import read_terms
from sdgmm._study.terms.notice import notice_for
from sdgmm.master.matrix import Matrix

generator = np.random.default_rng(0)
FRAME = pd.DataFrame(generator.normal(size=(200, 2)), columns=["x", "r"])
FRAME[["p", "q", "y"]] = generator.integers(0, 2, (200, 3))
FRAME["g"] = generator.choice(list("abc"), 200)
LEVELS = {"g": {"levels": ["a", "b", "c"]}}
ROW = np.arange(200)
splits = pytest.mark.parametrize("split", ["variables", "observations"])

# Each gives away one or two people: a change to the table, the model, and words of the rule.
DISCLOSIVE = {
    "reference level": (
        lambda f: f.assign(g=np.where(ROW == 5, "a", f.g.replace("a", "b"))),
        "r ~ g",
        "a level of 'g'",
    ),
    "two indicators": (lambda f: f.assign(q=f.p ^ (ROW == 5)), "r ~ p + q", "differ, or agree"),
    "opposite indicators": (lambda f: f.assign(q=f.p ^ (ROW > 1)), "r ~ p + q", "differ, or agree"),
    "like a reference": (lambda f: f.assign(p=1 * ((f.g == "a") ^ (ROW < 2))), "r ~ p + g", "differ, or agree"),
    "salary": (lambda f: f.assign(x=np.where(ROW == 5, 1e9, 5e4 + 1e4 * f.x)), "r ~ x", "a single row"),
    "rare zero": (lambda f: f.assign(p=1 * (ROW > 1)), "r ~ p", "the two values of 'p'"),
    "interaction": (
        lambda f: f.assign(q=f.q | ((f.p == 0) & (f.index != f.query("p + q == 0").index[0]))),
        "r ~ p * q",
        "a combination in 'p:q'",
    ),
    "events": (lambda f: f.assign(y=1 * (ROW < 2)), "y ~ x", "the two values of 'y'"),
}


def results(folder, split, frame, **keys):
    if split == "variables":
        return by_variables(folder, frame, [["x", "p", "q", "g"], ["r", "y"]], variables=LEVELS, **keys)
    return by_observations(folder, [frame[:80], frame[80:]], variables=LEVELS, **keys)


@splits
@pytest.mark.parametrize("case", DISCLOSIVE)
def test_a_disclosive_analysis_is_withheld_and_the_others_go_on(tmp_path, split, case):
    change, formula, words = DISCLOSIVE[case]
    models = {"bad": {"formula": formula}, "good": {"formula": "r ~ 1"}}
    found = results(tmp_path, split, change(FRAME), models=models).models
    assert words in found["bad"].reason
    assert found["good"].coef["Intercept"] == pytest.approx(FRAME.r.mean())
    assert results(tmp_path, split, FRAME, models=models).models["bad"].observations == 200
    assert results(tmp_path, split, change(FRAME), models=models, min_count=1).models["bad"].observations == 200


@pytest.mark.parametrize("case", ["reference level", "two indicators", "salary", None])
@splits
def test_format_1_warns_the_owner(tmp_path, split, case):
    frame = DISCLOSIVE[case][0](FRAME) if case else FRAME
    frame = frame.assign(b=1 * (frame.g == "b"), c=1 * (frame.g == "c"))
    own = ["x", "p", "q", "b", "c"]
    study = Switchboard(
        write_study(tmp_path, {"one": own, "two": ["r"] if split == "variables" else own}, format=1, split=split)
    )
    assert study.result({"one": frame, "two": frame}).observations >= 200
    assert any("one row stands out" in line for line in study.said["one"]) == bool(case)


def test_counts_are_pooled_over_all_sites_but_the_analysts(tmp_path):
    frame = FRAME.assign(y=1 * (ROW % 67 < 2))
    sites = [frame[:67], frame[67:134], frame[134:]]
    keys = {"variables": LEVELS, "models": {"m": {"family": "logistic", "formula": "y ~ x"}}}
    assert by_observations(tmp_path, sites, **keys).models["m"].events == 6
    assert by_observations(tmp_path, sites[:2], **keys).models["m"].events == 4
    assert "min_count = 3" in by_observations(tmp_path, sites[:2], analyst="site0", **keys).models["m"].reason


@splits
def test_two_analyses_whose_indicators_differ_in_one_row(tmp_path, split):
    frame = FRAME.assign(q=FRAME.p ^ (ROW == 5), g=np.where(FRAME.p ^ (ROW == 9), "a", "b"))
    keys = {"models": {"first": {"formula": "r ~ p"}, "second": {"formula": "r ~ q"}}}
    keys["tables"] = {"t": {"variables": ["r"], "by": "g"}}
    found = results(tmp_path, split, frame, **keys)
    assert found.models["first"].observations == 200
    assert all("a column of the model 'first'" in each.reason for each in (found.models["second"], found.tables["t"]))


def test_two_analyses_that_differ_by_one_row(tmp_path):
    frame = FRAME.assign(x=FRAME.x.mask(ROW == 7))
    models = {"first": {"formula": "r ~ p"}, "second": {"formula": "r ~ p + x"}}
    assert (
        "those of the model 'first'" in results(tmp_path, "observations", frame, models=models).models["second"].reason
    )
    models["first"]["complete"] = ["x"]
    assert results(tmp_path, "observations", frame, models=models).models["second"].observations == 199


@splits
def test_a_small_cell_of_a_table_and_too_few_rows(tmp_path, split):
    frame = FRAME.assign(p=FRAME.p * ((FRAME.g != "a") | (FRAME.index == FRAME.query("g == 'a' and p == 1").index[0])))
    tables = {"t": {"variables": ["p"], "by": "g"}}
    assert "a combination in 'g:p'" in results(tmp_path, split, frame, tables=tables).tables["t"].reason
    models = {"m": {"family": "logistic", "formula": "y ~ x + p"}}
    assert (
        "min_observations = 30"
        in results(tmp_path, split, pd.concat([FRAME[:29], FRAME[:60].assign(x=np.nan)]), models=models)
        .models["m"]
        .reason
    )


def test_if_nothing_is_released_the_analyst_gets_the_reasons_and_the_others_fail(tmp_path):
    path = write_study(tmp_path, {"one": ["x"], "two": ["r"]}, split="variables", min_observations=500)
    outcomes = Switchboard(path).outcomes({"one": FRAME, "two": FRAME})
    assert not outcomes["university"].released
    assert "no analysis was released" in str(outcomes["one"])


@pytest.mark.parametrize(
    ("model", "words"),
    [
        ({"formula": "r ~ log(p)"}, "'log\\(p\\)' to be a finite number, which it is not in row"),
        ({"formula": "r ~ p", "family": "logistic"}, "'r' to be 0 or 1"),
        ({"formula": "r ~ p", "family": "poisson"}, "'r' to be at least 0"),
        ({"formula": "r ~ p", "weights": "x"}, "'x' to be at least 0"),
        ({"formula": "r ~ I(x * 1e40)"}, "between 1e-23 and 1e30"),
    ],
)
def test_a_value_that_a_model_cannot_take_is_an_error_at_its_owner(tmp_path, model, words):
    with pytest.raises(sdgmm.InputError, match=words):
        results(tmp_path, "observations", FRAME, models={"m": model})


def test_differences_and_leverages_equal_their_definitions():
    matrix = (generator.random((6, 5000)) < 0.0005).astype(float)
    matrix[5] = 1 - matrix[4]
    for at in range(5):
        counts = cells.differences(matrix[at], matrix[at + 1 :], 4)
        expected = [min(4, (later != own).sum()) for own in (matrix[at], 1 - matrix[at]) for later in matrix[at + 1 :]]
        assert counts.tolist() == expected
    design = np.column_stack([np.ones(200), FRAME[["x", "r", "p"]]])
    awkward = np.array([FRAME.x * 1e-9, FRAME.r + 1e7, FRAME.p, 1 - FRAME.p, np.full(200, 0.1)])
    largest = (design @ np.linalg.pinv(design)).diagonal().max()
    for matrix in map(Matrix.of, (awkward, awkward[:3])):
        assert [controls.has_leverage_above(matrix, largest * share) for share in (0.999, 1.001, 9)] == [
            True,
            False,
            False,
        ]


@pytest.mark.parametrize("version", [1, 2])
def test_the_notice_shows_the_thresholds_and_warns_of_low_ones(tmp_path, version):
    def notice(**keys):
        path = write_study(tmp_path, {"one": ["x", "r"], "two": ["x", "r"]}, format=version, **keys)
        return "\n".join(notice_for(read_terms(path), "one"))

    assert all(words in notice() for words in ("min_observations = 10", "min_count = 3"))
    assert "warning" not in notice(min_count=5, min_observations=50)
    assert "warning: min_count = 1 is below the default of 3" in notice(min_count=1)
    assert "warning: min_observations = 1 is below the default of 10" in notice(min_observations=1)
    assert "two alone can work out the sums of one" in notice(analyst="two")
    assert "alone can work out" not in notice()


def test_consent_is_tied_to_the_digest_and_the_record_keeps_each_rounds_coefficients(tmp_path):
    trial = Trial(tmp_path, {"one": ["x", "y"], "two": ["x", "y"], "university": []}, format=2, split="observations")
    trial.path.write_text(trial.path.read_text() + '[models.m]\nfamily = "logistic"\nformula = "y ~ x"\n')
    digest = read_terms(trial.path).digest.hex()
    assert "must consent" in str(trial.play("one", FRAME))
    assert "at least the first 16" in str(trial.play("one", FRAME, approve=digest[:15]))
    assert "not the study that was approved" in str(trial.play("one", FRAME, approve=digest[::-1]))
    record = tmp_path / "record.jsonl"
    model = trial.outcomes({"one": FRAME[:90], "two": FRAME[90:]}, approve=digest[:16].upper(), record=record)[
        "university"
    ].models["m"]
    entries = [json.loads(line) for line in record.read_text().splitlines()]
    asked = [entry["coefficients"] for entry in entries if "coefficients" in entry]
    assert len(asked) == 2 * model.rounds
    assert (asked[0], asked[-1]) == ({"Intercept": 0, "x": 0}, pytest.approx(dict(model.coef), abs=1e-5))
    assert record.stat().st_mode & 0o077 == 0


def test_a_study_that_cannot_fit_is_refused_at_the_start(tmp_path, monkeypatch):
    names = [f"v{at}" for at in range(4000)]
    trial = Trial(tmp_path, {"one": names, "two": names, "university": []}, split="observations")
    monkeypatch.setattr(needs, "memory_limit", lambda: 2_000_000_000)
    assert "GB of memory at university, which has 2 GB" in str(trial.play("university"))


def test_the_comparison_of_points_equals_that_of_sets_even_with_equal_prefixes():
    points = generator.integers(0, 2**63, (3000, 4)).astype("<u8")
    points[1::3, 0] = points[2::3, 0] = points[::3, 0]
    chosen = [generator.permutation(3000)[:size] for size in (2500, 2000, 2900)]
    found = [
        own[at]
        for own, at in zip(chosen, matching.common_positions([points[own].tobytes() for own in chosen]), strict=True)
    ]
    assert all(np.array_equal(*pair) for pair in itertools.pairwise(found))
    assert sorted(found[0]) == sorted(set(chosen[0]).intersection(*chosen[1:]))
    assert [len(each) for each in matching.common_positions([points.tobytes(), b""])] == [0, 0]
    with pytest.raises(sdgmm.Error, match="repeats itself"):
        matching.common_positions([points.tobytes(), bytes(32 * 50)])


def test_child_processes_blind_as_this_one_does(monkeypatch):
    keys, blinder = [f"\udc80é{at}" for at in range(500)], blinding.Blinder(b"salt")
    alone = blinder.keys(keys, range(500), lambda *_: None)
    twice = blinder.points(memoryview(alone), lambda *_: None)
    for name, value in (("_KEYS_FOR_A_PROCESS", 100), ("_BATCH", 70), ("core_count", lambda: 2), ("_blinded", None)):
        monkeypatch.setattr(blinding, name, value)
    assert blinder.keys(keys, np.arange(500), lambda *_: None) == alone
    assert blinder.points(memoryview(alone), lambda *_: None) == twice
    with pytest.raises(sdgmm.Error, match="small order"):
        blinder.points(memoryview(alone + bytes(32)), lambda *_: None)


def test_blinding_shows_progress(tmp_path, monkeypatch):
    monkeypatch.setattr(rows, "PROGRESS_SECONDS", -1)
    monkeypatch.setattr(blinding, "_BATCH", 100)
    study = Switchboard(write_study(tmp_path, {"one": ["x"], "two": ["r"]}, split="variables", key="id"))
    study.result(dict.fromkeys(["one", "two"], FRAME.assign(id=ROW)))
    assert "blinding this table's keys: 50% of 200" in study.said["one"]
