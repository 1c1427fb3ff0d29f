"""A study gives what the joined table would."""

import json
import pickle
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import polars as pl
import pytest
from oracles import fractions
from processes import cli
from studies import Trial

import sdgmm
from sdgmm._study.holdings import numeric
from sdgmm._study.holdings.keys import canonical_keys
from sdgmm._study.terms import read_terms
from sdgmm._study.terms.notice import notice_for
from sdgmm._tables import Reading

generator = np.random.default_rng(0)
SIZES = {"a": 1e-9, "b": 1.0, "c": 1e9, "d": 1e-3, "y": 1e4}
JOINED = pd.DataFrame(generator.normal(size=(5000, 5)) + np.array([0, 1e6, -3, 50, 1]), columns=list(SIZES)) * list(
    SIZES.values()
)
THREE = {"hospital": ["a", "b"], "insurer": ["c", "d", "y"], "university": []}


def assert_as_joined(summary, joined):
    joined = joined[list(summary.variables)]
    deviations, scale = joined - joined.iloc[0], np.outer(joined.std(), joined.std())
    assert summary.observations == len(joined)
    assert np.abs((summary.cov() - deviations.cov()).to_numpy() / scale).max() < 1e-12
    assert np.allclose(summary.corr(), deviations.corr(), rtol=0, atol=1e-12)
    assert np.allclose(summary.means, joined.mean(), rtol=1e-12, atol=0)
    ours, theirs = summary.lstsq("y"), sdgmm.lstsq(joined.drop(columns="y"), joined.y, intercept=True)
    for name in ("coef", "intercept", "stderr", "p_values", "r_squared"):
        assert np.allclose(getattr(ours, name), getattr(theirs, name), rtol=1e-11, atol=0), name


@pytest.mark.parametrize(("helpers", "collusion"), [(0, 1), (1, 1), (2, 1), (2, 2), (4, 2)])
def test_different_variables_of_the_same_rows(tmp_path, helpers, collusion):
    trial = Trial(tmp_path, {f"helper{at}": [] for at in range(helpers)} | THREE, collusion=collusion)
    assert_as_joined(trial.summary({"hospital": JOINED, "insurer": pl.from_pandas(JOINED)}), JOINED)


def test_the_same_variables_of_different_rows(tmp_path):
    sites = {"north": list(SIZES), "south": list(SIZES)[::-1], "east": list(SIZES), "w": [], "university": []}
    joined = JOINED.copy()
    joined.loc[:99, "b"] = np.arange(100) * 1e-3  # a site with a scale of its own
    gappy = joined.mask(generator.random(joined.shape) < 0.01)
    data = {"north": gappy[:100], "south": gappy[100:4000], "east": gappy[4000:]}
    assert_as_joined(Trial(tmp_path, sites, workers=3, split="observations").summary(data), gappy.dropna())


def test_rows_are_matched_by_key_and_gaps_drop_out_for_everyone(tmp_path, capfd):
    joined = JOINED[:400].assign(id=np.arange(400))
    joined.loc[[3, 50], "a"] = joined.loc[[50, 70], "y"] = np.nan
    first = joined[:380].sample(frac=1, random_state=0).assign(id=lambda frame: frame.id.map(" {:04d} ".format))
    first.to_csv(tmp_path / "first.csv", index=False)
    joined[10:].to_excel(tmp_path / "second.xlsx", index=False)
    joined[5:].astype({"id": float}).to_parquet(tmp_path / "third.parquet")
    owners = {"first": ["a", "b"], "second": ["c"], "third": ["y", "d"]}
    data = {name: next(tmp_path.glob(f"{name}.*")) for name in owners}
    summary = Trial(tmp_path, owners, key="id").summary(data)
    joined["c"] = pd.read_excel(data["second"], engine="openpyxl").set_index("id").c
    assert_as_joined(summary, joined[10:380].dropna())
    said = capfd.readouterr().err
    for words in ("380 keys have spaces", "leading zeros", "368 of this table's 390 rows", "any 2 of first, second"):
        assert words in said


@pytest.mark.parametrize("key", ["1,001", "1.000", "12 345 678", "1\u202f001", "1'001"])
def test_a_key_with_thousands_separators_is_pointed_out(key):
    said = []
    canonical_keys(["999", "7.0", "12.34", "A-1,000", key], "id", said.append)
    assert [line[:41] for line in said] == ["1 keys seem to have thousands separators;"]


def test_a_date_is_its_midnight_and_padded_decimals_are_pointed_out():
    said, written = [], ["2020-01-31T00:00:00", pd.Timestamp("2020-02-01"), "2020-02-01T06:30", "1.50", np.float32(0.1)]
    keys = canonical_keys(written, "id", said.append)
    assert keys == ["2020-01-31", "2020-02-01", "2020-02-01 06:30:00", "1.50", "0.1"]
    assert [line[:33] for line in said] == ["1 keys are decimals that end in 0"]


@pytest.mark.parametrize("key", ["?", "n/a", "NaT", "-999", -999.0, "unknown"])
def test_a_missing_key_matches_nobody(key):
    with pytest.raises(sdgmm.InputError, match="empty in row 2"):
        canonical_keys(["1", key], "id", print, ["-999", "unknown"])


@pytest.mark.parametrize("form", ["file", "pandas", "nullable", "polars", "arrow"])
def test_keys_that_float32_has_rounded_are_refused(tmp_path, form):
    table = pd.DataFrame({"id": (20_000_001 + 4 * np.arange(30)).astype(np.float32), "a": np.arange(30.0)})
    table.to_parquet(path := tmp_path / "one.parquet")
    forms = {"file": path, "pandas": table, "nullable": table.astype("Float32"), "polars": pl.from_pandas(table)}
    terms = read_terms(Trial(tmp_path, {"one": ["a"], "two": ["b"], "university": []}, key="id").path)
    with pytest.raises(sdgmm.InputError, match="may be rounded"):
        numeric.load(forms.get(form, forms["polars"].to_arrow()), terms, "one", Reading(), print)


@pytest.mark.parametrize("start", ["a,b\n,\n\n", "title\n\na,b\nNA,NA\n,\n", '"a","b"\n---,---\n\n\n', "xlsx"])
def test_without_a_key_empty_first_rows_keep_their_places(tmp_path, start):
    table = pd.DataFrame({"a": [np.nan, np.nan, 1.5, 2.5, 4.5], "b": [np.nan, np.nan, 7.5, 3.5, 9.5]})
    if start == "xlsx":
        table.to_excel(path := tmp_path / "one.xlsx", index=False)
    else:
        (path := tmp_path / "one.csv").write_text(start + table[2:].to_csv(index=False, header=False))
    terms = read_terms(Trial(tmp_path, {"one": ["a", "b"], "two": ["y"], "university": []}).path)
    assert numeric.load(path, terms, "one", Reading(), print).complete.tolist() == [False, False, True, True, True]


def test_sites_with_float32_get_the_rank_of_the_joined_table(tmp_path):
    joined = pd.DataFrame(generator.normal(size=(120, 3)), columns=["x", "z", "y"]).astype("float32")
    joined["s"] = joined.x + joined.z
    trial = Trial(tmp_path, {"north": list(joined), "south": list(joined), "university": []}, split="observations")
    summary = trial.summary({"north": joined[:60], "south": joined[60:].astype(float)})
    with pytest.warns(RuntimeWarning, match="rank 2"):
        coef = summary.lstsq("y").coef
    centred = (joined - joined.mean()).astype(float)
    assert np.allclose(coef, np.linalg.lstsq(centred[["x", "z", "s"]], centred.y, rcond=1e-5)[0], atol=1e-5)


def test_owners_are_told_what_an_analyst_with_a_table_could_learn(tmp_path):
    terms = read_terms(Trial(tmp_path, {"one": ["a"], "two": ["b"], "three": ["c"]}, key="id").path)
    assert "three, as both analyst and owner, could tell" in notice_for(terms, "one")[-1]


@pytest.mark.slow
def test_an_owner_waits_no_longer_than_it_was_asked_to(tmp_path):
    trial = Trial(tmp_path, THREE | {"w": [], "university": [], "v": []}, workers=3, analyst="university")
    with ThreadPoolExecutor(3) as threads:
        others = [threads.submit(trial.play, name) for name in ("w", "university", "v")]
        errors = [trial.play("hospital", JOINED, wait=4), *(each.result() for each in others)]
    assert all("insurer did not come in time" in str(error) for error in errors), errors


def test_without_a_key_an_empty_row_keeps_its_place(tmp_path):
    joined = JOINED[:50].copy()
    joined.loc[7, "a"] = joined.loc[30, ["b", "y"]] = np.nan
    (tmp_path / "one.csv").write_text(joined[["a"]].to_csv(index=False).replace('""', ""))
    joined[["b", "y"]].to_csv(tmp_path / "two.csv", index=False)
    trial = Trial(tmp_path, {"one": ["a"], "two": ["b", "y"], "university": []})
    assert_as_joined(
        trial.summary({name: tmp_path / f"{name}.csv" for name in ("one", "two")}), joined[["a", "b", "y"]].dropna()
    )


@pytest.mark.parametrize("split", ["variables", "observations"])
def test_long_integers_constants_and_zeros_are_exact(tmp_path, split):
    columns = {"t": 2**62 + np.arange(40) ** 2, "k": np.full(40, 0.1), "z": np.zeros(40), "u": np.arange(40) % 2 == 0}
    frame, names = pd.DataFrame(columns), list(columns)
    owners = {"one": names[:2], "two": names[2:]} if split == "variables" else {"one": names, "two": names}
    data = {"one": frame, "two": frame} if split == "variables" else {"one": frame[:20], "two": frame[20:]}
    summary = Trial(tmp_path, owners | {"university": []}, split=split).summary(data)
    exact = np.array([fractions(column) for column in columns.values()])
    centred = exact - exact.mean(axis=1, keepdims=True)
    assert summary.cov().to_numpy().tolist() == (centred @ centred.T / 39).astype(float).tolist()
    assert summary.means.tolist() == exact.mean(axis=1).astype(float).tolist()


def test_longley_over_three_owners_has_its_certified_digits(tmp_path, reference):
    frame = pd.read_csv(reference / "nist" / "Longley.csv", engine="pyarrow")
    owners = {f"owner{at}": list(frame.columns[at::3]) for at in range(3)}
    summary = Trial(tmp_path, owners, min_observations=16).summary(dict.fromkeys(owners, frame))
    fit = summary.lstsq("y", frame.columns[1:])
    certified = json.loads((reference / "nist" / "certified.json").read_text())["Longley"]["coefficients"]
    assert np.allclose([fit.intercept, *fit.coef], np.array(certified, float), rtol=10**-14.5, atol=0)


@pytest.fixture(scope="module")
def tried(tmp_path_factory):
    folder, table = tmp_path_factory.mktemp("tried"), JOINED[:300].assign(id=[f"p{at}" for at in range(300)])
    table.to_csv(folder / "joined.csv", index=False)
    table[["id", "a", "b"]].to_csv(folder / "left.csv", index=False)
    table[["c", "d", "y", "id"]][::-1].to_csv(folder / "right.csv", index=False)
    done = cli(
        "study", "try", "left.csv", "right.csv", "--key", "id", "-o", "s.json", "--template", "t.toml", cwd=folder
    )
    assert done.returncode == 0, done.stderr
    return folder


@pytest.mark.parametrize(
    "command", ["cov --exclude b", "corr", "pca --standardize", "regress --target y --columns c,a"]
)
@pytest.mark.slow
def test_commands_take_a_summary_as_the_joined_table(tried, command):
    ours, theirs = (
        json.loads(cli(*command.split(), name, "--json", cwd=tried).stdout) for name in ("s.json", "joined.csv")
    )
    assert ours.keys() == theirs.keys()
    assert (ours["variables"], ours["observations"]) == (theirs["variables"], 300)
    for key in ours.keys() & {"matrix", "coefficients", "std_errors", "p_values"}:
        values = [list(each[key].values()) if isinstance(each[key], dict) else each[key] for each in (ours, theirs)]
        assert np.allclose(*values, rtol=1e-9, atol=0)


def test_a_summary_holds_no_keys_and_loads_again(tried, tmp_path):
    summary, text = sdgmm.Summary.load(tried / "s.json"), (tried / "s.json").read_text()
    assert ("p17" not in text, len(text) < 3000, 'key = "id"' in (tried / "t.toml").read_text()) == (True, True, True)
    summary.save(tmp_path / "again.json")
    assert (tmp_path / "again.json").read_text() == text
    assert pickle.loads(pickle.dumps(summary)).cov().equals(summary.cov())
    for damaged, words in (
        (text[:-40], "damaged"),
        (text.replace('"format": 1', '"format": 2'), "upgrade"),
        (text.replace('"observations": 300', '"observations": 3'), "damaged"),
        (text.replace('"observations": 300', '"observations": 3').replace("sha256", "other"), "not the summary"),
        (text.replace('"a",', ""), "damaged"),
        (text.replace('"observations": 300', '"observations": 3000'), "checksum"),
        ("[]", "damaged"),
    ):
        (tmp_path / "bad.json").write_text(damaged)
        with pytest.raises(sdgmm.InputError, match=words):
            sdgmm.Summary.load(tmp_path / "bad.json")


def test_format_one_stays_readable(tmp_path):
    """x = 1, 2, 3 and y = 1, 1.5, 3."""
    document = {"kind": "sdgmm summary", "format": 1, "name": "n", "variables": ["x", "y"], "observations": 3}
    document |= {"exponents": [0, -1], "epsilons": [0, 0], "totals": ["6", "11"], "products": ["14 26", "49"]}
    (tmp_path / "s.json").write_text(json.dumps(document))
    assert np.allclose(sdgmm.Summary.load(tmp_path / "s.json").cov(), np.cov([[1, 2, 3], [1, 1.5, 3]]))


def test_trying_files_with_the_same_variables_prints_their_covariance(tried):
    done = cli("study", "try", "left.csv", "left.csv", "--split", "observations", cwd=tried)
    assert float(done.stdout.splitlines()[2].split(",")[2]) == pytest.approx(np.tile(JOINED.b[:300], 2).var(ddof=1))


@pytest.mark.slow
def test_trying_says_what_a_key_is_for(tried):
    assert "give --key" in cli("study", "try", "left.csv", "joined.csv", cwd=tried).stderr
    assert "counts twice" in cli("study", "try", "left.csv", "left.csv", "--key", "id", cwd=tried).stderr


def test_a_row_that_was_taken_for_the_header_is_not_shown(tmp_path):
    (path := tmp_path / "one.csv").write_text("secret,50.5,50.5\nother,1.5,2.5\nthird,3.5,1.5\n")
    terms, said = read_terms(Trial(tmp_path, {"one": ["a"], "two": ["y"], "university": []}).path), []
    with pytest.raises(sdgmm.InputError, match="no column 'a'") as caught:
        numeric.load(path, terms, "one", Reading(header=True), said.append)
    assert not any(word in f"{caught.value} {said}" for word in ("secret", "50.5"))
