"""Degree tables and generator matrices of the user's own, against galois and Python's integers."""

import json
import pickle
import re
from itertools import combinations, product

import galois
import numpy as np
import processes
import pytest
from oracles import exact_product
from relay import Relay

import sdgmm

GF = galois.GF(251, compile="python-calculate")
A = np.random.default_rng(0).integers(-99, 99, (4, 31))


def powers(exponents, workers, field=GF):
    return field(np.arange(1, workers + 1)) ** np.array(exponents)[:, None]


@pytest.mark.parametrize(
    ("exponents", "collusion", "threshold"),
    [("0,1,3,4", 1, 9), ("2, 3, 0", 1, 6), ("0,1,3,4", 2, 9), ("5,70000", 1, 3)],
)
def test_a_table_runs(cluster, exponents, collusion, threshold):
    g, report = sdgmm.gram(A, cluster=cluster, scheme=f"table:{exponents}", collusion=collusion, return_report=True)
    assert g.tolist() == exact_product(A).tolist()
    assert (report.partitions, report.threshold) == (exponents.count(",") + 1 - collusion, threshold)


def test_the_papers_table_costs_what_its_scheme_does():
    own, named = (sdgmm.plan((9, 8400), 14, scheme=name, partitions=4) for name in ("table:0,1,3,7,8", "sdgmm2"))
    assert (own.threshold, own.upload_bytes) == (14, named.upload_bytes)


def test_a_table_is_accepted_exactly_when_each_useful_degree_stands_alone():
    for exponents in product(range(5), repeat=3):
        cells = [a + b for a in exponents for b in exponents]
        try:
            accepted = sdgmm.plan((2, 9), 6, scheme=f"table:{','.join(map(str, exponents))}", modulus=251)
        except sdgmm.PlanError:
            accepted = None
        assert bool(accepted) == all(cells.count(2 * useful) == 1 for useful in exponents[:2]), exponents


@pytest.mark.parametrize(
    ("scheme", "keywords", "words"),
    [
        ("table:0,1,2", {}, "the useful degree 2 = 1 + 1 is also 0 + 2"),
        ("table:0,3,3", {"collusion": 2}, "noise exponent 3 is repeated"),
        ("table:0,1,3", {"partitions": 3}, "has 3 exponents, but p = 3 and collusion 1 need 4"),
        ("table:0", {}, "has 1 exponent,"),
        ("table:0,1,3,7,8", {}, "needs 14 workers"),
        ("table:0,-1", {}, "not a degree table"),
        ("table:", {}, "not a degree table"),
        ("table:" + "1," * 200, {}, "the limit is 100"),
        ("table:0,1,11", {"modulus": 11}, "needs a field of at least"),
    ],
)
def test_a_bad_table_is_refused_with_its_cause(cluster, scheme, keywords, words):
    with pytest.raises(sdgmm.PlanError, match=re.escape(words)):
        sdgmm.gram(A, cluster=cluster, scheme=scheme, **keywords)


def test_privacy_that_cannot_be_checked_is_refused():
    with pytest.raises(sdgmm.PlanError, match="too many such sets"):
        sdgmm.plan((2, 9), 99, scheme="table:0,1,2,4,8,13,21,31", collusion=7)
    noise = GF.Random((8, 40), seed=1)
    with pytest.raises(sdgmm.PlanError, match="76,904,685 sets of 8 of its 40 workers, too many to check"):
        sdgmm.plan((2, 9), 40, scheme=sdgmm.LinearScheme(np.vstack([powers([0], 40), noise]), 1))
    with pytest.raises(sdgmm.PlanError, match="too many to check"):
        sdgmm.plan((2, 9), 99, scheme=sdgmm.LinearScheme(powers(range(9), 99), 1), stragglers=9)


@pytest.mark.parametrize("order", [251, 2**4, 2**61 - 1])
@pytest.mark.parametrize("seeded", [False, True])
def test_a_generator_runs_over_its_field(cluster, order, seeded):
    field = galois.GF(order, compile="python-calculate") if order < 1000 else galois.GF(order, primitive_element=37)
    a, scheme = field.Random((3, 11), seed=2), sdgmm.LinearScheme(powers([0, 1, 2], 6, field), 1)
    scheme = pickle.loads(pickle.dumps(scheme))
    g, report = sdgmm.gram(a, cluster=cluster, scheme=scheme, seeded=seeded, return_report=True)
    assert np.array_equal(g, (a[:, None] * a[None]).sum(axis=2))
    assert (report.scheme, report.collusion, report.threshold, len(report.upload_by_worker)) == ("linear", 2, 5, 6)


def test_a_generator_goes_through_a_master_and_outlasts_a_loss(cluster):
    scheme = sdgmm.LinearScheme(powers([0, 1, 3], 7), 2)
    with processes.liar("flip") as liar, processes.master([liar.address, *cluster.addresses[:6]]) as master:
        g, report = sdgmm.gram(
            A, cluster=sdgmm.RemoteCluster(master.address), scheme=scheme, modulus=251, stragglers=1, return_report=True
        )
        assert liar.address not in report.responders
    assert g.tolist() == exact_product(A, modulus=251).tolist()


def test_verdicts_on_random_generators_agree_with_ranks_from_galois():
    field, verdicts = galois.GF(5, compile="python-calculate"), set()
    rank = np.linalg.matrix_rank
    for seed in range(120):
        x = 1 + seed % 2
        f = field.Random((1 + x, 3 * x + seed % 3 - (x - 1)), low=seed % 4 // 2, seed=seed)
        pairs = np.stack([f[a] * f[b] for a in range(1 + x) for b in range(a, 1 + x)])
        decodes = rank(pairs) > rank(pairs[1:])
        sets = list(map(list, combinations(range(f.shape[1]), x)))
        leaking = [workers for workers in sets if rank(f[:, workers]) > rank(f[1:, workers])]
        try:
            sdgmm.plan((2, 9), 9, scheme=sdgmm.LinearScheme(f, 1))
            verdict = "accepted"
        except sdgmm.PlanError as error:
            verdict = str(error)
        if leaking:
            assert f"{', '.join(map(str, leaking[0]))} (its columns, counting from 0) would learn" in verdict
        elif any(rank(f[1:, workers]) < x for workers in sets):
            assert "is not independent" in verdict
        else:
            assert verdict == "accepted" if decodes else "does not decode" in verdict
        verdicts.add(verdict[:24])
    assert len(verdicts) == 4


def test_a_refused_generator_sends_nothing(cluster):
    bare = powers([0, 1, 3], 6)
    bare[2, 4] = 0
    cases = {"worker 4 .* would learn": bare, "clash: 0·2, 1·1": powers([0, 1, 2], 6)}
    with Relay(cluster.addresses[0]) as relay:
        for words, generator in cases.items():
            with pytest.raises(sdgmm.PlanError, match=words):
                sdgmm.gram(
                    GF(A % 251),
                    cluster=sdgmm.Cluster([relay.address, *cluster.addresses[1:]]),
                    scheme=sdgmm.LinearScheme(generator, 2),
                )
        assert relay.uploaded == 0


def test_a_generator_is_not_bent_to_fit(cluster):
    scheme = sdgmm.LinearScheme(powers([0, 1, 3], 6), 2)
    cases = {
        "its generator's field": {"modulus": 257},
        "pass gram an array": {},
        "needs as many noise rows": {"modulus": 251, "collusion": 2},
        "is for p = 2": {"modulus": 251, "partitions": 1},
        "no columns to spare": {"modulus": 251, "stragglers": 1},
    }
    for words, keywords in cases.items():
        with pytest.raises(sdgmm.Error, match=words):
            sdgmm.gram(A, cluster=cluster, scheme=scheme, **keywords)
    for generator, partitions in ((np.ones((2, 3), int), 1), (GF([1, 2]), 1), (powers([0, 1], 3), 2)):
        with pytest.raises(sdgmm.InputError, match="generator"):
            sdgmm.LinearScheme(generator, partitions)


def test_plan_draws_the_table():
    lines = processes.cli("plan", "--table", "--scheme", "table:0,1,3,7,8").stdout.splitlines()
    assert lines[5].split() == ["7", "|", "7", "8", "10", "[14]", "15"]
    assert re.findall(r"\[(\d+)]", "".join(lines)) == ["0", "2", "6", "14"]
    assert lines[-1].endswith("the threshold is 14.")


def test_plan_prices_the_losers_as_they_would_be_planned():
    found = json.loads(processes.cli("plan", "--shape", "32x42000", "--workers", 9, "--dtype", "int8", "--json").stdout)
    lost = {(rival["scheme"], rival["partitions"]): rival for rival in found["lost"]}
    assert lost["orthogonal", 8]["reason"] == "needs 10 workers"
    matdot = sdgmm.plan((32, 42_000), 9, dtype="int8", scheme="matdot", seeded=True)
    assert lost["matdot", matdot.partitions]["upload_bytes"] == matdot.upload_bytes
    assert lost["matdot", matdot.partitions]["reason"] == "uploads 3.5 times as much"  # 4 against 8/7
