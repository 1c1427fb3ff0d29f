import json
import os
import signal
import stat
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from pathlib import Path

import grpc
import numpy as np
import psutil
import pytest
from grpc_health.v1 import health_pb2, health_pb2_grpc
from processes import SDGMM, cli, master, wait_until, worker

import sdgmm
from sdgmm.master.remote import client

generator = np.random.default_rng(0)


@pytest.fixture(scope="module")
def service(cluster):
    with master(cluster.addresses) as running:
        yield running


@pytest.fixture(scope="module")
def remote(service):
    with sdgmm.RemoteCluster(service.address) as cluster:
        yield cluster


@pytest.mark.parametrize(
    ("a", "keywords"),
    [
        (generator.normal(size=(40, 9000)), {}),
        (generator.normal(size=(1100, 9)).astype(np.float32), {"rtol": 1e-3}),
        (generator.normal(size=(3, 50)) * (1 + 2j), {"scheme": "sdgmm2", "partitions": 3}),
        (generator.integers(0, 2**64, (3, 50), np.uint64), {"collusion": 2, "verify": False}),
        (generator.integers(0, 2, (3, 50)).astype(bool), {"bound": 1}),
        (np.array([[10**30, -1]]), {}),
        (np.arange(6, dtype=">i2").reshape(2, 3), {"modulus": 2**89 - 1}),
    ],
)
def test_a_remote_job_equals_a_local_one(cluster, remote, a, keywords):
    expected, local = sdgmm.gram(a, cluster=cluster, return_report=True, **keywords)
    result, report = sdgmm.gram(a, cluster=remote, return_report=True, **keywords)
    assert result.dtype == expected.dtype
    assert np.array_equal(result, expected)
    for name in ("scheme", "partitions", "collusion", "threshold", "moduli", "error_bound"):
        assert getattr(report, name) == getattr(local, name)


def test_matmul_and_errors_cross_the_service(remote):
    assert sdgmm.matmul([[1, 2]], [[3, 5], [4, 6]], cluster=remote).tolist() == [[11, 17]]
    with pytest.raises(sdgmm.PlanError, match="needs 14 workers"):
        sdgmm.gram([[1]], cluster=remote, scheme="sdgmm2", partitions=4)
    with pytest.raises(sdgmm.InputError, match="row 0, column 1"):
        sdgmm.gram([[1, np.nan]], cluster=remote)


def test_many_clients_at_once_and_one_log_line_a_job(service):
    before = service.log.count("\n")
    with ThreadPoolExecutor(6) as pool:
        results = list(
            pool.map(lambda k: sdgmm.gram([[987_650 + k]], cluster=sdgmm.RemoteCluster(service.address)), range(6))
        )
    assert [result[0, 0] for result in results] == [(987_650 + k) ** 2 for k in range(6)]
    wait_until(lambda: service.log.count("\n") == before + 6)
    assert "98765" not in service.log


def test_a_client_generated_from_the_proto_alone(service, tmp_path):
    protos = Path(__file__).parents[3] / "protos"
    generate = ["-m", "grpc_tools.protoc", f"-I{protos}", "--python_out=.", "--grpc_python_out=.", "master.proto"]
    subprocess.run([sys.executable, *generate], cwd=tmp_path, check=True)
    program = """
import struct, sys, grpc, master_pb2 as pb, master_pb2_grpc
job = pb.Job(left=pb.Matrix(rows=2, columns=3, kind=pb.Matrix.SIGNED, entry_bytes=4), scheme="sdgmm2", partitions=3)
data = struct.pack("<6i", 1, 2, 3, 4, 5, 6)
requests = [pb.RunRequest(job=job), pb.RunRequest(data=data[:5]), pb.RunRequest(data=data[5:])]
replies = list(master_pb2_grpc.MasterStub(grpc.insecure_channel(sys.argv[1])).Run(iter(requests)))
result = next(reply.result for reply in replies if reply.HasField("result"))
print(replies[0].progress.stage, struct.unpack("<4q", b"".join(r.data for r in replies)), result.report.threshold)
assert "sdgmm" not in sys.modules
"""
    output = subprocess.check_output([sys.executable, "-c", program, service.address], cwd=tmp_path, text=True)
    assert output == "receiving (14, 32, 32, 77) 9\n"


def spools(pid, folder):
    """The descriptors that a process holds in a folder."""
    found = []
    for descriptor in Path(f"/proc/{pid}/fd").iterdir():
        with suppress(FileNotFoundError):  # it was closed meanwhile
            if os.readlink(descriptor).startswith(str(folder.resolve())):
                found.append(descriptor)
    return found


def is_called(service):
    return any(connection.status == "ESTABLISHED" for connection in psutil.Process(service.pid).net_connections())


@pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")
def test_a_vanished_client_frees_the_job_its_spool_and_its_place(cluster, tmp_path, monkeypatch):
    np.save(tmp_path / "a.npy", np.ones((3, 1000)))
    (spool := tmp_path / "spool").mkdir()
    with worker("--delay", 3600) as slow:
        workers = [slow.address, *cluster.addresses[:2]]
        with master(workers, "--max-jobs", 1, env=os.environ | {"TMPDIR": str(spool)}) as service:
            with subprocess.Popen([*SDGMM, "gram", tmp_path / "a.npy", "--master", service.address]) as job:
                try:
                    # The master calls the workers once it has the whole input. The slow one then holds the job.
                    wait_until(lambda: spools(service.pid, spool) and is_called(slow), 120)
                    (descriptor,) = spools(service.pid, spool)
                    assert (stat.S_IMODE(descriptor.stat().st_mode), os.listdir(spool)) == (0o600, [])
                    with pytest.raises(sdgmm.Error, match="limit is 1 jobs"):
                        sdgmm.gram([[1]], cluster=sdgmm.RemoteCluster(service.address))
                finally:
                    job.kill()
            wait_until(lambda: "cancelled" in service.log and not spools(service.pid, spool))

            def times_out_on_the_slow_worker():
                """On a loaded machine, the second can pass before any worker is called."""
                with pytest.raises(sdgmm.QuorumError, match="timeout of 1 s") as caught:
                    sdgmm.gram([[1]], cluster=sdgmm.RemoteCluster(service.address), timeout=1)
                return slow.address in str(caught.value)

            monkeypatch.setattr(client, "_TIMEOUT_GRACE", 60.0)
            wait_until(times_out_on_the_slow_worker)
            wait_until(lambda: not spools(service.pid, spool))
            service.process.terminate()
            assert service.process.wait(60) == 0
            assert "Traceback" not in service.log


def test_a_frozen_or_absent_master_is_an_error(cluster, monkeypatch):
    monkeypatch.setattr(client, "_SILENCE_SECONDS", 2.0)
    with master(cluster.addresses) as service:
        remote = sdgmm.RemoteCluster(service.address)
        os.kill(service.pid, signal.SIGSTOP)
        with pytest.raises(sdgmm.Error, match="frozen"):
            sdgmm.gram([[1]], cluster=remote)
    with pytest.raises(sdgmm.Error, match="connection refused"):
        sdgmm.gram([[1]], cluster=remote)


def test_both_services_answer_the_standard_health_check(cluster, service):
    for address, name in ((cluster.addresses[0], "sdgmm.v1.Worker"), (service.address, "sdgmm.v1.Master")):
        with grpc.insecure_channel(address) as channel:
            for asked in ("", name):
                reply = health_pb2_grpc.HealthStub(channel).Check(
                    health_pb2.HealthCheckRequest(service=asked), timeout=20
                )
                assert reply.status == reply.SERVING


def test_status_shows_each_worker(cluster, service):
    done = cli("status", "--json", env=os.environ | {"SDGMM_MASTER": service.address})
    assert done.returncode == 0
    assert [(each["address"], each["version"], each["healthy"]) for each in json.loads(done.stdout)] == [
        (address, sdgmm.__version__, True) for address in cluster.addresses
    ]
    done = cli("status", "--workers", f"{cluster.addresses[0]},127.0.0.1:1")
    assert done.returncode == 1
    assert [line.split()[1] for line in done.stdout.splitlines()] == ["health", "serving", "down"]
    assert "127.0.0.1:1: connection refused" in done.stderr


def test_a_taken_port_is_an_error(service):
    done = cli("worker", "--listen", service.address)
    assert (done.returncode, "port is taken" in done.stderr) == (2, True)
