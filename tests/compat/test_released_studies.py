"""Parties of 419d0e8 work with new ones in every role of a format 1 study, and what they stored still opens."""

import pickle
import subprocess
import sys
from contextlib import ExitStack

import numpy as np
import pandas as pd
import pytest
from studies import Trial

import sdgmm
from compat import release

pytestmark = [
    pytest.mark.compat,
    pytest.mark.timeout(900),
    pytest.mark.skipif(not release.in_history(), reason="the releases are not in the git history"),
]

FRAME = pd.DataFrame(np.random.default_rng(0).normal(size=(90, 3)), columns=["a", "b", "c"]).assign(id=range(90))
FRAME.loc[5, "a"] = FRAME.loc[50, "c"] = np.nan
NAMES = ("one", "two", "helper", "analyst")
RULES = {"keys": {"key": "id"}, "order": {}, "sites": {"split": "observations"}}


def run_study(folder, kind, old, frame=FRAME):
    """Return each party's exit status and messages. `two`, `helper` and `analyst` are the workers."""
    sites = kind == "sites"
    variables = [list("abc"), list("abc")] if sites else [["a"], ["b", "c"]]
    Trial(folder, dict(zip(NAMES, [*variables, [], []], strict=True)), workers=3, **RULES[kind])
    (frame[:40] if sites else frame).to_csv(folder / "one.csv", index=False)
    (frame[40:] if sites else frame[::-1] if kind == "keys" else frame).to_csv(folder / "two.csv", index=False)
    with ExitStack() as stack:
        processes = {}
        for name in NAMES:
            python = release.python("419d0e8") if name in old else sys.executable
            flags = ["--data", f"{name}.csv"] if name in ("one", "two") else []
            command = [python, "-I", "-m", "sdgmm", "study", "run", "study.toml", "--as", name, "--timeout=200", *flags]
            processes[name] = stack.enter_context(
                subprocess.Popen(command, cwd=folder, stderr=subprocess.PIPE, text=True)
            )
            stack.callback(processes[name].kill)
        return {name: (process.communicate()[1], process.returncode) for name, process in processes.items()}


@pytest.mark.parametrize("kind", RULES)
@pytest.mark.parametrize("old", [["one"], ["two", "helper"], ["analyst"], ["one", "two", "helper"]], ids="+".join)
def test_old_and_new_parties_in_every_role(tmp_path, kind, old):
    outcomes = run_study(tmp_path, kind, old)
    assert [status for _, status in outcomes.values()] == [0] * 4, outcomes
    summary = sdgmm.Summary.load(tmp_path / "summary.json")
    assert np.allclose(summary.cov(), FRAME.dropna()[list("abc")].cov(), rtol=1e-12, atol=0)
    for name in {"one", "two"} - set(old):
        assert ("unsigned" in outcomes[name][0]) == (kind != "sites")


@pytest.mark.parametrize("kind", RULES)
def test_a_format_1_study_keeps_its_result_to_the_byte(tmp_path, kind):
    for folder, old in (("old", NAMES), ("new", ())):
        (tmp_path / folder).mkdir()
        assert not any(
            "unsigned" in said or status for said, status in run_study(tmp_path / folder, kind, old).values()
        )
    assert (tmp_path / "new/summary.json").read_bytes() == (tmp_path / "old/summary.json").read_bytes()
    script = "import pickle, sys, sdgmm; things = sdgmm.Summary.load('summary.json'), sdgmm.Study(sys.argv[1])\n"
    script += "sys.stdout.buffer.write(pickle.dumps(things))"
    command = [release.python("419d0e8"), "-I", "-c", script, tmp_path / "old/study.toml"]
    summary, study = pickle.loads(subprocess.check_output(command, cwd=tmp_path / "old"))
    assert summary.cov().equals(sdgmm.Summary.load(tmp_path / "new/summary.json").cov())
    assert isinstance(study, sdgmm.Study)


def test_a_new_analyst_does_not_pass_on_an_old_owners_rule(tmp_path):
    outcomes = run_study(tmp_path, "order", ["one"], FRAME.assign(a=1 * (FRAME.id == 3)))
    assert "one ended the study: one of its variables falls short of min_count" in outcomes["analyst"][0]
    assert "one ended the study" in outcomes["helper"][0]
    assert "min_count" not in outcomes["helper"][0]
