"""Mutual TLS, on real sockets."""

import errno
import os
import shutil
import stat
from contextlib import ExitStack

import grpc
import pytest
from liars import serving
from processes import addresses, cli, master, worker

import sdgmm
from sdgmm._certificates import Authority, _create
from sdgmm.common.rpc import addresses as names
from sdgmm.common.rpc import tls
from sdgmm.common.rpc.channels import Security
from sdgmm.common.rpc.serving import Running
from sdgmm.worker.service import WorkerService, WorkerSettings

METHODS = {"worker": "/sdgmm.v1.Worker/Describe", "master": "/sdgmm.v1.Master/Status"}


def make_certs(folder, *flags):
    assert cli("certs", folder, *flags).returncode == 0
    return folder


@pytest.fixture(scope="module")
def certs(tmp_path_factory):
    return make_certs(tmp_path_factory.mktemp("certs"), "--host", "pool.test")


@pytest.fixture(scope="module")
def foreign(tmp_path_factory):
    return make_certs(tmp_path_factory.mktemp("foreign"))


@pytest.fixture(scope="module")
def stack(certs, tmp_path_factory):
    """Each service gets a copy of its own role's folder, and nothing else."""
    own = {role: shutil.copytree(certs / role, tmp_path_factory.mktemp(role) / "tls") for role in METHODS}
    with ExitStack() as exits:
        workers = addresses([exits.enter_context(worker("--tls", own["worker"])) for _ in range(3)])
        service = exits.enter_context(master(workers, "--tls", own["master"]))
        yield {"workers": workers, "worker": workers[0], "master": service.address}


def knock(stack, service, certs, identity):
    """Call the service as the role whose folder is `identity`."""
    pair = [(identity / f"{identity.name}.{kind}").read_bytes() for kind in ("key", "pem")] if identity else []
    credentials = grpc.ssl_channel_credentials((certs / "ca" / "ca.pem").read_bytes(), *pair)
    with grpc.secure_channel(stack[service], credentials, [("grpc.enable_http_proxy", 0)]) as channel:
        try:
            channel.unary_unary(METHODS[service])(b"", timeout=20)
        except grpc.RpcError as error:
            return error.code()
    return grpc.StatusCode.OK


def test_jobs_run_over_every_link(stack, certs):
    for cluster in (
        sdgmm.Cluster(stack["workers"], tls=certs),
        sdgmm.RemoteCluster(stack["master"], tls=certs / "client"),
    ):
        assert sdgmm.gram([[3, 4]], cluster=cluster).tolist() == [[25]]


@pytest.mark.parametrize("service", METHODS)
def test_no_certificate_a_foreign_one_and_a_workers_are_refused(stack, certs, foreign, service):
    assert knock(stack, service, certs, certs / "master") == grpc.StatusCode.OK
    for identity in (None, foreign / "master", foreign / "client", certs / "worker"):
        assert knock(stack, service, certs, identity) in (grpc.StatusCode.UNAVAILABLE, grpc.StatusCode.UNKNOWN)


def test_a_client_may_use_the_master_but_not_a_worker(stack, certs, tmp_path):
    assert knock(stack, "master", certs, certs / "client") == grpc.StatusCode.OK
    assert knock(stack, "worker", certs, certs / "client") == grpc.StatusCode.PERMISSION_DENIED
    with pytest.raises(sdgmm.QuorumError, match="PERMISSION_DENIED"):
        sdgmm.gram([[1]], cluster=sdgmm.Cluster(stack["workers"], tls=disguised(certs, "client", tmp_path)))


def disguised(certs, role, folder):
    """A role's files under the master's names."""
    for source, target in ((f"{role}.pem", "master.pem"), (f"{role}.key", "master.key"), ("ca.pem", "ca.pem")):
        shutil.copy(certs / role / source, folder / target)
    return folder


def test_a_worker_cannot_pose_as_the_master_even_on_the_same_host(stack, certs, tmp_path):
    with master(stack["workers"], "--tls", disguised(certs, "worker", tmp_path)) as impostor:
        with pytest.raises(sdgmm.Error, match="another host name or role"):
            sdgmm.gram([[1]], cluster=sdgmm.RemoteCluster(impostor.address, tls=certs))
        assert "job from" not in impostor.log


def test_a_wrong_ca_says_so(stack, foreign):
    with pytest.raises(sdgmm.QuorumError, match="another CA"):
        sdgmm.gram([[1]], cluster=sdgmm.Cluster(stack["workers"], tls=foreign))
    with pytest.raises(sdgmm.Error, match="another CA"):
        sdgmm.gram([[1]], cluster=sdgmm.RemoteCluster(stack["master"], tls=foreign))


def test_a_wrong_name_says_so(stack, certs, monkeypatch):
    monkeypatch.setattr(names, "resolve", lambda host: ["127.0.0.1"])
    renamed = [address.replace("127.0.0.1", "other.test") for address in stack["workers"]]
    with pytest.raises(sdgmm.QuorumError, match="another host name"):
        sdgmm.gram([[1]], cluster=sdgmm.Cluster(renamed, tls=certs))


def test_an_expired_certificate_says_so_on_both_sides(stack, certs, tmp_path):
    Authority.open(certs, print, create=False).issue(tmp_path, "worker", ["127.0.0.1"], days=-1)
    with pytest.raises(sdgmm.InputError, match="expired on"):
        tls.load(tmp_path, "worker")
    security = Security(
        tls.Credentials(*((tmp_path / name).read_bytes() for name in ("ca.pem", "worker.pem", "worker.key")))
    )
    running = Running(WorkerService(WorkerSettings(), security).service, "127.0.0.1:0", security)
    try:
        with pytest.raises(sdgmm.QuorumError, match="has expired"):
            sdgmm.gram([[1]], cluster=sdgmm.Cluster([running.address, *stack["workers"][:2]], tls=certs))
    finally:
        running.stop()


def test_tls_on_one_side_only_says_so(stack, certs):
    with pytest.raises(sdgmm.QuorumError, match="may require TLS"):
        sdgmm.gram([[1]], cluster=sdgmm.Cluster(stack["workers"]))
    with serving(WorkerService(WorkerSettings(), Security())) as plain, pytest.raises(sdgmm.QuorumError, match="TLS"):
        sdgmm.gram([[1]], cluster=sdgmm.Cluster([plain, *stack["workers"][:2]], tls=certs))


def test_a_pool_finds_a_worker_at_each_of_its_addresses(certs, monkeypatch):
    ips = ["127.0.0.2", "127.0.0.3", "127.0.0.4"]
    monkeypatch.setattr(names, "resolve", lambda host: [*ips, "::1"])
    with ExitStack() as exits:
        port = exits.enter_context(worker("--tls", certs, listen=f"{ips[0]}:0")).address.split(":")[1]
        addresses([exits.enter_context(worker("--tls", certs, listen=f"{ip}:{port}")) for ip in ips[1:]])
        _, report = sdgmm.gram([[1]], cluster=sdgmm.Cluster([f"pool:pool.test:{port}"], tls=certs), return_report=True)
    assert report.responders == tuple(f"{ip}:{port}" for ip in ips)


def test_a_name_that_does_not_resolve_says_so(monkeypatch):
    monkeypatch.setattr(names, "resolve", lambda host: [])
    with pytest.raises(sdgmm.QuorumError, match=r"pool\.test:1: its name does not resolve"):
        sdgmm.gram([[1]], cluster=sdgmm.Cluster(["pool.test:1"], insecure=True))


def test_plain_text_is_refused_off_loopback():
    for make in (lambda: sdgmm.Cluster(["pool.test:1"]), lambda: sdgmm.RemoteCluster("pool.test:1")):
        with pytest.raises(sdgmm.InputError, match="insecure"):
            make()
    for command in (["worker"], ["master", "--workers", "127.0.0.1:1"]):
        done = cli(*command, "--listen", "0.0.0.0:0")
        assert (done.returncode, "--insecure" in done.stderr) == (2, True)


def test_keys_are_private_and_never_overwritten(stack, certs):
    before = {path: path.read_bytes() for path in certs.rglob("*.*")}
    assert {stat.S_IMODE(path.stat().st_mode) for path in certs.rglob("*.key")} == {0o600}
    make_certs(certs, "--host", "pool.test")
    assert cli("certs", certs, "--host", "new.test").returncode == 2
    make_certs(certs, "--add-worker", "late", "--host", "late.test")
    assert all(path.read_bytes() == content for path, content in before.items())
    assert (certs / "late" / "worker.key").read_bytes() not in before.values()


def test_an_added_workers_certificate_holds_only_the_name_asked_for(stack, certs, monkeypatch):
    monkeypatch.setattr(names, "resolve", lambda host: ["127.0.0.1"])
    make_certs(certs, "--add-worker", "own", "--host", "own.test")
    with worker("--tls", certs / "own") as own:

        def job(host):
            address = own.address.replace("127.0.0.1", host)
            return sdgmm.gram([[2]], cluster=sdgmm.Cluster([address, *stack["workers"][:2]], tls=certs))

        assert job("own.test").tolist() == [[4]]
        for host in ("127.0.0.1", "localhost"):
            with pytest.raises(sdgmm.QuorumError, match="another host name"):
                job(host)


def test_adding_a_worker_before_there_is_a_ca_says_what_to_do_first(tmp_path):
    assert "first without --add-worker" in cli("certs", tmp_path, "--add-worker", "w1").stderr
    assert not any(tmp_path.iterdir())


@pytest.mark.parametrize("name", ["CA", "ca.", "Master", "CLIENT", "alias"])
def test_an_added_worker_never_gets_another_roles_folder(tmp_path, name):
    make_certs(tmp_path)
    (tmp_path / "alias").symlink_to("ca")  # as a file system that ignores case would have it
    before = sorted(tmp_path.rglob("*"))
    assert cli("certs", tmp_path, "--add-worker", name).returncode == 2
    assert sorted(tmp_path.rglob("*")) == before


def test_certificates_need_neither_hard_links_nor_modes(tmp_path, monkeypatch):
    def refuse(*_):
        raise PermissionError(errno.EPERM, "Operation not permitted")

    monkeypatch.setattr(os, "link", refuse)
    monkeypatch.setattr(os, "chmod", refuse)
    Authority.open(tmp_path, print, create=True).issue(tmp_path / "worker", "worker", ["w.test"], 1)
    key = tls.load(tmp_path, "worker").key
    with pytest.raises(FileExistsError):
        _create(tmp_path / "worker" / "worker.key", b"other", 0o600)
    assert tls.load(tmp_path, "worker").key == key
    assert sorted(os.listdir(tmp_path / "worker")) == ["ca.pem", "worker.key", "worker.pem"]


def test_a_folder_without_the_roles_files_or_with_mixed_ones_is_refused(certs, foreign, tmp_path):
    with pytest.raises(sdgmm.InputError, match=r"master\.pem"):
        sdgmm.Cluster(["127.0.0.1:1"], tls=certs / "worker")
    shutil.copy(foreign / "ca" / "ca.pem", disguised(certs, "master", tmp_path))
    with pytest.raises(sdgmm.InputError, match="another CA"):
        sdgmm.Cluster(["127.0.0.1:1"], tls=tmp_path)
