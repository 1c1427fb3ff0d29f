"""`sdgmm study check`, `run` and `try`, as a user types them."""

import json
import shlex
import socket
import subprocess
import tomllib

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from processes import SDGMM, cli

import sdgmm
from sdgmm._certificates import write_party_key
from sdgmm._cli.commands import study, study_draft
from sdgmm._cli.main import _parser
from sdgmm._study.terms import read_terms
from sdgmm._study.terms.writing import as_toml

_random = np.random.default_rng(5)
FRAME = pd.DataFrame(
    {
        "patient": np.arange(120) + 1000,
        "age": _random.integers(20, 80, 120),
        "sex": _random.choice(["F", "M"], 120),
        "y": _random.normal(size=120).round(4),
        "sick": _random.choice(["no", "yes"], 120),
    }
)
STUDY = """\
format = 2
name = "test"
split = "observations"
analyst = "uni"

[variables]
age = { range = [18, 110] }
sex = { levels = { female = ["F"], male = ["M"] } }

[models.main]
family = "linear"
formula = "y ~ age + sex"

[tables.baseline]
variables = ["age"]
by = "sex"

[parties.north]
certificate = "north.pem"
worker = true
variables = ["age", "sex", "y"]

[parties.south]
certificate = "south.pem"
worker = true
variables = ["y", "age", "sex"]

[parties.uni]
certificate = "uni.pem"
address = "127.0.0.1:7001"
worker = true
"""
BY_VARIABLES = (
    STUDY.replace('"observations"', '"variables"')
    .replace('["age", "sex", "y"]', '["age", "sex"]')
    .replace('["y", "age", "sex"]', '["y", "x"]')
) + 'variables = ["w"]\n'


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name in ("north", "south", "uni"):
        write_party_key(tmp_path, name)
    (tmp_path / "study.toml").write_text(STUDY)
    FRAME[:60].to_csv("north.csv", index=False)
    FRAME[60:].to_csv("south.csv", index=False)
    return tmp_path


def parsed(*words):
    return _parser("study").parse_args(["study", *words])


@pytest.fixture
def run(folder, capsys):
    """Run a command in this process."""

    def run(*words):
        assert study.run(parsed(*words)) == 0
        return capsys.readouterr()

    return run


@pytest.mark.parametrize("action", ["key", "check", "run", "try", "show"])
def test_each_actions_help_has_an_example_that_parses(action, capsys):
    with pytest.raises(SystemExit):
        parsed(action, "--help")
    examples = capsys.readouterr().out.split("example:\n")[1].splitlines()
    assert {parsed(*shlex.split(line)[2:]).action for line in examples} == {action}


def test_check_needs_no_private_key_and_no_socket(run, folder, monkeypatch):
    for key in folder.glob("*.key"):
        key.unlink()
    monkeypatch.delattr(socket, "socket")
    digest = read_terms(folder / "study.toml").digest.hex()
    printed = run("check", "study.toml", "--as", "north", "--data", "north.csv").out
    own = FRAME[:60]
    for words in (digest, "What leaves this machine", f"from {own.age.min()} to", f"female: {sum(own.sex == 'F')},"):
        assert words in printed
    assert json.loads(run("check", "study.toml", "--json").out)["digest"] == digest


def test_check_shows_gaps_and_what_the_controls_would_say(run):
    FRAME[:60].assign(sex=["F"] * 58 + ["M", None]).to_csv("north.csv", index=False)
    found = json.loads(run("check", "study.toml", "--as", "north", "--data", "north.csv", "--json").out)["data"]
    assert found["variables"]["sex"] == {"missing": 1, "levels": {"female": 58, "male": 1}}
    model = found["analyses"]["the model 'main'"]
    assert (found["rows"], model["usable"], model["incomplete"]) == (60, 59, 1)
    assert "min_count = 3" in model["objection"]
    assert "may still pass" in run("check", "study.toml", "--as", "north", "--data", "north.csv").out


def test_a_site_with_another_unit_finds_out_in_check(run):
    FRAME.assign(age=FRAME.age * 12).to_csv("north.csv", index=False)
    with pytest.raises(sdgmm.InputError, match="'age' lies outside its range, 18 to 110, in line 2 and in 119 other"):
        run("check", "study.toml", "--as", "north", "--data", "north.csv")


def test_check_takes_format_1(run, folder):
    document = {key: value for key, value in tomllib.loads(STUDY).items() if key == "parties" or type(value) is str}
    for port, party in enumerate(document["parties"].values(), 1):
        party |= {"address": f"127.0.0.1:{port}", "variables": ["age", "y"]}
    (folder / "study.toml").write_text(as_toml(document | {"format": 1}))
    FRAME[:9].assign(y=FRAME.y.mask(FRAME.index == 0)).to_csv("north.csv", index=False)
    printed = run("check", "study.toml", "--as", "north", "--data", "north.csv").out
    assert "the summary: 8, without 1 that lack a value\n    this owner would refuse: it has fewer rows" in printed


@pytest.mark.parametrize(
    ("text", "old", "new", "words"),
    [
        (STUDY, "analyst =", "analist =", "'analist'; did you mean 'analyst'"),
        (STUDY, '"observations"', '"observation"', 'split must be "variables" or "observations"'),
        (STUDY, 'analyst = "uni"', 'analyst = "unii"', "did you mean 'uni'"),
        (STUDY, "[models.", "[model.", "'model'; did you mean 'models'"),
        (STUDY, "[tables.", "[table.", "'table'; did you mean 'tables'"),
        (STUDY, "range", "rnage", "'rnage'; did you mean 'range'"),
        (STUDY, "levels", "level", "'level'; did you mean 'levels'"),
        (STUDY, "age = {", "aeg = {", "'aeg'.*did you mean 'age'"),
        (STUDY, "formula", "formla", "'formla'; did you mean 'formula'"),
        (STUDY, '"linear"', '"logistik"', "family.*did you mean 'logistic'"),
        (STUDY, "~ age", "~ Age", "formula names 'Age'.*did you mean 'age'"),
        (STUDY, 'family = "linear"', "where = \"sex == 'mail'\"", "where.*'mail'.*'male'"),
        (STUDY, 'family = "linear"', 'weights = "ag"', "'ag'.*did you mean 'age'"),
        (STUDY, 'family = "linear"', 'robust = "yes"', "robust of the model 'main' must be true or false"),
        (STUDY, 'by = "sex"', 'by = "sx"', "'sx'.*did you mean 'sex'"),
        (STUDY, 'by = "sex"', 'by = "y"', "list its levels"),
        (STUDY, "address", "adress", "'adress'; did you mean 'address'"),
        (STUDY, '"north.pem"', '"north.pem"\ncolumns = { agee = "A" }', "'agee'.*did you mean 'age'"),
        (STUDY, '"north.pem"', '"nowhere.pem"', "sdgmm study key north"),
        (STUDY, '["y", "age", "sex"]', '["y", "Age", "sex"]', "south.*'Age'.*did you mean 'age'.*`columns`"),
        (STUDY, "~ age", "~ scale(age)", "scale"),
        (BY_VARIABLES, '"linear"\nformula = "y', '"cox"\nformula = "Surv(y, x)', "risk sets.*Poisson model"),
        (BY_VARIABLES, "~ age", "~ age:x", "within one owner; enter them as separate"),
        (BY_VARIABLES, "~ age", "~ log(age + x)", "within one owner"),
        (BY_VARIABLES, '"linear"\nformula = "y ~', '"logistic"\nformula = "y ~ x + w +', "two owners at most; leave"),
        (BY_VARIABLES, '"linear"\nformula = "y ~', '"poisson"\nformula = "y ~ x + offset(w) +', "two owners at most"),
        (BY_VARIABLES, 'formula = "y ~', 'robust = true\nformula = "y ~ w +', "at most two owners.*leave out"),
        (BY_VARIABLES, 'family = "linear"', 'weights = "w"', "at most two owners"),
        (BY_VARIABLES, 'family = "linear"', 'where = "age > 30"', "move the condition to the top"),
    ],
    ids=lambda value: value[:20],
)
def test_check_names_a_mistake_and_what_to_do(run, folder, text, old, new, words):
    (folder / "study.toml").write_text(text.replace(old, new))
    with pytest.raises(sdgmm.InputError, match=words):
        run("check", "study.toml")


def test_a_written_study_reads_back_the_same():
    document = tomllib.loads(STUDY) | {"where": 'a == "é\\\n"', "rtol": 1e-6}
    document["variables"]['a "b".c'] = {"range": [-np.inf, 1.5]}
    document["models"]["second one"] = {"robust": True}
    assert tomllib.loads(as_toml(document)) == document


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("check study.toml --data north.csv", "--data needs --as"),
        ("check study.toml --as nort", "did you mean 'north'"),
        ("run study.toml --as north --data north.csv", "must consent"),
        ("run study.toml --as north --data north.csv --approve 0123456789abcdef", "not the study that was approved"),
        ("run study.toml --as north --data north.csv --record north.csv", "--record would write into"),
        ("run study.toml --as north -o r.json", "only the analyst"),
        ("try study.toml --data north=north.csv", "add --data south=FILE"),
        ("try study.toml --data north.csv", "north=table.csv"),
        ("try study.toml --data nort=north.csv", "did you mean 'north'"),
        ("try study.toml north.csv", "--data NAME=FILE"),
        ("try study.toml --key patient", "--key does not go with a study file"),
        ("try north.csv south.csv --family cox", "--family needs --formula"),
        ("try north.csv south.csv --formula y~aeg", "did you mean 'age'"),
    ],
)
def test_a_wrong_command_is_refused_before_any_party_starts(run, words, message):
    with pytest.raises(sdgmm.InputError, match=message):
        run(*words.split())


def test_an_earlier_result_is_not_overwritten_by_default(run, folder):
    (folder / "results.json").write_text("{}")
    with pytest.raises(sdgmm.InputError, match=r"results\.json exists"):
        run("run", "study.toml", "--as", "uni")


def drafted(first, second, *flags):
    first.to_csv("a.csv", index=False)
    second.to_csv("b.csv", index=False)
    return study_draft.draft(parsed("try", "a.csv", "b.csv", *flags))[0]


NAMED = FRAME.assign(patient=[f"p{at}" for at in range(120)], code=[f"c{at}" for at in range(120)])
UPPER = FRAME[["age", "y"]].rename(columns=str.upper)


@pytest.mark.parametrize(
    ("first", "second", "flags", "message"),
    [
        (FRAME[["age", "y"]], UPPER, [], "'age' and b.csv has 'AGE'.*--split"),
        (FRAME[["age", "y"]], UPPER, ["--formula", "y ~ age"], "--split"),
        (UPPER, UPPER.set_axis(["A GE", "z"], axis=1), [], "case or spacing"),
        (FRAME[["patient", "age"]], FRAME[["patient", "y"]], [], "--key 'patient'"),
        (NAMED[["patient", "age"]], NAMED[["patient", "y"]], [], "--key 'patient'"),
        (NAMED[["code", "age"]], NAMED[["code", "y"]], ["--formula", "y ~ age"], "--key 'code'.*--split variables"),
        (FRAME[:80], FRAME[40:], [], "--key 'patient'.*--split observations"),
        (NAMED[["code", "y"]], NAMED[["code", "y"]][::-1], [], "--key 'code'"),
        (FRAME[["age", "y"]], FRAME[["age"]], [], "several files have 'age'"),
        (FRAME[["age", "y"]], FRAME[["age"]], ["--split", "observations"], "differ in 'y'"),
    ],
)
def test_try_does_not_guess_a_pairing(folder, first, second, flags, message):
    with pytest.raises(sdgmm.InputError, match=message):
        drafted(first, second, *flags)


@pytest.mark.parametrize(
    ("first", "second", "flags", "split", "pairing"),
    [
        (NAMED[:60], NAMED[60:], [], "observations", "stacked"),
        (FRAME[["age", "y"]], FRAME[["y", "age"]], [], "observations", "stacked"),
        (FRAME[["age"]], FRAME[["y"]], [], "variables", "paired by their order"),
        (FRAME[["age", "y"]], UPPER, ["--split", "variables"], "variables", "paired by their order"),
        (FRAME[["patient", "age"]], FRAME[["patient", "y"]], ["--split", "variables"], "variables", "their order"),
        (FRAME[["patient", "age"]], FRAME[["patient", "y"]], ["--key", "patient"], "variables", "matched by 'patient'"),
    ],
)
def test_try_says_its_split_and_its_pairing(folder, capsys, first, second, flags, split, pairing):
    document = drafted(first, second, *flags)
    assert (document["format"], document["split"]) == (1, split)
    assert any(f"split by {split}" in line and pairing in line for line in capsys.readouterr().err.splitlines())


@pytest.mark.slow
def test_stacked_files_may_spell_their_names_differently(folder):
    FRAME[["age", "y"]][:60].to_csv("a.csv", index=False)
    UPPER[60:].to_csv("b.csv", index=False)
    done = cli("study", "try", "a.csv", "b.csv", "--split", "observations", "-o", "s.json")
    assert done.returncode == 0, done.stderr
    np.testing.assert_allclose(sdgmm.Summary.load("s.json").cov(), FRAME[["age", "y"]].cov())


@pytest.mark.slow
def test_a_formulas_template_runs_as_it_is(folder):
    FRAME[["patient", "age", "sick"]].to_csv("a.csv", index=False)
    FRAME[["patient", "sex"]].assign(sex=FRAME.sex.mask(FRAME.index == 0, "unknown"))[::-1].to_csv("b.csv", index=False)
    flags = ["--formula", "sick ~ age + sex", "--family", "logistic", "--key", "patient", "--na", "unknown"]
    done = cli("study", "try", "a.csv", "b.csv", *flags, "--template", "t.toml")
    assert "sex[T.M]" in done.stdout, done.stderr
    again = cli("study", "try", "t.toml", "--data", "a=a.csv", "--data", "b=b.csv", "-o", "r.json")
    assert again.returncode == 0, again.stderr
    expected = smf.logit("sick ~ age + sex", FRAME[1:].assign(sick=(FRAME.sick == "yes") * 1)).fit(disp=0).params
    assert dict(sdgmm.Results.load("r.json").models["main"].coef) == pytest.approx(dict(expected), abs=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize(("least", "status"), [(10, 0), (500, 1)])
def test_parties_run_with_consent_and_the_status_says_whether_anything_was_released(folder, least, status):
    document = tomllib.loads(STUDY) | {"min_observations": least}
    servers = [socket.create_server(("127.0.0.1", 0)) for _ in document["parties"]]
    for party, server in zip(document["parties"].values(), servers, strict=True):
        party["address"] = f"127.0.0.1:{server.getsockname()[1]}"
    (folder / "study.toml").write_text(as_toml(document))
    digest = json.loads(cli("study", "check", "study.toml", "--json").stdout)["digest"][:16]
    flags = {name: ["--data", f"{name}.csv", "--approve", digest, "--record", name] for name in ("north", "south")}
    for server in servers:
        server.close()
    command = [*SDGMM, "study", "run", "study.toml", "--timeout", "100", "--as"]
    parties = [subprocess.Popen([*command, name, *flags.get(name, [])]) for name in document["parties"]]
    assert [party.wait() for party in parties][-1] == status
    assert sdgmm.Results.load("results.json").released == (status == 0)
    assert digest in json.dumps([json.loads(line) for line in (folder / "north").read_text().splitlines()])
