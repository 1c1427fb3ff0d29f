"""What a job says while it runs: its progress, that it hides nothing, and that it takes the slow path."""

import os
import re
import subprocess
import sys
import warnings
from types import SimpleNamespace

import numpy as np
import pytest
from processes import cli, master, worker

import sdgmm
from sdgmm._running import progress
from sdgmm.common import native

A = np.arange(600.0).reshape(3, 200)


def test_python_is_silent_unless_it_is_asked(cluster, capsys):
    sdgmm.cov(A, cluster=cluster)
    sdgmm.cov(A, cluster=cluster, progress=False)
    assert capsys.readouterr() == ("", "")
    sdgmm.cov(A, cluster=cluster, progress=True)
    printed = capsys.readouterr()
    assert printed.out == ""
    assert re.fullmatch(r"(sdgmm: [\w ]+: \d+% after [^\r\n]*\n)+sdgmm: 100% done after \S+\n", printed.err)
    with pytest.raises(sdgmm.InputError, match="True or False"):
        sdgmm.gram(A, cluster=cluster, progress="yes")


@pytest.mark.parametrize("place", ["terminal", "notebook"])
def test_a_terminal_and_a_notebook_get_a_bar(cluster, capsys, monkeypatch, place):
    if place == "terminal":
        monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    else:
        monkeypatch.setitem(sys.modules, "IPython", SimpleNamespace(get_ipython=lambda: SimpleNamespace(kernel=None)))
    sdgmm.gram(A, cluster=cluster, progress=True)
    assert re.search(r"\rmeasuring: +0%\|", capsys.readouterr().err)


def test_a_log_gets_a_line_for_each_tenth_and_each_minute(capsys, monkeypatch):
    now = 0.0
    monkeypatch.setattr(progress, "time", SimpleNamespace(monotonic=lambda: now))
    with progress.showing(asked_for=True):
        for now in range(100):  # a per cent a second, under names that change
            progress.on_progress.get()(f"pass {now // 25 + 1} of 4", now, 100)
        for now in range(100, 250):  # noqa: B007 (the clock reads it)
            progress.on_progress.get()("pass 4 of 4", 99, 100)
    lines = capsys.readouterr().err.splitlines()
    assert [int(re.search(r"(\d+)%", line)[1]) for line in lines] == [*range(0, 100, 10), 99, 99, 100]
    assert lines[6] == "sdgmm: pass 3 of 4: 60% after 0:01:00, about 0:00:40 left"


@pytest.mark.slow
def test_the_flag_writes_lines_through_a_master_service_too(cluster, tmp_path):
    np.save(tmp_path / "a.npy", A)
    with master(cluster.addresses[:3]) as service:
        done = cli("gram", "a.npy", "--master", service.address, "--progress", cwd=tmp_path)
    assert done.returncode == 0, done.stderr
    assert done.stderr.count("100% done") == 1
    assert "hides nothing" not in done.stderr


@pytest.mark.slow
def test_the_default_workers_say_once_that_they_hide_nothing(tmp_path):
    code = "import sdgmm; sdgmm.gram([[1, 2]]); sdgmm.cov([[1, 2, 4]])"
    done = subprocess.run([sys.executable, "-W", "error::RuntimeWarning", "-c", code], capture_output=True, text=True)
    assert (done.returncode, done.stdout, done.stderr.count("hides nothing")) == (0, "", 1)
    np.save(tmp_path / "a.npy", A)
    assert cli("gram", "a.npy", cwd=tmp_path).stderr.count("hides nothing") == 1


def slow_path_warnings(a, cluster, **keywords):
    with warnings.catch_warnings(record=True, action="always") as caught:
        sdgmm.gram(a, cluster=cluster, **keywords)
    return [str(warning.message) for warning in caught if "C extension" in str(warning.message)]


def test_a_large_job_without_the_c_extension_says_so_once(cluster, tmp_path, monkeypatch):
    monkeypatch.setattr(native, "BYTES", False)
    assert not slow_path_warnings(A, cluster)
    monkeypatch.setattr(native, "NOTICEABLE_SECONDS", 0)
    monkeypatch.setattr(native, "find_spec", lambda module: None)
    monkeypatch.delenv("SDGMM_KERNEL", raising=False)
    (message,) = slow_path_warnings(A, cluster, resume=tmp_path)  # in several passes
    assert "On the master, it was not built, so install sdgmm from a wheel" in message


@pytest.mark.slow
def test_a_worker_without_the_c_extension_is_named_and_logs_it_once(cluster):
    a = np.ones((2048, 5000), np.int8)
    with worker(env=os.environ | {"SDGMM_KERNEL": "numpy"}) as slow:
        workers = sdgmm.Cluster([slow.address, *cluster.addresses[:2]])
        for _ in range(2):
            (message,) = slow_path_warnings(a, workers, bound=1)
            assert f"On the workers at {slow.address}," in message
        assert slow.log.count("SDGMM_KERNEL=numpy turns it off") == 1
