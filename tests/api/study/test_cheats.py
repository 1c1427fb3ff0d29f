"""Scripted cheats. Where a defence can be taken away, the same script shows that the attack works without it."""

import contextlib

import numpy as np
import pandas as pd
import pytest
from in_memory import Switchboard, write_study

import sdgmm
from sdgmm._study.analyses import newton, stacked
from sdgmm._study.analyses.exchange import NoResult
from sdgmm._study.network.waiting import together
from sdgmm._study.roles import analyst, leading, rows, transfers
from sdgmm._study.roles.transcript import send_numbers
from sdgmm._study.rounds import matching, product, released, signatures, sums
from sdgmm._study.rounds.blinding import Blinder
from sdgmm.common.algebra import triangle
from sdgmm.common.arrays import as_bytes
from sdgmm.common.rpc import framing
from sdgmm.common.stubs import study_pb2 as pb

generator = np.random.default_rng(0)
FRAME = pd.DataFrame(generator.normal(size=(300, 2)), columns=["a", "b"])
FRAME["y"] = (generator.random(300) < 1 / (1 + np.exp(-FRAME.a))).astype(int)
FRAME["id"] = [f"p{at}" for at in range(300)]
OWNERS = {"hospital": ["a"], "insurer": ["b", "y"]}
SITES = {"hospital": ["a", "b", "y"], "insurer": ["a", "b", "y"]}
LOGISTIC = {"m": {"family": "logistic", "formula": "y ~ a + b"}}
formats = pytest.mark.parametrize("version", [1, 2])
splits = pytest.mark.parametrize("split", ["variables", "observations"])


def board(folder, split="variables", **keys):
    return Switchboard(write_study(folder, OWNERS if split == "variables" else SITES, split=split, **keys))


def data(split="variables"):
    if split == "variables":
        return dict.fromkeys(OWNERS, FRAME)
    return {"hospital": FRAME[:100], "insurer": FRAME[100:]}


def assert_refused(outcomes, words, by=("hospital", "insurer")):
    assert all(isinstance(outcome, sdgmm.Error) for outcome in outcomes.values()), outcomes
    assert any(words in str(outcomes[name]) for name in by), outcomes


def editing(edit):
    """Return a tamper function that lets `edit(sender, receiver, note)` change notes in flight."""

    def tamper(sender, receiver, message):
        if isinstance(note := framing.parse(message, pb.Note), memoryview):
            return message
        edit(sender, receiver, note)
        return note.SerializeToString()

    return tamper


def guess_keys(monkeypatch, study, signed):
    """The analyst adds its guesses to the list that it passes to the hospital. Return the keys that it recovers."""
    recovered, salts = [], []
    study.tamper = editing(lambda _sender, _receiver, note: note.HasField("begin") and salts.append(note.begin.salt))
    guesses = [f"p{at}" for at in range(1000)]

    async def relay(net, owners):
        (_, own), (other, theirs) = await together(rows._receive_list(line, 10**6, 32) for line in owners)
        blinder = Blinder(net.terms.digest + salts[0])
        padded = bytes(theirs) + blinder.keys(guesses, range(1000), lambda *_: None)
        note = pb.Rows(count=other.count + 1000, signature=other.signature if signed else b"")
        await owners[0].send(pb.Note(rows=note), [padded])
        back = (await rows._receive_list(owners[0], 10**6, 32))[1][len(theirs) :]
        hits = matching.common_positions([back, blinder.points(own, lambda *_: None)])[0]
        recovered.extend(guesses[at] for at in hits)
        raise sdgmm.Error("the cheat is done")

    monkeypatch.setattr(rows, "_relay_keys", relay)
    return recovered


@formats
def test_guesses_added_to_a_list_of_keys_are_refused(tmp_path, monkeypatch, version):
    study = board(tmp_path, format=version, key="id")
    recovered = guess_keys(monkeypatch, study, signed=True)
    assert_refused(
        study.outcomes(data()), "the list of blinded keys that it passed on is not the one that insurer signed"
    )
    assert not recovered

    monkeypatch.setattr(signatures, "is_signed_by", lambda *_: True)
    study = board(tmp_path, format=version, key="id")
    recovered = guess_keys(monkeypatch, study, signed=True)
    study.outcomes(data())
    assert sorted(recovered) == sorted(FRAME.id)


@formats
def test_an_unsigned_list_of_keys_is_refused_or_in_format_1_warned_of(tmp_path, monkeypatch, version):
    study = board(tmp_path, format=version, key="id")
    recovered = guess_keys(monkeypatch, study, signed=False)
    outcomes = study.outcomes(data())
    if version == 1:
        assert any("unsigned" in line and "added guesses" in line for line in study.said["hospital"])
    else:
        assert_refused(outcomes, "unsigned list of blinded keys")
        assert not recovered


@pytest.mark.parametrize("lie", ["its own list", "another salt"])
def test_a_signed_list_is_good_only_for_its_turn_and_its_run(tmp_path, monkeypatch, lie):
    async def reflect(net, owners):
        note, own = await rows._receive_list(owners[0], 10**6, 32)
        await owners[0].send(pb.Note(rows=note), [own])
        await owners[0].receive("rows")

    def resalt(_sender, receiver, note):
        if note.HasField("begin") and receiver == "hospital":
            note.begin.salt = bytes(32)

    study = board(tmp_path, key="id")
    if lie == "its own list":
        monkeypatch.setattr(rows, "_relay_keys", reflect)
    else:
        study.tamper = editing(resalt)
    assert_refused(study.outcomes(data()), "is not the one that")


@formats
def test_the_analyst_cannot_pair_people_that_did_not_match(tmp_path, monkeypatch, version):
    """With each owner's unmatched rows, it would learn about the people that the other owner does not know."""
    compare = matching.common_positions
    others = lambda lists: [np.setdiff1d(np.arange(200), own).astype("<u4") for own in compare(lists)]  # noqa: E731
    monkeypatch.setattr(matching, "common_positions", others)
    tables = {"hospital": FRAME[:200], "insurer": FRAME[100:]}
    assert_refused(board(tmp_path, format=version, key="id").outcomes(tables), "the owners were given different")
    monkeypatch.setattr(matching, "hash_of_keys", lambda *_: b"")
    result = board(tmp_path, format=version, key="id").result(tables)
    assert getattr(result, "summary", result).means["a"] == pytest.approx(FRAME.a[:100].mean())


def different_secrets(monkeypatch):
    """The analyst gives the hospital U = (1, 0, 0, 0) and the insurer U = 0. Returns the check rows that it gets."""
    seen, turns = [], iter([1, 0])
    monkeypatch.setattr(
        product, "packed_secrets", lambda *_: [sums.WIDE_FIELD.pack(np.array([next(turns), 0, 0, 0], object))]
    )

    def decode(plan, secrets, totals):
        seen.append(triangle.unpack(totals[0], 5)[4, 0] / 2**280)
        raise sdgmm.Error("the cheat is done")

    monkeypatch.setattr(product, "decode", decode)
    return seen


def test_different_check_rows_for_the_sites_are_refused(tmp_path, monkeypatch):
    seen = different_secrets(monkeypatch)
    outcomes = board(tmp_path, "observations", format=1).outcomes(data("observations"))
    assert_refused(outcomes, "the owners were given different check rows")
    assert not seen

    monkeypatch.setattr(released, "agreement", lambda _: b"")
    seen = different_secrets(monkeypatch)
    board(tmp_path, "observations", format=1).outcomes(data("observations"))
    assert seen == [pytest.approx((FRAME.a[:100] ** 2).sum(), rel=1e-12)]


def choose_rows(monkeypatch, signed):
    """The analyst tells each owner that the other has only its first 40 rows complete."""

    async def relay(net, owners):
        notes = [(await line.receive("rows")).rows for line in owners]
        flags = [await line.receive_bytes(38) for line in owners]
        chosen = as_bytes(np.packbits(np.arange(300) < 40))
        for at, line in enumerate(owners):
            marks = [note.signature for note in notes] if signed else []
            lists = [flags[0], chosen] if at == 0 else [chosen, flags[1]]
            await line.send(pb.Note(rows=pb.Rows(count=300, signatures=marks)), lists if signed else [chosen])
        return rows.Matched(40)

    monkeypatch.setattr(rows, "_relay_flags", relay)


@formats
def test_the_analyst_cannot_choose_the_rows(tmp_path, monkeypatch, version):
    choose_rows(monkeypatch, signed=True)
    assert_refused(
        board(tmp_path, format=version).outcomes(data()), "the list of complete rows that it passed on is not"
    )
    monkeypatch.setattr(signatures, "is_signed_by", lambda *_: True)
    result = board(tmp_path, format=version).result(data())
    assert getattr(result, "summary", result).observations == 40


def test_unsigned_flags_are_refused_or_in_format_1_warned_of(tmp_path, monkeypatch):
    choose_rows(monkeypatch, signed=False)
    assert_refused(board(tmp_path).outcomes(data()), "unsigned list of complete rows")
    (study := board(tmp_path, format=1)).result(data())
    assert any("unsigned" in line and "chosen which rows" in line for line in study.said["insurer"])


@splits
def test_owners_cannot_be_given_different_coefficients(tmp_path, monkeypatch, split):
    async def announce(self, numbers):
        self._transcript.add(as_bytes(np.array(numbers, float)))
        for at, line in enumerate(self._owners.values()):
            await send_numbers(
                line, np.array(numbers, float) + (np.arange(len(numbers)) == 1) * at * (len(numbers) > 2)
            )

    monkeypatch.setattr(leading.Leading, "announce", announce)
    outcomes = board(tmp_path, split, models=LOGISTIC).outcomes(data(split))
    assert_refused(outcomes, "the owners were given different coefficients")


def test_an_owners_bound_cannot_be_changed_on_its_way_to_the_other(tmp_path, monkeypatch):
    announce = leading.Leading.announce
    monkeypatch.setattr(leading.Leading, "announce", lambda self, n: announce(self, [1, 1] if len(n) == 2 else n))
    assert_refused(board(tmp_path, models=LOGISTIC).outcomes(data()), "another bound than this owner gave")


def probing(monkeypatch, probe):
    """The analyst runs `probe(rounds, start)` in place of Newton's method."""

    async def fit(rounds, model):
        await probe(rounds, await rounds.start())
        await rounds.stop()
        raise NoResult("the cheat is done")

    monkeypatch.setattr(newton, "fit", fit)


@splits
def test_an_owner_answers_no_more_than_25_rounds(tmp_path, monkeypatch, split):
    answered = []

    async def probe(rounds, start):
        for _ in range(100):
            answered.append(await rounds.derivatives(np.zeros(3), newton.Accuracy(1, 1)))

    probing(monkeypatch, probe)
    assert_refused(
        board(tmp_path, split, models=LOGISTIC).outcomes(data(split)), "more than 25 rounds of the model 'm'"
    )
    assert len(answered) == 24


@splits
@pytest.mark.parametrize("robust", [False, True])
def test_robust_errors_come_only_if_the_file_asks_and_only_once(tmp_path, monkeypatch, split, robust):
    async def probe(rounds, start):
        await rounds.meat(np.zeros(3), 1)
        await rounds.meat(np.ones(3), 1)

    probing(monkeypatch, probe)
    outcomes = board(tmp_path, split, models={"m": LOGISTIC["m"] | {"robust": robust}}).outcomes(data(split))
    assert_refused(
        outcomes, "after that of the robust errors" if robust else "a round that the model 'm' does not have"
    )


def test_weights_that_rest_on_one_row_blot_out_the_round(tmp_path, monkeypatch):
    """With a steep slope, a Poisson model's information is that of the row with the largest value."""
    seen = []

    async def probe(rounds, start):
        await rounds._leader.announce([1, 0, 40, 0, 0, 0, 0])
        seen.append(await rounds._leader.sum(stacked._entries(1, 3)))

    probing(monkeypatch, probe)
    models = {"m": LOGISTIC["m"] | {"family": "poisson"}}
    board(tmp_path, "observations", models=models).outcomes(data("observations"))
    board(tmp_path, "observations", models=models, min_count=1).outcomes(data("observations"))
    blotted, open_sum = seen
    assert min(abs(entry) for entry in blotted) > 2**480
    assert open_sum[-4] / open_sum[-6] == pytest.approx(FRAME.b[FRAME.a.idxmax()], abs=0.01)


def test_an_owner_refuses_a_predictor_beyond_64(tmp_path, monkeypatch):
    seen = []

    async def probe(rounds, start):
        seen.append(await rounds.derivatives(np.array([0, 1e4, 0]), newton.Accuracy(1, 1)))
        await rounds._leader.sum(1)  # it asks for a round all the same

    probing(monkeypatch, probe)
    assert_refused(board(tmp_path, models=LOGISTIC).outcomes(data()), "out of order")
    assert seen == [None]


@splits
def test_a_withheld_analysis_cannot_be_run_anyway(tmp_path, monkeypatch, split):
    def clear(sender, _receiver, note):
        if note.HasField("verdicts") and sender != "university":
            note.verdicts.rules[0] = ""

    study = board(tmp_path, split, min_observations=301)
    study.tamper = editing(clear)
    assert_refused(study.outcomes(data(split)), "it wants to run the summary, which this owner has withheld")


def test_the_counts_cannot_be_skipped_and_never_reach_the_analyst(tmp_path, monkeypatch):
    study = board(tmp_path, "observations", min_observations=301, helpers=2)
    got = []
    study.tamper = lambda sender, receiver, message: got.append((sender, receiver, message)) or message
    study.outcomes(data("observations"))
    answers = {(s, r) for s, r, message in got if isinstance(framing.parse(message, pb.Note), memoryview)}
    assert ("university", "hospital") in answers
    assert ("university", "university") not in answers

    async def skip(self):
        await together(line.send(pb.Note(ready=pb.Signal())) for line in self._owners.values())

    monkeypatch.setattr(leading.Leading, "count", skip)
    assert_refused(board(tmp_path, "observations").outcomes(data("observations")), "it skipped the counts")


@splits
def test_a_round_is_repeated_only_on_fewer_workers(tmp_path, monkeypatch, split):
    async def twice(self, header, play):
        await self._try(header, play)
        await self._try(header, play)

    monkeypatch.setattr(leading.Leading, "_round", twice)
    assert_refused(board(tmp_path, split).outcomes(data(split)), "a new attempt must leave out more workers")


@splits
@pytest.mark.parametrize("liar", ["hospital", "university", "insurer"])
def test_a_wrong_answer_in_a_later_round_is_caught_even_from_an_owner(tmp_path, monkeypatch, split, liar):
    study, calls = board(tmp_path, split, models=LOGISTIC), []

    def lies(line):
        calls.append(line._connection._route[0])
        return calls[-1] == liar and calls.count(liar) == 4

    async def send_answer(plan, stack, line, send=transfers.send_answer):
        if lies(line):
            stack.answer.sums[0][0] = (int(stack.answer.sums[0][0]) + 1) % plan.fields[0].order
        await send(plan, stack, line)

    async def add_up(plan, owners, receivers, honest=transfers.add_up):
        if not lies(receivers[0]):
            return await honest(plan, owners, receivers)
        shares = await together(transfers.receive_elements(line, plan.field, plan.entries) for line in owners)
        return await receivers[0].send(None, [plan.add([*shares, np.arange(plan.entries, dtype=object)])])

    monkeypatch.setattr(transfers, "send_answer", send_answer)
    monkeypatch.setattr(transfers, "add_up", add_up)
    assert_refused(study.outcomes(data(split)), "failed the check", ["university"])


@splits
@pytest.mark.parametrize("moment", [10, *(pytest.param(at, marks=pytest.mark.slow) for at in (0, 1, 4, 9, 11, 16))])
def test_a_lost_worker_costs_one_round(tmp_path, split, moment):
    path = write_study(tmp_path, OWNERS if split == "variables" else SITES, split=split, models=LOGISTIC, helpers=2)
    path.write_text(path.read_text().replace('"hospital.pem", "worker" = true', '"hospital.pem"'))
    numbers, heard = {False: [], True: []}, []

    def play(fatal):
        def watch(sender, receiver, note):
            if note.HasField("round") and (sender, receiver) == ("hospital", "insurer"):
                numbers[fatal].append(note.round.number)
            if fatal and receiver == "helper0" and note.HasField("round"):
                heard.append(sender)
                if len(heard) == moment + 1:
                    study.kill("helper0")

        study = Switchboard(path, editing(watch))
        return study.result(data(split)).models["m"]

    calm, troubled = play(False), play(True)
    assert len(heard) > moment
    assert np.allclose(troubled.coef, calm.coef, rtol=1e-5)
    assert len(numbers[True]) - len(set(numbers[True])) <= 1


@formats
def test_only_the_analyst_hears_the_rule(tmp_path, version):
    study, heard = board(tmp_path, format=version, helpers=1), []
    study.tamper = lambda sender, receiver, message: heard.append((receiver, message)) or message
    outcomes = study.outcomes(data() | {"hospital": FRAME.assign(a=np.arange(300) == 7)})
    assert {receiver for receiver, message in heard if b"min_count" in message} == {"university"}
    assert "min_count" in str(outcomes["university"])
    assert not any("min_count" in f"{outcomes[name]} {study.said[name]}" for name in ("insurer", "helper0"))


def test_an_unexpected_error_of_the_analyst_reaches_the_others_only_by_its_type(tmp_path, monkeypatch):
    study, heard = board(tmp_path), []
    study.tamper = lambda sender, receiver, message: heard.append(message) or message
    monkeypatch.setattr(analyst, "_results", lambda *_: float("secret"))
    with contextlib.suppress(ValueError):
        study.outcomes(data())
    assert any(b"it failed with ValueError" in message for message in heard)
    assert not any(b"secret" in message for message in heard)
