"""Mistakes, refusals, losses, lies and strangers."""

import os
import queue
import signal
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack

import grpc
import numpy as np
import pandas as pd
import pytest
from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from processes import cli
from studies import Trial

import sdgmm
from sdgmm._certificates import _draft, _key, write_party_key
from sdgmm._study.network import gathering, transport
from sdgmm._study.roles import transfers
from sdgmm._study.rounds import product
from sdgmm._study.rounds.plan import Crew
from sdgmm._study.terms import read_terms
from sdgmm.common.rpc import liveness
from sdgmm.common.stubs import study_pb2 as pb

FRAME = pd.DataFrame(np.random.default_rng(0).normal(size=(60, 2)) + 987_000, columns=["a", "b"])
FRAME["id"] = [f"secret{at}" for at in range(60)]
PARTIES = {"hospital": ["a"], "insurer": ["b"], "university": []}
DATA = {"hospital": FRAME, "insurer": FRAME}


def assert_all_fail(outcomes, *words):
    for name, outcome in outcomes.items():
        assert isinstance(outcome, sdgmm.Error), name
        assert all(word in str(outcome) for word in words) or name in words, (name, outcome)


@pytest.mark.parametrize(
    ("change", "own", "told"),
    [
        (lambda frame: frame.drop(columns="b"), "no column 'b'", "cannot be used"),
        (lambda frame: frame.drop(columns="id"), "no column 'id'", "cannot be used"),
        (lambda frame: frame.replace({"secret9": " secret2"}), "repeated, in rows 3 and 10", "cannot be used"),
        (lambda frame: frame.assign(id=["007", "7.0", *frame.id[2:]]), "repeated, in rows 1 and 2", "cannot be used"),
        (lambda frame: frame.replace({"secret9": " "}), "empty in row 10", "cannot be used"),
        (lambda frame: frame.replace({"secret9": "1.23457E+17"}), "may be rounded", "cannot be used"),
        (lambda frame: frame.astype({"b": object}).replace({frame.b[5]: "987x"}), "line 7", "cannot be used"),
        (lambda frame: frame.assign(b=[1, 1] + [0] * 58), "'b' differs from its commonest", "min_count = 3"),
        (lambda frame: frame.assign(b=[1, 1] + [0] * 57 + [1]).replace({"secret59": "x"}), "commonest", "min_count"),
    ],
)
def test_an_owner_that_refuses_ends_the_study_and_shows_nothing(tmp_path, capfd, change, own, told):
    change(FRAME).to_csv(tmp_path / "b.csv", index=False)
    outcomes = Trial(tmp_path, PARTIES, key="id").outcomes(DATA | {"insurer": tmp_path / "b.csv"})
    assert_all_fail(outcomes, "insurer")
    assert told in str(outcomes["university"])
    assert str(outcomes["hospital"]).endswith(
        "insurer ended the study: its data cannot be used; its own message says why"
    )
    assert isinstance(outcomes["insurer"], sdgmm.InputError)
    assert own in str(outcomes["insurer"])
    everything = f"{outcomes} {capfd.readouterr()}".replace(str(tmp_path), "")
    assert not any(word in everything for word in ("secret", "987x", "98700", "98699"))


def test_too_few_rows_after_matching(tmp_path):
    outcomes = Trial(tmp_path, PARTIES, key="id").outcomes({"hospital": FRAME[:34], "insurer": FRAME[25:]})
    assert_all_fail(outcomes)
    assert "min_observations = 10" in str(outcomes["university"])


def test_unequal_row_counts_without_a_key(tmp_path):
    outcomes = Trial(tmp_path, PARTIES).outcomes({"hospital": FRAME, "insurer": FRAME[1:]})
    assert_all_fail(outcomes, "hospital has 60, insurer has 59")


def test_a_site_beyond_the_grid_refuses_at_home(tmp_path):
    trial = Trial(tmp_path, {"north": ["a"], "south": ["a"], "university": []}, split="observations")
    outcomes = trial.outcomes({"north": FRAME, "south": FRAME[["a"]] * 1e30})
    assert_all_fail(outcomes, "south")
    assert "between 1e-23 and 1e30" in str(outcomes["south"])


@pytest.mark.parametrize("odd_one", list(PARTIES))
def test_different_study_files(tmp_path, odd_one):
    trial, other = Trial(tmp_path, PARTIES), tmp_path / "other.toml"
    other.write_text("min_count = 1\n" + trial.path.read_text())
    with ThreadPoolExecutor(3) as threads:
        outcomes = list(threads.map(lambda n: trial.play(n, DATA.get(n), other if n == odd_one else None), PARTIES))
    assert all("different study file" in str(outcome) for outcome in outcomes), outcomes


def test_comments_and_line_ends_make_no_difference_to_the_digest(tmp_path):
    trial = Trial(tmp_path, PARTIES)
    (tmp_path / "other.toml").write_bytes(f"\ufeff# ours\n{trial.path.read_text()}".replace("\n", "\r\n").encode())
    assert read_terms(tmp_path / "other.toml").digest == read_terms(trial.path).digest


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("format = 1", "format = 3", "upgrade"),
        ("format = 1", "format = 1\ncolusion = 2", "did you mean 'collusion'"),
        ("format = 1", "format = 1\ncollusion = 2", "needs 5 parties"),
        ("format = 1", "format = 1\ncollusion = 0", "at least 1"),
        ("format = 1", "format = 1\nmin_count = '3'", "whole number"),
        ("format = 1", 'format = 1\nkey = "a"', "not itself a variable"),
        ("format = 1", "format = ", "not TOML"),
        ('"variables"', '"rows"', "split must be"),
        ('"variables"', '"observations"', "must list the variables of hospital"),
        ('analyst = "university"', 'analyst = "universty"', "not among the parties"),
        ('["b"]', '["a"]', "listed twice"),
        ('variables = ["b"]', 'variable = ["b"]', "did you mean 'variables'"),
        ("worker = true", 'worker = "yes"', "true or false"),
        ("insurer.pem", "hospital.pem", "the same key"),
        ("insurer.pem", "insurer.key", "not a certificate"),
        ("insurer.pem", "absent.pem", "cannot read"),
    ],
)
def test_a_mistake_in_the_file_is_an_error(tmp_path, old, new, message):
    trial = Trial(tmp_path, PARTIES)
    trial.path.write_text(trial.path.read_text().replace(old, new))
    with pytest.raises(sdgmm.InputError, match=message):
        sdgmm.Study(trial.path)


def test_a_wrong_key_and_a_key_that_exists(tmp_path):
    trial = Trial(tmp_path, PARTIES)
    assert "is not the key of" in str(trial.play("university", private_key=tmp_path / "insurer.key"))
    before = (tmp_path / "insurer.key").read_bytes()
    assert cli("study", "key", "insurer", cwd=tmp_path).returncode == 2
    assert (tmp_path / "insurer.key").read_bytes() == before
    assert cli("study", "key", "new", cwd=tmp_path).returncode == 0
    assert (tmp_path / "new.key").stat().st_mode & 0o077 == 0


def test_parties_say_whom_they_wait_for_and_give_up_in_the_end(tmp_path, capfd):
    outcomes = Trial(tmp_path, PARTIES).outcomes(DATA, ["hospital", "university"], wait=3)
    assert_all_fail(outcomes, "insurer", "did not come in time")
    assert capfd.readouterr().err.count("waiting for insurer") == 2


def lying(monkeypatch, lie):
    """The first worker that answers lies."""
    send, turns = transfers.send_answer, iter([lie])

    def send_answer(plan, stack, analyst):
        next(turns, lambda _: None)(stack.answer.sums)
        return send(plan, stack, analyst)

    monkeypatch.setattr(transfers, "send_answer", send_answer)


@pytest.mark.parametrize("split", ["variables", "observations"])
@pytest.mark.parametrize("lie", ["flipped", "scaled", "replayed"])
def test_a_wrong_answer_is_caught(tmp_path, monkeypatch, lie, split):
    parties = PARTIES if split == "variables" else PARTIES | {"hospital": ["a", "b"], "insurer": ["a", "b"]}
    trial, earlier = Trial(tmp_path, parties, split=split), []

    def tell(sums):
        q = 251 if split == "variables" else 2**521 - 1
        if lie == "flipped":
            sums[-1][1] = (int(sums[-1][1]) + 1) % q
        elif lie == "scaled":
            sums[-1][:] = sums[-1].astype(object) * 2 % q
        else:
            sums[:] = earlier

    with monkeypatch.context() as patch:
        lying(patch, earlier.extend)
        trial.summary(DATA)
    lying(monkeypatch, tell)
    assert_all_fail(trial.outcomes(DATA), "failed the check")


def test_a_malformed_answer_names_its_worker_and_a_spare_takes_over(tmp_path, monkeypatch, capfd):
    lying(monkeypatch, lambda sums: sums[0].fill(255))
    summary = Trial(tmp_path, {"spare": []} | PARTIES).outcomes(DATA)["university"]
    assert np.allclose(summary.cov(), FRAME[["a", "b"]].cov())
    assert "broke the protocol: a residue is out of range" in capfd.readouterr().err


@pytest.mark.parametrize("number", [signal.SIGKILL, signal.SIGSTOP])
@pytest.mark.parametrize("workers", [3, 4])
@pytest.mark.slow
def test_a_worker_that_is_lost_in_mid_share(tmp_path, monkeypatch, number, workers):
    monkeypatch.setattr(liveness, "SILENCE_SECONDS", 5.0)
    trial = Trial(tmp_path, {"hospital": ["a"], "victim": [], "insurer": ["b"], "w": [], "university": []}, workers=4)
    if workers == 3:
        text = trial.path.read_text()
        trial.path.write_text(text[: text.index("[parties.w]")] + text[text.index("[parties.university]") :])
    names, slabs, noises = [n for n in trial.names if n != "victim" and (n != "w" or workers == 4)], product.slabs, []
    with trial.process("victim") as victim:

        def fatal(*arguments):
            noises.append(arguments[3])
            os.kill(victim.pid, number)
            yield from slabs(*arguments)

        monkeypatch.setattr(product, "slabs", fatal)
        try:
            outcomes = trial.outcomes(DATA, names)
        finally:
            victim.kill()
    if workers == 3:
        assert_all_fail(outcomes, "victim was lost")
    else:
        assert np.allclose(outcomes["university"].cov(), FRAME[["a", "b"]].cov())
        assert len(set(noises)) == len(noises) > 2


def test_an_owner_that_is_lost_ends_the_study(tmp_path, monkeypatch):
    trial = Trial(tmp_path, {"insurer": ["b"], "hospital": ["a"], "w": [], "university": []}, workers=3)
    FRAME.to_csv(tmp_path / "b.csv")
    with trial.process("insurer", "--data", "b.csv") as victim:
        monkeypatch.setattr(product, "addends", lambda *_, own=product.addends: victim.kill() or own(*_))
        assert_all_fail(trial.outcomes(DATA, trial.names[1:]), "insurer was lost")


def test_a_spare_that_never_comes_is_not_waited_for(tmp_path, monkeypatch):
    monkeypatch.setattr(gathering, "SPARE_SECONDS", 0.2)
    assert Trial(tmp_path, {"spare": []} | PARTIES).outcomes(DATA, list(PARTIES))["university"].observations == 60


class Caller:
    """Calls a lone worker with any key and certificate, and by hand."""

    def __init__(self, trial, stack):
        self.trial, self.terms, self._stack = trial, read_terms(trial.path), stack

    def call(self, name, purpose, *notes, number=1, observations=60):
        """The open call, once it is greeted, or why it was refused."""
        folder, target = self.trial.folder, self.terms.parties["w"]
        files = ((folder / f"{name}.{suffix}").read_bytes() for suffix in ("key", "pem"))
        options = [("grpc.ssl_target_name_override", "party.sdgmm"), ("grpc.enable_http_proxy", 0)]
        channel = grpc.secure_channel(target.address, grpc.ssl_channel_credentials(target.pem, *files), options)
        attempt, outbox = pb.Attempt(number=number, observations=observations), queue.SimpleQueue()
        for note in (pb.Note(hello=pb.Hello(digest=self.terms.digest, purpose=purpose, attempt=attempt)), *notes):
            outbox.put(note.SerializeToString())
        self._stack.enter_context(channel)
        self._stack.callback(outbox.put, None)
        replies = channel.stream_stream(f"/{transport.SERVICE}/Talk", None, pb.Note.FromString)(iter(outbox.get, None))
        try:
            assert next(replies).hello.digest == self.terms.digest
        except grpc.RpcError as error:
            return f"{error.code().name}: {error.details()}"
        return replies


@pytest.fixture
def caller(tmp_path):
    trial = Trial(tmp_path, {"w": []} | PARTIES)
    with trial.process("w") as worker, ExitStack() as stack:
        stack.callback(worker.kill)
        assert "waiting for university" in worker.stderr.readline()
        yield Caller(trial, stack)


def test_a_stranger_and_a_certificate_signed_in_anothers_name(caller):
    folder = caller.trial.folder
    write_party_key(folder, "stranger")
    assert caller.call("stranger", pb.Hello.ANSWER).startswith("UNAVAILABLE")
    subjects = {name: party.certificate.subject for name, party in caller.terms.parties.items()}
    forged = _draft(subjects["university"].rfc4514_string()[3:], _key(folder / "forged.key"), 1, authority=False)
    signed = forged.issuer_name(subjects["insurer"]).sign(_key(folder / "insurer.key"), hashes.SHA256())
    (folder / "forged.pem").write_bytes(signed.public_bytes(serialization.Encoding.PEM))
    assert caller.call("forged", pb.Hello.ANSWER).startswith(("UNAVAILABLE", "PERMISSION_DENIED"))
    assert not isinstance(caller.call("university", pb.Hello.ANSWER), str)


def test_a_listed_party_that_may_sign_certificates_cannot_pose_as_another(tmp_path):
    """Such a certificate passes TLS, so only the comparison of bytes stops it."""
    trial = Trial(tmp_path, {"w": []} | PARTIES)
    key = _key(tmp_path / "insurer.key")
    name = x509.Name.from_rfc4514_string("CN=insurer")
    authority = _draft("insurer", key, 1, authority=True).issuer_name(name).sign(key, hashes.SHA256())
    victim = read_terms(trial.path).parties["university"].certificate.subject.rfc4514_string()[3:]
    forged = (
        _draft(victim, _key(tmp_path / "forged.key"), 1, authority=False).issuer_name(name).sign(key, hashes.SHA256())
    )
    for file, certificate in (("insurer.pem", authority), ("forged.pem", forged)):
        (tmp_path / file).write_bytes(certificate.public_bytes(serialization.Encoding.PEM))
    with trial.process("w") as worker, ExitStack() as stack:
        stack.callback(worker.kill)
        worker.stderr.readline()
        assert "does not list this certificate" in Caller(trial, stack).call("forged", pb.Hello.ANSWER)


def test_roles_and_second_requests(caller):
    for name, purpose, words in (
        ("insurer", pb.Hello.ANSWER, "only the analyst"),
        ("insurer", pb.Hello.WATCH, "only the analyst"),
        ("insurer", pb.Hello.ATTEND, "no such role"),
        ("insurer", pb.Hello.CONTRIBUTE, "no such attempt"),
    ):
        assert words in caller.call(name, purpose)
    assert "does not allow" in caller.call("university", pb.Hello.ANSWER, observations=2**60)
    answer = caller.call("university", pb.Hello.ANSWER)
    assert "only once" in caller.call("university", pb.Hello.ANSWER)
    assert "only an owner" in caller.call("university", pb.Hello.CONTRIBUTE)
    assert "no such attempt" in caller.call("insurer", pb.Hello.CONTRIBUTE, observations=59)
    first = caller.call("insurer", pb.Hello.CONTRIBUTE, pb.Note(data=bytes(100_000)))
    assert "only once" in caller.call("insurer", pb.Hello.CONTRIBUTE)
    assert next(answer).HasField("heartbeat")  # and no data, since the other owner has not contributed
    second = caller.call("hospital", pb.Hello.CONTRIBUTE, pb.Note(data=b"\xff" * 100_000))
    assert "hospital broke the protocol" in next(note for note in answer if note.HasField("end")).end.problem
    assert not any(isinstance(each, str) for each in (first, second))


def test_a_listed_party_cannot_serve_at_anothers_address(tmp_path):
    trial = Trial(tmp_path, PARTIES)
    address = read_terms(trial.path).parties["university"].address
    FRAME.to_csv(tmp_path / "b.csv")
    with trial.process("insurer", "--data", "b.csv", "--listen", address) as impostor:
        try:
            assert "another certificate answers" in str(trial.play("hospital", FRAME))
        finally:
            impostor.kill()


def test_an_owner_takes_no_plan_that_its_file_does_not_allow(tmp_path):
    terms = read_terms(Trial(tmp_path, {"spare": []} | PARTIES).path)
    assert Crew.of(terms, ["hospital"]).workers == ("spare", "insurer", "university")
    for lost in (["spare", "hospital"], ["nobody"], ["spare", "spare"]):
        with pytest.raises(sdgmm.Error, match="does not allow"):
            Crew.of(terms, lost)
