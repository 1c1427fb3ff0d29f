"""Run what the manual, the docstrings and examples/ show."""

import doctest
import importlib
import os
import re
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from processes import SDGMM, cli

import sdgmm
from sdgmm._cli.main import _parser

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
each_page = pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(), re.DOTALL | re.MULTILINE)


@each_page
def test_a_pages_examples_run_and_its_links_lead_somewhere(page, tmp_path, cluster):
    for code in blocks(page, "python"):
        exec(code, {})
    session = doctest.DocTestParser().get_doctest("\n".join(blocks(page, "pycon")), {}, page.name, None, 0)
    assert doctest.DocTestRunner().run(session).failed == 0

    data = np.random.default_rng(0).normal(size=(20, 3))
    np.savetxt(tmp_path / "data.csv", data, "%.3f", ",", header="area,age,price", comments="")
    for line in re.findall(r"^\$ sdgmm (.*)", "".join(blocks(page, "console")), re.MULTILINE):
        done = cli(
            *shlex.split(line, comments=True),
            cwd=tmp_path,
            env=os.environ | {"SDGMM_WORKERS": ",".join(cluster.addresses[:3])},
        )
        assert done.returncode == 0, done.stderr
    # These need other machines, so only their flags are checked.
    for line in re.findall(r"^sdgmm ([^|<>&\n]*)", "".join(blocks(page, "sh")).replace("\\\n", ""), re.MULTILINE):
        words = shlex.split(line, comments=True)
        _parser(words[0]).parse_args(words)

    for target in re.findall(r"\]\((?!https?:)([^)#]+)", page.read_text()):
        assert (page.parent / target).exists(), target
    for path in re.findall(r"`((?:sdgmm|common|master|worker|tests|benchmarks)/\w[\w/]*\.(?:py|c))`", page.read_text()):
        assert (ROOT / path).exists(), path


@pytest.mark.parametrize(
    "module", ["", "._functions.products", "._functions.planning", "._statistics.covariance", "._statistics.regression"]
)
def test_docstring_examples(module):
    failed, attempted = doctest.testmod(importlib.import_module(f"sdgmm{module}"))
    assert (failed, attempted > 0) == (0, True)


def test_every_public_name_and_page_is_listed():
    for name in sdgmm.__all__:
        assert getattr(sdgmm, name).__doc__
        assert f"`{name}" in (ROOT / "docs" / "api.md").read_text()
    assert all(f"docs/{page.name}" in PAGES[0].read_text() for page in PAGES[1:])


@pytest.mark.parametrize(
    ("name", "words"),
    [("digits", "the paper's N·ts/p"), ("private_regression", "R² = 0.5177"), ("similarity_matrix", "98.9%")],
)
@pytest.mark.slow
def test_example_scripts(name, words):
    assert words in subprocess.check_output([sys.executable, ROOT / "examples" / f"{name}.py"], text=True)


@pytest.mark.slow
def test_the_readmes_commands_run_in_a_clone_and_print_what_it_shows():
    commands = re.findall(r"^sdgmm (.*examples/.*)", "".join(blocks(PAGES[0], "sh")).replace("\\\n", ""), re.MULTILINE)
    runs = [cli(*shlex.split(command), cwd=ROOT) for command in commands]
    assert [run.returncode for run in runs] == [0, 0, 0], [run.stderr for run in runs]
    shown = [line.split() for line in blocks(PAGES[0], "text")[0].splitlines()[1:6]]
    printed = {words[0]: words for line in runs[0].stdout.splitlines() if (words := line.split())}
    for name, estimate, error, *_ in shown:
        assert [float(each) for each in printed[name][1:3]] == pytest.approx([float(estimate), float(error)], rel=2e-4)


@pytest.mark.slow
def test_three_processes_run_the_study_page_as_written(tmp_path):
    page = ROOT / "docs" / "studies.md"
    (tmp_path / "study.toml").write_text(*blocks(page, "toml"))
    tables = [
        pd.read_csv(shutil.copy(ROOT / "examples/study" / name, tmp_path)) for name in ("hospital.csv", "insurer.csv")
    ]
    digest = ""
    outputs = []
    for block in blocks(page, "sh"):  # the lines of a block run side by side
        commands = [[*SDGMM, *shlex.split(line.replace("DIGEST", digest))[1:]] for line in block.splitlines()]
        running = [subprocess.Popen(command, cwd=tmp_path, stdout=subprocess.PIPE, text=True) for command in commands]
        outputs.append("".join(process.communicate(timeout=200)[0] for process in running))
        assert [process.returncode for process in running] == [0] * len(running), block
        if "study check" in block:
            digest = re.search(r"\b[0-9a-f]{16,64}\b", outputs[-1])[0]
    theirs = smf.logit("admitted ~ age + sex + bmi + smoker", pd.merge(*tables)).fit(disp=False)
    ours = sdgmm.Results.load(tmp_path / "results.json").models["admission"]
    assert ((ours.coef - theirs.params) / theirs.bse).abs().max(skipna=False) < 1e-4
    for printed in (outputs[0], outputs[-1]):
        ratio = float(re.search(r"^smoker\[T.yes\](?: +\S+){4} +(\S+)", printed, re.MULTILINE)[1])
        assert ratio == pytest.approx(np.exp(theirs.params["smoker[T.yes]"]), rel=0.01)
    assert (tmp_path / "forest.png").stat().st_size > 0
    assert "coefficients" in (tmp_path / "hospital.jsonl").read_text()
