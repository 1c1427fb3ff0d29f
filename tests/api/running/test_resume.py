"""Jobs that are stopped, and go on from the passes that they kept."""

import errno
import json
import os
import random
import signal
import subprocess
import sys
import warnings
from contextlib import contextmanager
from pathlib import Path

import galois
import numpy as np
import pytest
from bed_reader import to_bed
from oracles import relative_error
from processes import cli

import sdgmm
from sdgmm.common import disk
from sdgmm.master.shares import resume_folder
from sdgmm.master.shares.ledger import Ledger

generator = np.random.default_rng(0)
FLOATS = generator.normal(size=(150, 900)).astype(np.float32)
SMALL = generator.integers(-9, 9, (150, 900))
THIN = generator.integers(-99, 99, (4, 60_001), np.int8)
DYING = [sys.executable, str(Path(__file__).parents[2] / "support" / "dying.py")]


class PowerCut(Exception):
    pass


@contextmanager
def stopped_at(fraction, a=FLOATS, **keywords):
    """Stop the job in this block just before it enters the pass that would take it to `fraction` of its work."""
    total = len(sdgmm.plan(a.shape, 3, dtype=a.dtype, **keywords).moduli) * a.shape[1]
    with stopped_when(lambda done, passes: done >= fraction * total):
        yield


@contextmanager
def stopped_when(is_time):
    enter = Ledger.enter
    weights = []

    def entering(self, blueprint, *arguments):
        weights.append(len(blueprint.fields) * blueprint.demand.columns)
        if is_time(sum(weights), len(weights)):
            raise PowerCut
        enter(self, blueprint, *arguments)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(Ledger, "enter", entering)
        with pytest.raises(PowerCut):
            yield


def after_four_passes():
    return stopped_when(lambda done, passes: passes > 4)


@pytest.fixture
def folder(tmp_path):
    return tmp_path / "passes"


@pytest.fixture
def three(cluster):
    return sdgmm.Cluster(cluster.addresses[:3])


@pytest.mark.parametrize("machines", [1, pytest.param(3, marks=pytest.mark.slow)])
@pytest.mark.parametrize(
    ("a", "keywords"), [(FLOATS, {}), (SMALL, {"modulus": 251}), (SMALL, {"bound": 9}), (THIN, {"bound": 99})]
)
def test_a_job_stopped_at_80_percent_sends_little_again(cluster, folder, a, keywords, machines):
    operators = sdgmm.Cluster(["+".join(cluster.addresses[at::3][:machines]) for at in range(3)])
    expected, whole = sdgmm.gram(a, cluster=operators, return_report=True, **keywords)
    with stopped_at(0.8, a, **keywords):
        sdgmm.gram(a, cluster=operators, resume=folder, **keywords)
    assert folder.stat().st_mode & 0o777 == 0o700
    assert {path.stat().st_mode & 0o777 for path in folder.iterdir()} == {0o600}
    result, report = sdgmm.gram(a, cluster=operators, resume=folder, return_report=True, **keywords)
    assert np.array_equal(result, expected)
    assert 0 < report.upload_bytes <= 0.45 * whole.upload_bytes
    assert not os.listdir(folder)


def test_the_plan_counts_the_passes_of_a_resumable_job(three, folder):
    plan = sdgmm.plan(SMALL.shape, 3, bound=9, resume=folder)
    assert not folder.exists()
    assert sdgmm.gram(SMALL, cluster=three, bound=9, resume=folder, return_report=True)[1].passes == plan.passes >= 6


@pytest.mark.parametrize(
    ("function", "arguments", "keywords"),
    [
        (sdgmm.gram, (FLOATS[:9] + 1j * FLOATS[9:18],), {}),
        (sdgmm.gram, (SMALL[:9].astype(object) << 70,), {}),
        (sdgmm.gram, (SMALL[:9],), {"modulus": 2**127 - 1}),
        (sdgmm.gram, (SMALL[:9],), {"scheme": "gasp", "partitions": 2}),
        (sdgmm.matmul, (FLOATS[:9], FLOATS[9:14].T), {}),
        (sdgmm.cov, (FLOATS[:9],), {}),
        (sdgmm.corrcoef, (np.where(SMALL[:9] > 7, np.nan, FLOATS[:9]),), {"missing": "pairwise"}),
        (sdgmm.lstsq, (FLOATS[:9].T, FLOATS[9]), {}),
    ],
)
def test_every_function_resumes(cluster, folder, function, arguments, keywords):
    keywords = keywords | {"cluster": cluster if "scheme" in keywords else sdgmm.Cluster(cluster.addresses[:3])}
    expected, whole = function(*arguments, resume=folder, return_report=True, **keywords)
    with after_four_passes():
        function(*arguments, resume=folder, **keywords)
    result, report = function(*arguments, resume=str(folder), return_report=True, **keywords)
    assert np.array_equal(getattr(result, "coef", result), getattr(expected, "coef", expected))
    assert report.passes == whole.passes - 4
    assert not os.listdir(folder)


@pytest.mark.slow
def test_an_extension_field_resumes(three, folder):
    a = galois.GF(2**5).Random((7, 500), seed=0)
    with after_four_passes():
        sdgmm.gram(a, cluster=three, resume=folder)
    assert np.array_equal(sdgmm.gram(a, cluster=three, resume=folder), a @ a.T)


@pytest.mark.parametrize(("before", "after"), [(9, 3), pytest.param(3, 9, marks=pytest.mark.slow)])
@pytest.mark.parametrize("a", [FLOATS.astype(float), THIN])
def test_other_workers_finish_the_job(cluster, folder, a, before, after):
    first, second = (sdgmm.Cluster(cluster.addresses[:count]) for count in (before, after))
    whole = sdgmm.gram(a, cluster=second, return_report=True)[1]
    with after_four_passes():
        sdgmm.gram(a, cluster=first, resume=folder)
    result, report = sdgmm.gram(a, cluster=second, resume=folder, timeout=200, return_report=True)
    assert relative_error(result, a) <= report.error_bound + 1e-15
    assert report.upload_bytes < 0.9 * whole.upload_bytes


def changed(a, row, column):
    """The rows keep their norms, so only the entries themselves show the change."""
    a = a.copy()
    a[row, column] = -a[row, column]
    assert a[row, column]
    return a


@pytest.mark.parametrize(
    ("a", "keywords"),
    [
        (changed(SMALL, 0, 0), {}),
        (changed(SMALL, -1, -1), {}),
        (SMALL.reshape(300, 450), {}),
        (SMALL, {"verify": False}),
        (SMALL, {"collusion": 2}),
        (SMALL, {"bound": 10}),
        (SMALL, {"scheme": "lagrange"}),
    ],
)
def test_a_changed_input_or_option_starts_from_nothing(cluster, folder, a, keywords):
    cluster = sdgmm.Cluster(cluster.addresses[:5])
    with after_four_passes():
        sdgmm.gram(SMALL, cluster=cluster, resume=folder)
    whole = sdgmm.gram(a, cluster=cluster, return_report=True, **keywords)[1]
    with pytest.warns(RuntimeWarning, match="another input or other options"):
        result, report = sdgmm.gram(a, cluster=cluster, resume=folder, return_report=True, **keywords)
    assert np.array_equal(result, a @ a.T)
    assert report.upload_bytes >= 0.99 * whole.upload_bytes
    assert not os.listdir(folder)


def test_a_mistaken_run_that_is_stopped_loses_nothing(three, folder):
    with after_four_passes():
        sdgmm.gram(SMALL, cluster=three, resume=folder)
    kept = {path: path.read_bytes() for path in folder.iterdir()}
    with warnings.catch_warnings(action="ignore"), after_four_passes():
        sdgmm.gram(SMALL + 1, cluster=three, resume=folder)
    assert {path: path.read_bytes() for path in kept} == kept


@pytest.mark.parametrize(
    "damage",
    [
        lambda data: b"",
        lambda data: data[: len(data) // 2],
        lambda data: data[:-99] + bytes([data[-99] ^ 1]) + data[-98:],
        lambda data: data.replace(b"[[0, ", b"[[1, "),
    ],
)
def test_a_damaged_file_is_computed_again(three, folder, damage):
    with after_four_passes():
        sdgmm.gram(SMALL, cluster=three, resume=folder)
    path = min(folder.iterdir())
    path.write_bytes(damage(path.read_bytes()))
    with pytest.warns(RuntimeWarning, match="is damaged"):
        assert np.array_equal(sdgmm.gram(SMALL, cluster=three, resume=folder), SMALL @ SMALL.T)


def test_a_file_holds_only_sums_of_the_result_and_a_later_format_is_refused(three, folder):
    with after_four_passes():
        sdgmm.gram(SMALL, cluster=three, modulus=251, resume=folder)
    (path,) = folder.iterdir()
    version, header, rest = path.read_bytes().split(b"\n", 2)
    done = np.hstack([SMALL[:, start:stop] for start, stop in json.loads(header)["columns"]])
    assert version == b"sdgmm passes 1"
    assert list(rest[:-32]) == (done @ done.T % 251)[np.triu_indices(len(SMALL))].tolist()
    path.write_bytes(b"\n".join([b"sdgmm passes 2", header, rest]))
    with pytest.raises(sdgmm.InputError, match="format 2"):
        sdgmm.gram(SMALL, cluster=three, modulus=251, resume=folder)
    assert path.exists()


def test_the_users_own_files_stay(three, tmp_path):
    tmp_path.chmod(0o755)
    (tmp_path / "my.passes").write_text("mine")
    sdgmm.gram(SMALL[:3], cluster=three, resume=tmp_path, out=tmp_path / "g.npy")
    assert sorted(os.listdir(tmp_path)) == ["g.npy", "my.passes"]
    assert tmp_path.stat().st_mode & 0o777 == 0o755


def test_refusals(three, folder, tmp_path, monkeypatch):
    (tmp_path / "file").touch()
    for keywords, words in [
        ({"resume": True}, "name of a folder"),
        ({"resume": ""}, "name of a folder"),
        ({"resume": tmp_path / "file"}, "is a file"),
        ({"resume": tmp_path / "file" / "inside"}, "cannot keep passes"),
        ({"scheme": "analog", "leakage": 0.1}, "nothing to resume"),
        ({"cluster": sdgmm.RemoteCluster(three.addresses[0])}, "cannot resume"),
    ]:
        with pytest.raises(sdgmm.InputError, match=words):
            sdgmm.gram(FLOATS, **{"cluster": three, "resume": folder} | keywords)
    with resume_folder.held(folder), pytest.raises(sdgmm.InputError, match="another job is using"):
        sdgmm.gram(FLOATS, cluster=three, resume=folder)
    monkeypatch.setattr(disk, "free_space", lambda *_: 1000)
    with pytest.raises(sdgmm.InputError, match="its disk has 1 kB free"):
        sdgmm.gram(FLOATS, cluster=three, resume=folder)


def test_a_full_disk_ends_the_job_and_keeps_the_earlier_passes(three, folder, monkeypatch):
    def full(_descriptor):
        if list(folder.glob("*.passes")):
            raise OSError(errno.ENOSPC, "No space left on device")

    with monkeypatch.context() as patch:
        patch.setattr(os, "fsync", full)
        with pytest.raises(sdgmm.Error, match="No space left"):
            sdgmm.gram(SMALL, cluster=three, resume=folder)
    assert [path.suffix for path in folder.iterdir()] == [".passes"]
    assert np.array_equal(sdgmm.gram(SMALL, cluster=three, resume=folder), SMALL @ SMALL.T)


def kill(where, count, command, cwd):
    return subprocess.run([*DYING, where, str(count), *command], cwd=cwd, capture_output=True, text=True)


@pytest.mark.slow
@pytest.mark.parametrize("seed", [0, 3])
def test_a_command_that_is_killed_again_and_again_ends_right(three, tmp_path, seed):
    a = FLOATS.astype(float) if seed % 2 else THIN
    np.save(tmp_path / "a.npy", a)
    command = ["gram", "a.npy", "-o", "g.npy", "--resume", "passes", "--workers", ",".join(three.addresses)]
    draw = random.Random(seed)
    for where in [*draw.sample(["sending", "keeping", "renaming"], 3), "result" if seed < 2 else "output"]:
        killed = kill(where, 1 if where in ("result", "output") else draw.randint(2, 4), command, tmp_path)
        assert killed.returncode == -signal.SIGKILL, killed.stderr
        assert "warning" not in killed.stderr
        assert not (tmp_path / "g.npy").exists()
    done = cli(*command, cwd=tmp_path)
    assert "resuming: 100% of the job" in done.stderr
    assert "upload 0 B" in done.stderr
    assert relative_error(np.load(tmp_path / "g.npy"), a) <= 1e-13
    assert not os.listdir(tmp_path / "passes")


@pytest.mark.slow
@pytest.mark.parametrize("command", [["pca"], ["regress", "--target", "c"]])
def test_every_command_resumes(three, tmp_path, command):
    np.savetxt(tmp_path / "d.csv", FLOATS[:3].T, "%.4f", ",", header="a,b,c", comments="")
    command = [*command, "d.csv", "--workers", ",".join(three.addresses)]
    resumable = [*command, "--resume", "passes"]
    assert kill("keeping", 5, resumable, tmp_path).returncode == -signal.SIGKILL
    assert kill("output", 1, [*resumable, "-o", "out.csv"], tmp_path).returncode == -signal.SIGKILL
    done = cli(*resumable, cwd=tmp_path)
    assert "resuming: 100%" in done.stderr
    assert done.stdout == cli(*command, cwd=tmp_path).stdout
    assert not os.listdir(tmp_path / "passes")


@pytest.mark.slow
def test_grm_keeps_both_of_its_jobs_until_its_files_are_written(three, tmp_path):
    calls = np.random.default_rng(0).binomial(2, 0.4, (1000, 1500)).astype(np.int8)
    calls[np.random.default_rng(1).random(calls.shape) < 0.5] = -127  # so many that the workers count them
    to_bed(tmp_path / "d.bed", calls)
    command = ["grm", "d", "--workers", ",".join(three.addresses)]
    assert cli(*command, "--out", "whole", cwd=tmp_path).returncode == 0
    command += ["--out", "resumed", "--resume", "passes"]
    for where, count in (("keeping", 4), ("output", 1)):
        killed = kill(where, count, command, tmp_path)
        assert (killed.returncode, "warning" in killed.stderr) == (-signal.SIGKILL, False), killed.stderr
    assert cli(*command, cwd=tmp_path).stderr.count("resuming: 100%") == 2
    for suffix in ("grm.bin", "grm.N.bin"):
        assert (tmp_path / f"resumed.{suffix}").read_bytes() == (tmp_path / f"whole.{suffix}").read_bytes()
    assert not os.listdir(tmp_path / "passes")
