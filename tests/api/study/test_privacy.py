"""Every view of one observation of two owners' variables, over the field of five elements."""

from itertools import product
from types import SimpleNamespace

import numpy as np
import pytest

from sdgmm._statistics.groups import Group
from sdgmm._study import matching, numbers, sharing
from sdgmm._study.plan import Plan
from sdgmm.common.algebra.noise import Noise
from sdgmm.common.algebra.prime_field import PrimeField
from sdgmm.master.matrix import Matrix
from sdgmm.master.schemes.base import Size

Q = 5
FIELD = PrimeField(Q)


def every(count):
    return np.array(list(product(range(Q), repeat=count)), np.uint8).T


def plan_for(columns):
    return Plan(("u", "v", "w"), Size(1, 1, 3), (FIELD,), 2, 1, columns)


def all_shares(value, secret):
    """An owner's shares of one entry, by worker and row, with each possible noise in a column of its own."""
    noise = every(2)
    source = SimpleNamespace(fill=lambda _field, out: out.__setitem__(slice(None), noise.reshape(-1)))
    (slab,) = sharing.slabs(plan_for(Q * Q), [FIELD.array([[secret]])], Matrix.of(np.full((1, Q * Q), value)), source)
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


def test_the_addends_that_are_sent_are_fresh_and_cancel():
    plan = Plan(("u", "v", "w"), Size(1, 1, 3), (PrimeField(251),), 30, 6, 1)
    first, second = (
        np.array([np.frombuffer(own[0], np.uint8) for own in sharing.addends(plan, [None], None, Noise())], int)
        for _ in range(2)
    )
    assert not (plan.weights[0].astype(int) @ first % 251).any()
    assert (first == second).mean() < 0.03


def test_centre_and_scale_follow_from_the_mean_and_the_norm_alone():
    """Both rows have the mean 10 and the same norm, but largest entries of different binary orders."""
    rows = 10 + np.array([[3.0] * 8 + [-3.0] * 8, [8, -8, 2, -2, 2, -2] + [0] * 10])
    scales = numbers.Centring.of(Group.of(Matrix.of(rows), "rows")).scales()
    assert scales[0] == scales[1]


def test_every_key_becomes_a_point_of_the_curve_itself():
    prime = 2**255 - 19
    for number in range(50):
        u = int.from_bytes(matching.to_point(b"salt", str(number)), "little")
        assert pow(u**3 + 486662 * u * u + u, (prime - 1) // 2, prime) == 1
