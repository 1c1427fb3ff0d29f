"""The commands, run as a user runs them."""

import csv
import io
import json
import os
import pty
import subprocess
import sys
from contextlib import suppress

import numpy as np
import pytest
from processes import SDGMM, cli, worker
from scipy import stats

from sdgmm._cli.main import COMMANDS
from sdgmm._running import files
from sdgmm.common.errors import Error

DATA = np.random.default_rng(0).normal(size=(30, 3)).round(3)


@pytest.fixture
def run(cluster, tmp_path):
    np.savetxt(tmp_path / "d.csv", DATA, "%.3f", ",", header="x,=y,z", comments="")
    environment = os.environ | {"SDGMM_WORKERS": ",".join(cluster.addresses)}

    def run(*arguments, status=0, **options):
        done = cli(*arguments, cwd=tmp_path, env=environment, **options)
        assert (done.returncode, "Traceback" in done.stderr) == (status, False), done.stderr
        return done

    return run


def matrix_of(text):
    return np.array([row[1:] for row in csv.reader(io.StringIO(text))][1:], float)


def test_the_papers_scheme_on_the_wine_data(reference):
    path = reference / "tables" / "wine.csv"
    done, a = cli("gram", path, "--local", 9, "--scheme", "sdgmm2", "--partitions", 3), np.loadtxt(path, delimiter=",")
    assert np.allclose(matrix_of(done.stdout), a.T @ a, rtol=1e-12, atol=0)


def test_csv_output_is_labelled_and_safe_in_a_spreadsheet(run):
    done = run("cov", "d.csv")
    assert done.stdout.startswith(",x,'=y,z\nx,")
    assert np.allclose(matrix_of(done.stdout), np.cov(DATA.T), rtol=1e-12)
    assert "upload" in done.stderr
    assert "\r" not in done.stderr


def test_files_of_each_format(run, tmp_path):
    np.save(tmp_path / "a.npy", DATA.astype(np.float32))
    assert run("gram", "a.npy", "-o", "g.npy").stdout == ""
    result = np.load(tmp_path / "g.npy")
    assert (result.dtype, np.allclose(result, DATA @ DATA.T, atol=1e-4)) == (np.float32, True)
    run("gram", "a.npy", "--variables", "columns", "-o", "g.json")
    document = json.loads((tmp_path / "g.json").read_text())
    assert (len(document["variables"]), document["observations"], document["report"]["collusion"]) == (3, 30, 1)


def test_integers_from_standard_input_stay_exact(run):
    text = f"a,b\n{2**62 + 1},1\n3,-1\n"
    assert json.loads(run("gram", "-", "--json", input=text).stdout)["matrix"][0] == [(2**62 + 1) ** 2 + 9, 2**62 - 2]
    assert "write .csv or .json" in run("gram", "-", "-o", "g.npy", input=text, status=2).stderr


def test_corr_names_a_constant_column_and_writes_valid_json(run, tmp_path):
    done = run("corr", "-", "--json", "--plot", "c.png", input="a,flat\n1,0.1\n2,0.1\n")
    assert json.loads(done.stdout)["matrix"] == [[1, None], [None, None]]
    assert "warning: a constant variable has no correlation, so it is NaN for: 'flat'" in done.stderr
    assert (tmp_path / "c.png").read_bytes().startswith(b"\x89PNG")


def test_pca(run, tmp_path):
    document = json.loads(run("pca", "d.csv", "--standardize", "--components", 2, "--json", "--plot", "p.svg").stdout)
    variances, vectors = np.linalg.eigh(np.corrcoef(DATA.T))
    assert np.allclose(document["explained_variance"], variances[:0:-1])
    assert np.allclose(np.abs(document["matrix"]), np.abs(vectors.T[:0:-1]))
    assert "<svg" in (tmp_path / "p.svg").read_text()


def test_regress_agrees_with_scipy(run):
    line, flags = stats.linregress(DATA[:, 2], DATA[:, 0]), ("regress", "d.csv", "--target", "x", "--columns", "z")
    document = json.loads(run(*flags, "--json").stdout)
    assert document["coefficients"] == pytest.approx({"intercept": line.intercept, "z": line.slope})
    assert document["std_errors"] == pytest.approx({"intercept": line.intercept_stderr, "z": line.stderr})
    assert (document["r_squared"], document["rank"]) == (pytest.approx(line.rvalue**2), 1)
    table = run(*flags).stdout
    assert "Estimate" in table
    assert f"on 1 and 28 degrees of freedom, p-value: {line.pvalue:.3g}" in table
    assert list(json.loads(run(*flags, "--no-intercept", "--json").stdout)["coefficients"]) == ["z"]


def test_the_energy_data_has_rank_seven(run, reference):
    done = run("regress", reference / "tables" / "ENB2012_data.xlsx", "--target", "Y1", "--exclude", "Y2", "--json")
    assert json.loads(done.stdout)["rank"] == 7
    assert "'X2', 'X3', 'X4', so this is the minimum-norm fit" in done.stderr


def test_plan(run):
    document = json.loads(run("plan", "--shape", "32x42000", "--workers", 9, "--bound", 1, "--json").stdout)
    assert (document["scheme"], document["upload_bytes"]) == ("orthogonal", 8 * 32 * 6000 * 3)
    assert "needs 11 workers" in run("plan", "--shape", "3x9", "--workers", 9, "--collusion", 5, status=2).stderr


def test_compare_measures_what_was_predicted(run, tmp_path):
    rows = json.loads(run("compare", "--shape", "16x42000", "--json", "--plot", "c.png").stdout)
    assert {row["scheme"] for row in rows} == {
        "orthogonal",
        "lagrange",
        "sdgmm1",
        "sdgmm2",
        "trivial",
        "dft",
        "matdot",
        "gasp",
    }
    for row in rows:
        assert row["upload_bytes"] == pytest.approx(row["predicted_upload_bytes"], rel=0.01)
        assert row["error"] == 0
    assert (tmp_path / "c.png").stat().st_size > 10_000
    rows = list(
        csv.DictReader(
            io.StringIO(run("compare", "d.csv", "--csv", "--schemes", "adgmm,sdgmm2", "--collusion", 0).stdout)
        )
    )
    assert [(row["scheme"], row["threshold"]) for row in rows] == [("adgmm", "9"), ("sdgmm2", "9")]


def test_compare_fails_on_a_wrong_result(cluster):
    from liars import LIES, Liar, serving

    with serving(Liar(LIES["zeros"]())) as address:
        done = cli("compare", "--shape", "2x9", "--no-verify", "--workers", ",".join([address, *cluster.addresses[:2]]))
    assert (done.returncode, "is off by" in done.stderr) == (1, True)


@pytest.mark.parametrize(
    ("arguments", "status", "words"),
    [
        ("gram nothing.csv", 2, "nothing.csv"),
        ("gram d.csv -o d.csv", 2, "is the input"),
        ("gram d.csv -o out.txt", 2, ".csv, .npy, .json"),
        ("gram d.csv -o no/out.csv", 2, "no folder"),
        ("gram d.csv --workers 9", 2, "--local 9"),
        ("gram d.csv --scheme sdgmm2 --partitions 4", 2, "needs 14 workers"),
        ("gram d.csv --workers 127.0.0.1:1,127.0.0.1:1,127.0.0.1:1", 1, "connection refused"),
        ("regress d.csv --target zz", 2, "'z'"),
        ("compare d.csv --schemes auto", 2, "by name"),
        ("compare --shape 8x500 --schemes dft --uplink 8kbit --timeout 1", 1, "dft with p = 7 at 0.008 Mbit/s"),
        ("compare d.csv --schemes adgmm", 2, "no privacy"),
        ("compare d.csv --schemes orthogonal,adgmm", 2, "no privacy"),
        ("compare --shape 2x8 --schemes dft --partitions 1 --modulus 11", 2, "1 modulo 3"),
        ("master --workers=", 2, "--workers"),
    ],
)
def test_mistakes_are_explained(run, tmp_path, arguments, status, words):
    assert words in run(*arguments.split(), status=status).stderr
    assert os.listdir(tmp_path) == ["d.csv"]


def test_a_failed_write_leaves_the_old_file(tmp_path):
    (path := tmp_path / "out.csv").write_text("old")

    def fill_the_disk():
        with files.whole_file(str(path), text=True) as file:
            file.write("new")
            raise OSError(28, "No space left on device")

    with pytest.raises(Error, match="No space"):
        fill_the_disk()
    assert (os.listdir(tmp_path), path.read_text()) == (["out.csv"], "old")


def test_a_long_job_shows_progress_on_a_terminal_only(run, cluster, tmp_path):
    with worker("--delay", 1.5) as slow:
        command = ["gram", "d.csv", "--workers", ",".join([slow.address, *cluster.addresses[:2]])]
        assert "waiting" not in run(*command).stderr
        ours, theirs = pty.openpty()
        subprocess.run([*SDGMM, *command], cwd=tmp_path, stdout=subprocess.DEVNULL, stderr=theirs, check=True)
    os.close(theirs)
    shown = b""
    with suppress(OSError), open(ours, "rb", buffering=0) as terminal:
        while chunk := terminal.read(4096):
            shown += chunk
    assert b"waiting" in shown


@pytest.mark.parametrize("command", COMMANDS)
def test_every_help_has_an_example_that_parses(command):
    from sdgmm._cli.main import _parser

    text = _parser(command)._subparsers._group_actions[0].choices[command].format_help()
    example = text.split("example:\n  sdgmm ")[1].split()
    assert _parser(command).parse_args(example).command == command


def test_a_small_job_imports_no_optional_library(cluster, tmp_path):
    (tmp_path / "d.csv").write_text("a,b\n1,2\n2,5\n")
    code = "import sys; from sdgmm._cli.main import main; main(); print(*sys.modules)"
    command = [sys.executable, "-c", code, "cov", "d.csv", "--workers", ",".join(cluster.addresses)]
    loaded = set(subprocess.check_output(command, cwd=tmp_path, text=True).split())
    assert "sdgmm.master.job" in loaded
    assert loaded.isdisjoint(
        {"galois", "pandas", "polars", "sklearn", "scipy", "matplotlib", "pyarrow", "tqdm", "flint"}
    )
