"""Studies over one port, and what the analyst's relay can and cannot do."""

import asyncio
import os
import socket
import stat
import subprocess
import tempfile
from collections import defaultdict
from contextlib import ExitStack
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from one_port import OnePort, reserved_port
from processes import SDGMM, wait_until

import sdgmm
from sdgmm._study.network import bridges, gathering, relay, tunnels
from sdgmm._study.network.failures import Cut, Refused
from sdgmm._study.roles import leading
from sdgmm.common.rpc import framing, loop
from sdgmm.common.stubs import relay_pb2 as pb

MODEL = {"main": {"formula": "y ~ a + b"}}
COLUMNS = {"hospital": ["a"], "insurer": ["b", "y"]}


@pytest.fixture
def address():
    with reserved_port() as port:
        yield f"127.0.0.1:{port}"


@pytest.fixture
def sockets(monkeypatch):
    """The folder in which parties make their private folders."""
    with tempfile.TemporaryDirectory(dir="/tmp") as folder:
        monkeypatch.setenv("TMPDIR", folder)
        yield Path(folder)


def people(count):
    frame = pd.DataFrame(np.random.default_rng(count).normal(size=(count, 3)), columns=["a", "b", "y"])
    return frame.assign(y=frame.y + 2 * frame.a - frame.b)


def assert_fits(results, frame):
    expected = np.linalg.lstsq(frame[["a", "b"]].assign(one=1), frame.y)[0]
    coef = results.models["main"].coef
    np.testing.assert_allclose([coef[name] for name in ("a", "b", "Intercept")], expected, atol=1e-5)


def tap(monkeypatch, see):
    """Call `see(sender, receiver, message)` with everything that the relay passes on."""
    pass_on = relay._pass_on

    class Tapped:
        def __init__(self, source, sink):
            self._source = source
            self._sink = sink

        async def read(self):
            if (message := await self._source.read()) is not None:
                see(self._source, self._sink, message)
            return message

    monkeypatch.setattr(relay, "_pass_on", lambda source, sink: pass_on(Tapped(source, sink), sink))


def test_a_study_split_by_observations_runs_over_one_port_and_leaves_no_socket(tmp_path, address, sockets):
    frame = people(120)
    sites = {"north": frame[:50], "south": frame[50:]}
    assert_fits(OnePort(tmp_path, address, sites, models=MODEL).results(sites), frame)
    assert list(sockets.iterdir()) == []


def test_the_relay_of_a_study_split_by_variables_passes_on_nothing_but_tls(tmp_path, address, monkeypatch):
    streams = defaultdict(bytearray)
    tap(monkeypatch, lambda source, sink, message: streams[source, sink].extend(framing.parse(message, pb.Frame)))
    frame = people(2000)
    study = OnePort(tmp_path, address, COLUMNS, split="variables", models=MODEL)
    assert_fits(study.results(dict.fromkeys(COLUMNS, frame)), frame)

    assert sum(map(len, streams.values())) > 8 * len(frame)
    assert {(source.peer, sink.peer) for source, sink in streams} >= {("hospital", "insurer"), ("insurer", "hospital")}
    for stream in streams.values():
        # Every line begins with the digest, inside HTTP/2.
        assert study.terms.digest not in stream
        assert b"HTTP/2" not in stream
        kinds = []
        while stream:
            kinds.append(stream[0])
            del stream[: 5 + int.from_bytes(stream[3:5])]
        # One handshake record in the clear, and after it only encrypted ones and TLS 1.3's empty change of cipher.
        assert kinds[0] == 22
        assert set(kinds[1:]) - {20} == {23}


def test_an_owners_refusal_reaches_every_party_through_the_relay(tmp_path, address, monkeypatch):
    monkeypatch.setattr(gathering, "SPARE_SECONDS", 100)
    frame = people(60)
    study = OnePort(tmp_path, address, COLUMNS, split="variables", models=MODEL, helpers=1)
    outcomes = study.outcomes({"hospital": frame, "insurer": frame[:59]})
    assert all(isinstance(outcome, sdgmm.Error) for outcome in outcomes.values()), outcomes
    assert "university ended the study" in str(outcomes["helper0"])


@pytest.mark.slow
def test_a_killed_relayed_worker_costs_one_round_when_there_is_a_spare(tmp_path, address, sockets, monkeypatch, capsys):
    monkeypatch.setattr(gathering, "SPARE_SECONDS", 100)
    frame = people(20_000)
    study = OnePort(tmp_path, address, COLUMNS, split="variables", models=MODEL, helpers=2)  # a fourth would be idle
    command = [*SDGMM, "study", "run", study.path, "--as", "helper0"]
    received = []
    failed = []
    try_round = leading.Leading._try

    async def count_failures(*arguments):
        try:
            return await try_round(*arguments)
        except sdgmm.Error as error:
            failed.append(error.party)
            raise

    def kill_in_mid_share(source, sink, message):
        if sink.peer == "helper0" and source.peer in COLUMNS:
            received.append(len(message))
            if sum(received) > 20_000:
                helper.kill()
                helper.wait()

    monkeypatch.setattr(leading.Leading, "_try", count_failures)
    tap(monkeypatch, kill_in_mid_share)
    with subprocess.Popen(command) as helper:
        try:
            results = study.results(dict.fromkeys(COLUMNS, frame), [*COLUMNS, "university", "helper1"])
        finally:
            helper.kill()
    assert_fits(results, frame)
    assert failed == ["helper0"]
    said = capsys.readouterr().err
    assert "going on with the other workers" in said
    assert "silent" not in said  # the loss was passed on, and not found by waiting


@pytest.mark.slow
@pytest.mark.skipif(not Path("/proc/net/tcp").exists(), reason="it reads Linux's table of sockets")
def test_a_worker_listens_on_no_port_says_why_it_waits_and_cleans_up_when_stopped(tmp_path, address, sockets):
    study = OnePort(tmp_path, address, COLUMNS, split="variables", models=MODEL, helpers=1)
    command = [*SDGMM, "study", "run", study.path, "--as", "helper0", "--listen", "127.0.0.1:0"]
    with (log := tmp_path / "log").open("w") as file, subprocess.Popen(command, stderr=file) as helper:
        try:
            wait_until(lambda: "university, which cannot be reached: connection refused" in log.read_text(), 90)
            (folder,) = sockets.glob("sdgmm-*")
            assert stat.S_IMODE(folder.stat().st_mode) == 0o700
            with socket.create_server(("127.0.0.1", 0)):
                assert listening_sockets(os.getpid())
            assert not listening_sockets(helper.pid)
        finally:
            helper.terminate()
    assert list(sockets.iterdir()) == []


def listening_sockets(pid):
    tables = [path.read_text() for path in map(Path, ("/proc/net/tcp", "/proc/net/tcp6")) if path.exists()]
    rows = [line.split() for table in tables for line in table.splitlines()[1:]]
    held = {Path(os.path.realpath(link)).name for link in Path(f"/proc/{pid}/fd").iterdir()}
    return held & {f"socket:[{row[9]}]" for row in rows if row[3] == "0A"}


@pytest.mark.parametrize("name", ["long" * 30, "with space%41", "absent"])
def test_sockets_go_to_tmp_if_tmpdir_cannot_hold_them(sockets, monkeypatch, name):
    if name != "absent":
        (sockets / name).mkdir()
    monkeypatch.setenv("TMPDIR", str(sockets / name))
    made = bridges.Bridges()
    try:
        assert Path(made.new_address()).parents[1] == Path("/tmp")
    finally:
        made.remove()


class Stage:
    """The parties' transports with no roles above them. A party that is dialled says who it is, and who called."""

    def __init__(self, study, stack):
        self.study = study
        self._stack = stack

    def enter(self, name):
        async def answer(caller, connection):
            await connection.write(f"{name}, called by {caller}".encode())

        transport = self.study.transport(name)
        self._stack.enter_context(transport.serving(answer, None))
        return transport

    def keep(self, opened):
        self._stack.callback(lambda: loop.run(opened.close()))
        return opened

    def call(self, name, method, frame=None):
        """Return a bare call to the relay."""
        call = self.keep(loop.run(self.study.transport(name)._call_relay(method)))
        if frame is not None:
            loop.run(call.write(frame.SerializeToString()))
        return call

    def stand_by(self, name):
        call = self.call(name, "StandBy")
        assert frame_of(call).HasField("heartbeat")
        return call


def frame_of(call):
    return pb.Frame.FromString(loop.run(call.read()))


def ticket_of(standing):
    while not (frame := frame_of(standing)).ticket:
        pass
    return frame


async def greeting(transport, name):
    connection = await transport.connect(name)
    try:
        return (await connection.read()).decode()
    finally:
        await connection.close()


@pytest.fixture
def stage(tmp_path, address):
    with ExitStack() as stack:
        made = Stage(OnePort(tmp_path, address, COLUMNS, split="variables", models=MODEL, helpers=1), stack)
        made.analyst = made.enter("university")
        yield made


def test_a_worker_is_absent_until_it_dials_in_and_then_knows_its_real_caller(stage):
    hospital = stage.enter("hospital")
    with pytest.raises(Cut, match="it has not dialled the analyst"):
        loop.run(greeting(hospital, "helper0"))
    stage.enter("helper0")
    assert loop.run(greeting(hospital, "helper0")) == "helper0, called by hospital"
    assert loop.run(greeting(stage.analyst, "helper0")) == "helper0, called by university"


def test_a_party_reaches_its_own_worker_without_the_analyst(tmp_path, address):
    with ExitStack() as stack:
        hospital = Stage(OnePort(tmp_path, address, COLUMNS, split="variables", models=MODEL), stack).enter("hospital")
        assert loop.run(greeting(hospital, "hospital")) == "hospital, called by hospital"


def test_the_relay_cannot_pose_as_a_worker(monkeypatch, stage):
    async def answer_itself(caller, _worker):
        host, port = stage.study.address.split(":")
        own_server = await bridges.connect_socket(socket.AF_INET, (host, int(port)))
        await bridges.splice(own_server, tunnels.Tunnel(caller))

    stage.enter("helper0")
    monkeypatch.setattr(relay, "_join", answer_itself)
    monkeypatch.setattr(tunnels.Tunnel, "done_writing", lambda tunnel: asyncio.sleep(0))  # a server has no such step
    monkeypatch.setattr(relay, "DRAIN_SECONDS", 0)
    monkeypatch.setattr(bridges, "DRAIN_SECONDS", 0.1)
    with pytest.raises(Refused, match="helper0 is not the one at its address"):
        loop.run(greeting(stage.enter("hospital"), "helper0"))


@pytest.mark.parametrize(
    ("name", "method", "frame", "words"),
    [
        ("helper0", "Reach", None, "only the analyst and the owners"),
        ("hospital", "Reach", pb.Frame(worker="university"), "no such worker"),
        ("hospital", "Reach", pb.Frame(data=b"early"), "did not begin with"),
        ("hospital", "Answer", pb.Frame(ticket=b"made up"), "nobody is waiting"),
    ],
)
def test_the_relay_refuses_what_a_party_may_not_ask(stage, name, method, frame, words):
    with pytest.raises(Refused, match=words):
        frame_of(stage.call(name, method, frame))


def test_only_a_worker_without_an_address_may_stand_by(stage):
    with pytest.raises(Refused, match="does not list university as a worker without an address"):
        frame_of(stage.keep(loop.run(stage.analyst._call_relay("StandBy"))))


def test_a_certificate_that_the_analyst_does_not_list_cannot_stand_by(stage, tmp_path):
    (other := tmp_path / "other").mkdir()
    (other / "university.pem").write_bytes((tmp_path / "university.pem").read_bytes())
    study = OnePort(other, stage.study.address, COLUMNS, split="variables", models=MODEL)
    with pytest.raises(Cut):
        frame_of(stage.keep(loop.run(study.transport("hospital")._call_relay("StandBy"))))
    with pytest.raises(Cut, match="it has not dialled the analyst"):
        loop.run(greeting(stage.analyst, "hospital"))


def test_a_ticket_serves_only_the_worker_that_was_asked_for_and_only_once(stage):
    standing = stage.stand_by("helper0")
    caller = stage.call("hospital", "Reach", pb.Frame(worker="helper0"))
    ticket = ticket_of(standing)
    with pytest.raises(Refused, match="nobody is waiting"):
        frame_of(stage.call("insurer", "Answer", ticket))
    stage.call("helper0", "Answer", ticket)
    assert frame_of(caller).HasField("open")
    with pytest.raises(Refused, match="nobody is waiting"):
        frame_of(stage.call("helper0", "Answer", ticket))


def tunnel(stage, standing, name="hospital"):
    caller = stage.call(name, "Reach", pb.Frame(worker="helper0"))
    worker = stage.call("helper0", "Answer", ticket_of(standing))
    assert frame_of(caller).HasField("open")
    return caller, worker


def test_a_caller_has_only_so_many_tunnels_and_takes_none_from_the_others(stage):
    standing = stage.stand_by("helper0")
    for _ in range(relay.MAX_TUNNELS):
        tunnel(stage, standing)
    with pytest.raises(Cut, match="at most 8"):
        frame_of(stage.call("hospital", "Reach", pb.Frame(worker="helper0")))
    tunnel(stage, standing, "insurer")


def test_a_worker_that_dials_again_replaces_itself(stage):
    earlier = stage.stand_by("helper0")
    stage.enter("helper0")
    while loop.run(earlier.read()) is not None:
        pass
    assert loop.run(greeting(stage.analyst, "helper0")) == "helper0, called by university"


def test_a_closing_relay_still_passes_on_the_last_bytes(tmp_path, address, monkeypatch):
    monkeypatch.setattr(relay, "DRAIN_SECONDS", 100)
    switches = []
    methods = relay.Switch.methods
    monkeypatch.setattr(relay.Switch, "methods", lambda switch: switches.append(switch) or methods(switch))
    with ExitStack() as stack:
        stage = Stage(OnePort(tmp_path, address, COLUMNS, split="variables", models=MODEL, helpers=1), stack)
        stage.enter("university")
        caller, worker = tunnel(stage, standing := stage.stand_by("helper0"))
        closing = loop.submit(switches[0].close())
        while loop.run(standing.read()) is not None:
            pass
        assert not closing.done()
        loop.run(caller.write(pb.Frame(data=b"last").SerializeToString()))
        loop.run(caller.done_writing())
        assert frame_of(worker).data == b"last"
        assert loop.run(worker.read()) is None
        closing.result()


def test_bytes_in_flight_stay_few_when_the_receiver_is_slow(stage):
    caller, worker = tunnel(stage, stage.stand_by("helper0"))
    mebibyte = pb.Frame(data=bytes(1 << 20)).SerializeToString()
    total = 128
    # gRPC's window of 8 MiB at the relay and at the receiver, and the messages in their hands.
    bound = 24
    sent = 0

    async def send():
        nonlocal sent
        for _ in range(total):
            await caller.write(mebibyte)
            sent += 1

    async def receive():
        """Read only when the sender has stopped, so that a relay which stored everything would get everything."""
        sending = asyncio.create_task(send())
        most = 0
        for received in range(total):
            before = -1
            while received % 32 == 0 and before != sent:
                before = sent
                await asyncio.sleep(0.1)
            most = max(most, sent - received)
            assert await worker.read() == mebibyte
        await sending
        return most

    assert loop.run(receive()) <= bound
