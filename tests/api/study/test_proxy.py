"""Dialling out through Debian's tinyproxy, on loopback."""

import re
import shutil
import socket
import subprocess

import numpy as np
import pandas as pd
import pytest
from one_port import OnePort, reserved_port
from processes import wait_until

import sdgmm
from sdgmm._study.network.failures import Cut
from sdgmm._study.network.proxy import Proxy
from sdgmm.common.rpc import loop

FRAME = pd.DataFrame(np.random.default_rng(0).normal(size=(80, 2)), columns=["x", "y"])
SITES = {"north": FRAME[:40], "south": FRAME[40:]}
PASSWORD = "open-sesame"


@pytest.fixture
def port():
    with reserved_port() as reserved:
        yield reserved


@pytest.fixture
def study(tmp_path, port):
    return OnePort(tmp_path, f"localhost:{port}", SITES, models={"main": {"formula": "y ~ x"}}, helpers=1)


@pytest.fixture
def tinyproxy(tmp_path, port):
    """Its address and its log. It wants a login, and connects only to the analyst's port."""
    if not shutil.which("tinyproxy"):
        pytest.skip("tinyproxy is not installed (apt-get install tinyproxy)")
    log = tmp_path / "proxy.log"
    with reserved_port() as own:
        settings = ["Listen 127.0.0.1", f"Port {own}", f"ConnectPort {port}", f"BasicAuth ann {PASSWORD}"]
        settings += ["Timeout 600", "MaxClients 100", f'LogFile "{log}"', "LogLevel Info", ""]
        (tmp_path / "proxy.conf").write_text("\n".join(settings))
        with subprocess.Popen(["tinyproxy", "-d", "-c", tmp_path / "proxy.conf"]) as process:
            try:
                wait_until(lambda: is_listening(own), 90)
                yield f"127.0.0.1:{own}", log
            finally:
                process.kill()


def is_listening(port):
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0


def assert_fits(results):
    assert results.models["main"].coef["x"] == pytest.approx(np.polyfit(FRAME.x, FRAME.y, 1)[0], abs=1e-6)


def test_a_study_runs_through_a_proxy_that_looks_the_name_up(study, tinyproxy, port, monkeypatch, capfd):
    address, log = tinyproxy
    monkeypatch.setenv("no_proxy", "localhost,127.0.0.1")
    assert_fits(study.results(SITES, proxy=f"http://ann:{PASSWORD.replace('-', '%2D')}@{address}/"))
    targets = re.findall(r"Request .*: CONNECT (\S+)", log.read_text())
    assert set(targets) == {f"localhost:{port}"}
    # Two owners attend, two workers stand by and answer the analyst twice, and each calls and answers the other.
    assert len(targets) >= 12
    assert PASSWORD not in "".join(capfd.readouterr())


def test_proxies_in_the_environment_are_ignored(study, tinyproxy, monkeypatch):
    address, log = tinyproxy
    for name in ("http_proxy", "https_proxy", "grpc_proxy", "HTTPS_PROXY"):
        monkeypatch.setenv(name, f"http://ann:{PASSWORD}@{address}")
    for name in ("no_proxy", "no_grpc_proxy"):
        monkeypatch.delenv(name, raising=False)
    assert_fits(study.results(SITES))
    assert "CONNECT localhost" not in log.read_text()


@pytest.mark.parametrize(("name", "login"), [("north", "ann:guessed@"), ("helper0", "ann:guessed@"), ("helper0", "")])
def test_a_wrong_login_ends_the_party_and_is_not_shown(study, tinyproxy, name, login, capfd):
    error = study.play(name, SITES.get(name), proxy=f"http://{login}{tinyproxy[0]}")
    assert isinstance(error, sdgmm.QuorumError)
    assert "wants a user name and a password" in str(error)
    assert "guessed" not in str(error) + "".join(capfd.readouterr())


def test_a_port_that_the_proxy_forbids_is_named_as_the_cause(tmp_path, tinyproxy):
    with reserved_port() as other:
        study = OnePort(tmp_path, f"127.0.0.1:{other}", SITES, helpers=1)
        assert "allow CONNECT" in str(study.play("helper0", proxy=f"http://ann:{PASSWORD}@{tinyproxy[0]}"))


def test_a_party_that_is_not_behind_the_proxy_yet_is_worth_dialling_again(study, tinyproxy):
    with pytest.raises(Cut, match="did not get through to localhost"):
        loop.run(Proxy.parse(f"http://ann:{PASSWORD}@{tinyproxy[0]}").open("university", study.address))


def test_a_proxy_that_is_not_running_is_named(study):
    with reserved_port() as own, pytest.raises(Cut, match=f"proxy 127.0.0.1:{own} does not answer: connection refused"):
        loop.run(Proxy.parse(f"http://127.0.0.1:{own}").open("university", study.address))


@pytest.mark.parametrize(
    "url",
    [
        "ann:secret@localhost:3128",
        "https://ann:secret@localhost:3128",
        "socks5://ann:secret@localhost:1080",
        "http://ann:secret",
        "http://ann:secret@",
        "http://ann:secret@localhost:70000",
        "http://ann:secret@localhost:0",
        "http://secret:12/34@localhost:3128",
        "http://ann:secret#1@localhost:3128",
        "http://ann:secret@[::1:3128",
        "http://ann:secret@local host:3128",
        3128,
    ],
)
def test_a_bad_url_is_refused_before_the_data_is_read_and_is_not_repeated(study, url):
    error = study.play("north", "absent.csv", proxy=url)
    assert isinstance(error, sdgmm.InputError)
    assert "http://HOST:PORT" in str(error)
    assert "secret" not in str(error)
    assert error.__context__ is None


def test_a_login_is_decoded_and_stays_out_of_the_repr():
    proxy = Proxy.parse("http://ann:p%2Fw@rd@[::1]")
    assert (proxy.address, proxy.login) == ("[::1]:80", b"ann:p/w@rd")
    assert "ann" not in repr(proxy)
