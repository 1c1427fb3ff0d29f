"""Control groups, process 1, old processors, and checkouts on Windows."""

import os
import shutil
import signal
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import psutil
import pytest
from processes import SDGMM, Service, wait_until

import sdgmm
from sdgmm.common import cgroups, memory, native

ROOT = Path(__file__).parents[2]
SECOND_VERSION = "30 20 0:26 {root} {point} rw,nosuid shared:4 - cgroup2 cgroup2 rw"
FIRST_VERSION = (
    "31 20 0:27 {root} {point}/memory rw - cgroup cgroup rw,memory\n"
    "32 20 0:28 {root} {point}/cpu rw - cgroup cgroup rw,cpu,cpuacct"
)


@pytest.mark.parametrize(
    ("membership", "mounts", "root", "files"),
    [
        (
            "0::/slice/job",
            SECOND_VERSION,
            "/",
            {"slice/memory.max": "5000", "slice/job/memory.max": "max", "slice/cpu.max": "max 100000"}
            | {"slice/job/cpu.max": "50000 100000", "other/memory.max": "7"},
        ),
        ("0::/", SECOND_VERSION, "/", {"memory.max": "5000", "cpu.max": "100000 100000"}),
        (
            "4:memory:/a/b\n3:cpu,cpuacct:/a",
            FIRST_VERSION,
            "/",
            {"memory/a/b/memory.limit_in_bytes": "5000", "memory/memory.limit_in_bytes": str(2**63 - 4096)}
            | {"cpu/a/cpu.cfs_quota_us": "900", "cpu/a/cpu.cfs_period_us": "1000"}
            | {"cpu/cpu.cfs_quota_us": "-1", "cpu/cpu.cfs_period_us": "1000"},
        ),
        (
            "4:memory:/docker/1\n3:cpu,cpuacct:/docker/1",
            FIRST_VERSION,
            "/docker/1",
            {"memory/memory.limit_in_bytes": "5000", "cpu/cpu.cfs_quota_us": "10", "cpu/cpu.cfs_period_us": "10"},
        ),
    ],
    ids=["nested", "container", "nested, version 1", "container, version 1"],
)
def test_the_tightest_limit_of_any_enclosing_group_counts(tmp_path, monkeypatch, membership, mounts, root, files):
    for name, text in (files | {"cgroup": membership, "mountinfo": mounts.format(root=root, point=tmp_path)}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(f"{text}\n")
    monkeypatch.setattr(cgroups, "PROC", tmp_path)
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(64), raising=False)
    assert (memory.memory_limit.__wrapped__(), memory.core_count()) == (5000, 1)


def test_without_control_groups_the_machines_memory_counts(tmp_path, monkeypatch):
    monkeypatch.setattr(cgroups, "PROC", tmp_path)
    assert memory.memory_limit.__wrapped__() == psutil.virtual_memory().total


def test_a_second_signal_ends_a_service_that_is_process_one(cluster):
    as_first = ["unshare", "--pid", "--kill-child"]
    if not shutil.which("unshare") or subprocess.run([*as_first, "true"], capture_output=True).returncode:
        pytest.skip("cannot make a process namespace")
    command = [*as_first, *SDGMM, "worker", "--listen", "127.0.0.1:0", "--delay", 3600]
    with ThreadPoolExecutor(1) as pool, Service(command) as service:
        pool.submit(sdgmm.gram, [[1]], cluster=sdgmm.Cluster([service.address, *cluster.addresses[:2]]))
        (first,) = psutil.Process(service.pid).children()
        wait_until(lambda: any(each.status == "ESTABLISHED" for each in first.net_connections()))
        sdgmm.gram([[1]], cluster=cluster)  # by now the other job is running
        first.terminate()
        wait_until(lambda: "draining" in service.log)
        first.terminate()
        assert service.process.wait(15) == 128 + signal.SIGTERM


@pytest.mark.skipif(not (native.BYTES and shutil.which("qemu-x86_64")), reason="needs x86-64 and qemu-user")
def test_the_images_build_check_passes_without_avx2():
    def status(*arguments):
        command = ["qemu-x86_64", "-cpu", "Nehalem", sys.executable, *arguments]
        return subprocess.run(command, capture_output=True).returncode

    assert status("-c", "import sdgmm.common.algebra._bytes") == 1
    assert status(ROOT / "docker" / "check_build.py") == 0


@pytest.mark.skipif(not (ROOT / ".git").exists(), reason="needs a git checkout")
def test_a_windows_checkout_keeps_the_scripts_line_ends(tmp_path):
    scripts = ["docker/replica.sh", "docker/offline-base.sh", ".ci/run"]
    checkout = ["git", "-c", "core.autocrlf=true", "checkout-index", f"--prefix={tmp_path}/", *scripts]
    subprocess.run(checkout, cwd=ROOT, check=True)
    assert not any(b"\r" in (tmp_path / script).read_bytes() for script in scripts)
