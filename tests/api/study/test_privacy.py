"""Every view of each kind of round, on one observation of two owners, over the field of five elements."""

from itertools import combinations, product
from types import SimpleNamespace

import numpy as np
import pytest

import sdgmm
from sdgmm._statistics.groups import Group
from sdgmm._study.holdings import integers
from sdgmm._study.rounds import blinding
from sdgmm._study.rounds import product as sharing
from sdgmm._study.rounds.plan import Crew, ProductPlan, ProductShape
from sdgmm._study.rounds.sums import SumPlan
from sdgmm.common.algebra.noise import Noise
from sdgmm.common.algebra.prime_field import PrimeField
from sdgmm.master.matrix import Matrix
from sdgmm.master.schemes.base import Size

Q = 5
FIELD = PrimeField(Q)


def every(count):
    return np.array(list(product(range(Q), repeat=count)), np.uint8).T


CREW = Crew(("u", "v", "w"), Size(1, 1, 3))


class TinyPlan(ProductPlan):
    checks = 1


def plan_for(columns, right=(), seeded=()):
    return TinyPlan(CREW, ProductShape((1, 0) if right else (1, 1), right, columns, 3), (FIELD,), seeded)


def all_shares(value, secret):
    """An owner's shares of one entry, by worker and row, with each possible noise in a column of its own."""
    noise = every(2)
    source = SimpleNamespace(fill=lambda _field, out: out.__setitem__(slice(None), noise.reshape(-1)))
    (slab,) = sharing.slabs(plan_for(Q * Q), [FIELD.array([[secret]])], [Matrix.of(np.full((1, Q * Q), value))], source)
    return np.array([FIELD.unpack(own[0], 2 * Q * Q).reshape(2, -1) for own in slab], int)


def all_addends(wanted):
    """For one entry: by worker, with each possible draw in a column."""
    source = SimpleNamespace(draw=lambda *_: every(3))
    return sharing.split_addend(FIELD, plan_for(1).weights[0], np.full(Q**3, wanted, np.uint8), source).astype(int)


def test_a_workers_view_does_not_depend_on_the_data_or_the_check():
    for value, secret, worker in product(range(Q), range(Q), range(3)):
        assert sorted([Q, 1] @ all_shares(value, secret)[worker]) == list(range(Q * Q))
    for wanted, pair in product(range(Q), ([0, 1], [0, 2], [1, 2])):  # even two workers' addends are uniform
        assert (np.bincount([Q, 1] @ all_addends(wanted)[pair]) == Q).all()


def analysts_view(a, b, secret, worker, addends):
    """The distribution of one worker's shares and addend, and of all answers.

    Given the shares, the entries of the answers are independent, so it is held as each entry's own distribution.
    """
    first, second = all_shares(a, secret[0]), all_shares(b, secret[1])
    first, second = first.repeat(Q * Q, axis=2), np.tile(second, Q * Q)
    stack = np.stack([first[:, 0], second[:, 0], first[:, 1] + second[:, 1]])
    seen = Q ** np.arange(4) @ np.vstack([first[worker], second[worker]])
    tables = []
    for i, j in zip(*np.triu_indices(3), strict=True):
        answers = ((stack[i] * stack[j])[:, :, None] + addends[:, None]) % Q
        tables.append(np.sort(np.tensordot(Q ** np.arange(3), answers, 1) * Q + addends[worker], axis=1))
    rows = np.column_stack([seen, *tables])
    return np.unique(rows, axis=0, return_counts=True)


def same(first, second):
    return all(np.array_equal(*pair) for pair in zip(first, second, strict=True))


@pytest.mark.parametrize("worker", [0, *(pytest.param(other, marks=pytest.mark.slow) for other in (1, 2))])
def test_an_analyst_who_is_a_worker_learns_only_the_result_and_without_addends_more(worker):
    with_addends, without, told_apart = all_addends(0), np.zeros((3, 1), int), False
    for (a, b), secret in product(product(range(Q), repeat=2), [(0, 0), (1, 3), (4, 2)]):
        twin = -a % Q, -b % Q  # the only other input with the same Gram matrix
        assert same(*(analysts_view(*data, secret, worker, with_addends) for data in ((a, b), twin)))
        told_apart |= not same(*(analysts_view(*data, secret, worker, without) for data in ((a, b), twin)))
    assert told_apart
    assert not same(*(analysts_view(a, 1, (1, 1), worker, with_addends) for a in (1, 2)))


def right_shares(value):
    """The second owner's shares of one entry on the right side, by worker, with each possible noise in a column."""
    source = SimpleNamespace(fill=lambda _field, out: out.__setitem__(slice(None), np.arange(Q)))
    (slab,) = sharing.slabs(plan_for(Q, (0, 1)), [], [None, Matrix.of(np.full((1, Q), value))], source)
    return np.array([FIELD.unpack(own[0], Q) for own in slab], int)


def rectangular_view(a, b, secret, worker, addends):
    """As `analysts_view`, for the product of a on the left with b on the right."""
    left, right = all_shares(a, secret).repeat(Q, axis=2), np.tile(right_shares(b), Q * Q)
    seen = Q ** np.arange(3) @ np.vstack([left[worker], right[worker]])
    tables = []
    for row in range(2):
        answers = ((left[:, row] * right)[:, :, None] + addends[:, None]) % Q
        assert (np.tensordot(plan_for(1).weights[0][0], answers, 1) % Q == a * b * secret**row % Q).all()
        tables.append(np.sort(np.tensordot(Q ** np.arange(3), answers, 1) * Q + addends[worker], axis=1))
    return np.unique(np.column_stack([seen, *tables]), axis=0, return_counts=True)


@pytest.mark.parametrize("worker", range(3))
def test_a_rectangular_product_shows_only_the_product_and_without_addends_more(worker):
    assert all(sorted(right_shares(value)[worker]) == list(range(Q)) for value in range(Q))
    for addends, private in ((all_addends(0), True), (np.zeros((3, 1), int), False)):
        first, alike = {}, []
        for a, b, secret in product(range(Q), range(Q), (0, 2)):
            view = rectangular_view(a, b, secret, worker, addends)
            alike.append(same(view, first.setdefault((a * b % Q, secret), view)))
        assert all(alike) == private
        assert not same(first[1, 2], first[2, 2])


@pytest.mark.parametrize("seeded", range(3))
def test_a_key_stands_for_its_workers_share_and_the_others_shares_stay_uniform(seeded):
    plan = plan_for(1, seeded=(seeded,))
    generator = plan.codes[0].generators[0].astype(int)
    assert generator[:, seeded].tolist() == [0, 1]
    for value, worker in product(range(Q), range(3)):
        assert sorted((generator[0, worker] * value + generator[1, worker] * np.arange(Q)) % Q) == list(range(Q))


def test_every_contribution_has_keys_and_noise_of_its_own():
    plan = ProductPlan.of(CREW, ProductShape((1, 0), (1, 0), 500, 20), 1)
    secrets, zeros = sharing.draw_secrets(plan), Matrix.of(np.zeros((1, 500)))
    first, second = (list(sharing.contribution(plan, secrets, [zeros, zeros])) for _ in range(2))
    for worker, count in enumerate([2 * len(plan.fields), 1, 2 * len(plan.fields)]):  # the second gets a key
        pieces = [bytes(piece)[:16] for parcels in first + second for piece in parcels[worker] if len(piece) >= 16]
        assert len(set(pieces)) == len(pieces) == 2 * count


def dealt(plan, value):
    """An owner's shares of one entry of a sum, by worker, with each possible polynomial in a column."""
    degree = plan.crew.size.collusion
    count = plan.field.order**degree
    draws = np.array([[*each, 0] for each in product(range(plan.field.order), repeat=degree)], np.uint8).T
    shares = plan.deal(np.full(count, value), count, SimpleNamespace(draw=lambda *_: draws))
    return np.array([plan.field.unpack(share, count) for share in shares], int)


@pytest.mark.parametrize(("order", "collusion"), [(5, 1), (7, 2)])
def test_a_receiver_with_x_workers_learns_only_the_sum(order, collusion):
    workers = 2 * collusion + 1
    plan = SumPlan(Crew(tuple("uvwxy"[:workers]), Size(1, collusion, workers)), PrimeField(order), 1)
    for corrupt in map(list, combinations(range(workers), collusion)):
        views = {}
        for a, b in product(range(order), repeat=2):
            first, second = dealt(plan, a), dealt(plan, b)
            assert np.unique(first[corrupt], axis=1).shape[1] == order**collusion
            first, second = first.repeat(second.shape[1], axis=1), np.tile(second, first.shape[1])
            answers = (first + second) % order
            assert (plan.reveal(list(answers)) % order == (a + b) % order).all()
            view = np.sort(
                order ** np.arange(workers + 2 * collusion) @ np.vstack([first[corrupt], second[corrupt], answers])
            )
            assert np.array_equal(view, views.setdefault((a + b) % order, view))


@pytest.mark.parametrize(("order", "collusion"), [(5, 1), (7, 2)])
def test_every_lie_of_x_workers_in_a_sum_is_caught(order, collusion):
    workers = 2 * collusion + 1
    plan = SumPlan(Crew(tuple("uvwxy"[:workers]), Size(1, collusion, workers)), PrimeField(order), 1)
    honest = dealt(plan, 3)[:, -1:]
    for liars, errors in product(combinations(range(workers), collusion), product(range(order), repeat=collusion)):
        if any(errors):
            answers = honest.copy()
            answers[list(liars), 0] += errors
            with pytest.raises(sdgmm.Error, match="failed the check"):
                plan.reveal(list(answers % order))


def test_the_addends_that_are_sent_are_fresh_and_cancel():
    plan = ProductPlan(CREW, ProductShape((15, 15), (), 1, 3), (PrimeField(251),))
    first, second = (
        np.array([np.frombuffer(own[0], np.uint8) for own in next(sharing.addends(plan, Noise()))], int)
        for _ in range(2)
    )
    assert not (plan.weights[0].astype(int) @ first % 251).any()
    assert (first == second).mean() < 0.03


def test_centre_and_scale_follow_from_the_mean_and_the_norm_alone():
    """Both rows have the mean 10 and the same norm, but largest entries of different binary orders."""
    rows = 10 + np.array([[3.0] * 8 + [-3.0] * 8, [8, -8, 2, -2, 2, -2] + [0] * 10])
    scales = integers.Centring.of(Group.of(Matrix.of(rows), "rows"), 61).scales()
    assert scales[0] == scales[1]


def test_every_key_becomes_a_point_of_the_curve_itself():
    prime = 2**255 - 19
    for number in range(50):
        u = int.from_bytes(blinding.to_point(b"salt", str(number)), "little")
        assert pow(u**3 + 486662 * u * u + u, (prime - 1) // 2, prime) == 1
