"""Local workers and the processes that they belong to."""

import asyncio
import os
import signal
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import psutil
import pytest
from processes import wait_until, worker
from relay import Relay

import sdgmm

A = np.arange(12).reshape(3, 4)


def gone(pid):
    try:
        return psutil.Process(pid).status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True


def script(tmp_path, text, **options):
    (tmp_path / "script.py").write_text(text)
    return subprocess.Popen([sys.executable, "script.py"], cwd=tmp_path, stdout=subprocess.PIPE, text=True, **options)


def test_a_script_needs_no_main_guard_and_prints_nothing_else(tmp_path):
    text = "import sdgmm\nprint(sdgmm.gram([[1, 2]]), sdgmm.gram([[3]]))"
    with script(tmp_path, text, stderr=subprocess.STDOUT) as process:
        notice, *printed = process.communicate(timeout=60)[0].splitlines()
    assert "hides nothing" in notice
    assert printed == ["[[5]] [[9]]"]
    assert process.returncode == 0


def test_it_works_inside_a_running_event_loop(cluster):
    async def notebook_cell():
        return sdgmm.gram(A, cluster=cluster)

    assert np.array_equal(asyncio.run(notebook_cell()), A @ A.T)


@pytest.mark.parametrize("forked", [False, True])
def test_workers_do_not_outlive_a_killed_parent(tmp_path, forked):
    text = "import os, sys, sdgmm\nc = sdgmm.LocalCluster(2)\n"
    text += (
        "if not os.fork(): sys.stdin.read(); os._exit(0)\n" * forked + "print(*c.pids, flush=True)\nsys.stdin.read()"
    )
    with script(tmp_path, text, stdin=subprocess.PIPE) as process:
        pids = [int(pid) for pid in process.stdout.readline().split()]
        assert len(pids) == 2
        assert not any(map(gone, pids))
        process.kill()
        wait_until(lambda: all(map(gone, pids)))


def test_closing_ends_the_workers_and_refuses_further_jobs():
    with sdgmm.LocalCluster(3) as cluster:
        assert not any(map(gone, cluster.pids))
    assert all(map(gone, cluster.pids))
    with pytest.raises(sdgmm.InputError, match="closed"):
        sdgmm.gram(A, cluster=cluster)


def test_default_workers_that_died_are_replaced(tmp_path):
    text = (
        "import psutil, sdgmm, time\nsdgmm.gram([[1]])\nchild = psutil.Process().children()[0]\nchild.kill()\n"
        "while child.status() != 'zombie' or child.num_threads() > 1: time.sleep(0.01)\nprint(sdgmm.gram([[2]]))"
    )
    with script(tmp_path, text) as process:
        assert process.communicate(timeout=60)[0] == "[[4]]\n"


def test_a_fork_after_a_job_gets_an_error_and_not_a_hang(tmp_path):
    text = (
        "import os, sdgmm\nc = sdgmm.LocalCluster(3)\nsdgmm.gram([[1]], cluster=c)\nif not os.fork():\n"
        "    try: sdgmm.gram([[1]], cluster=c)\n    except sdgmm.Error as e: print(e, flush=True)\n    os._exit(0)\n"
        "os.wait()\nprint(sdgmm.gram([[2]], cluster=c))"
    )
    with script(tmp_path, text) as process:
        output = process.communicate(timeout=60)[0]
    assert "'spawn'" in output
    assert output.endswith("[[4]]\n")


def test_many_threads_share_a_cluster(cluster):
    with ThreadPoolExecutor(40) as pool:
        results = list(pool.map(lambda k: sdgmm.gram(A * k, cluster=cluster), range(40)))
    assert all(np.array_equal(result, k * k * A @ A.T) for k, result in enumerate(results))


@pytest.mark.slow
def test_a_worker_cut_off_in_mid_write_holds_up_neither_the_next_job_nor_the_exit(cluster, tmp_path):
    """In a process of its own, where no other channel or server keeps gRPC running between jobs."""
    over = threading.Event()
    with Relay(cluster.addresses[0], trigger=(5_000_000, over.wait)) as cut:
        text = f"""
import numpy, sdgmm, time
workers = sdgmm.Cluster({[cut.address, *cluster.addresses[1:4]]})
print(sdgmm.gram(numpy.ones((24, 3_000_000), "i1"), cluster=workers, stragglers=1)[0, 0])
time.sleep(0.5)  # for the channels to close
print(sdgmm.gram([[3]], cluster=sdgmm.Cluster({cluster.addresses[1:4]}), timeout=10))
"""
        with script(tmp_path, text) as process:
            try:
                assert process.communicate(timeout=50)[0] == "3000000\n[[9]]\n"
            finally:
                over.set()
        assert (cut.trigger, process.returncode) == (None, 0)


def test_a_proxy_in_the_environment_is_ignored(tmp_path):
    proxies = dict.fromkeys(("http_proxy", "https_proxy", "grpc_proxy"), "http://127.0.0.1:1") | {"no_proxy": ""}
    proxies |= {"GRPC_ADDRESS_HTTP_PROXY": "127.0.0.1:1", "GRPC_ADDRESS_HTTP_PROXY_ENABLED_ADDRESSES": "127.0.0.0/8"}
    with script(tmp_path, "import sdgmm\nprint(sdgmm.gram([[3]]))", env=os.environ | proxies) as process:
        assert process.communicate(timeout=60)[0] == "[[9]]\n"


def test_a_worker_loads_nothing_heavy():
    code = "import sys, sdgmm._cli.main, sdgmm._cli.commands.worker, sdgmm.worker.child; print(*sys.modules)"
    loaded = set(subprocess.check_output([sys.executable, "-c", code], text=True).split())
    assert loaded.isdisjoint({"galois", "flint", "cryptography", "scipy", "pandas", "matplotlib", "sdgmm.master"})


def test_a_worker_without_the_c_kernel_says_so_and_agrees(cluster):
    a = np.random.default_rng(0).normal(size=(70, 3000))
    with worker(env=os.environ | {"SDGMM_KERNEL": "numpy"}) as plain:
        mixed = sdgmm.Cluster([plain.address, *cluster.addresses[1:]])
        assert np.array_equal(sdgmm.gram(a, cluster=mixed), sdgmm.gram(a, cluster=cluster))
        assert "kernel numpy" in plain.log
        plain.process.send_signal(signal.SIGTERM)
        assert plain.process.wait(30) == 0


@pytest.mark.parametrize(
    ("addresses", "message"),
    [([], "no worker"), (["host"], "HOST:PORT"), (["::1:5"], "HOST:PORT"), (9, "LocalCluster")],
)
def test_bad_addresses_are_refused(addresses, message):
    with pytest.raises(sdgmm.InputError, match=message):
        sdgmm.Cluster(addresses)
