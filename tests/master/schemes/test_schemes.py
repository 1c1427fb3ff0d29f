"""One contract for every exact scheme. The workers' products are taken in Python integers."""

import io
from collections import Counter
from itertools import combinations, product

import flint
import numpy as np
import pytest
from oracles import exact_product

from sdgmm.common.algebra.noise import Noise
from sdgmm.common.algebra.prime_field import PrimeField
from sdgmm.master.codes import decoding
from sdgmm.master.codes.code import Code, UnsuitableField, with_bare_noise
from sdgmm.master.destination import Destination
from sdgmm.master.matrix import Matrix
from sdgmm.master.numbers import represent
from sdgmm.master.options import Options
from sdgmm.master.plans import planning
from sdgmm.master.schemes import SCHEMES
from sdgmm.master.schemes.base import ExactScheme, Size, code_for
from sdgmm.master.shares import answers, encoding
from sdgmm.master.shares.ledger import Ledger
from sdgmm.master.watch import Watch

EXACT = [name for name, scheme in SCHEMES.items() if isinstance(scheme, ExactScheme)]
A = np.random.default_rng(0).integers(-40, 40, (3, 11))
each_scheme = pytest.mark.parametrize("scheme", EXACT)
each_size = pytest.mark.parametrize(("p", "x"), [(1, 1), (2, 1), (3, 1), (1, 2), (2, 2), (2, 3)])


class Job:
    """The master's half of a job, with no sockets."""

    def __init__(self, scheme, p, x, workers, keys=None, **keywords):
        options = Options(scheme=scheme, partitions=p, collusion=x, **keywords)
        self.numbers, self.watch = represent((Matrix.of(A),), options), Watch(pytest.fail)
        self.numbers.measure(self.watch)
        self.blueprint = planning.choose(self.numbers.demand, workers, options)
        self.numbers.adapt(self.blueprint)
        (slab,) = encoding.Encoder(self.numbers, self.blueprint, Noise(), [], keys or {}).slabs()
        self.answers = [list(self._work(io.BytesIO(b"".join(pieces)))) for pieces in slab]

    def _work(self, share):
        layout = self.blueprint.layout
        for field in layout.fields:
            counts = [rows * layout.columns for rows in layout.sides]
            sides = [field.unpack(share.read(field.packed_bytes(n)), n).reshape(-1, layout.columns) for n in counts]
            full = exact_product(sides[0], sides[-1].T, field.order)
            yield field.array(full[np.triu_indices(layout.rows)] if layout.triangular else full.reshape(-1))

    def decodes(self, slots):
        assert answers.is_quorum(self.blueprint, slots)
        ledger = Ledger(self.blueprint)
        ledger.enter(self.blueprint, {slot: self.answers[slot] for slot in slots}, self.watch)
        return np.array_equal(ledger.result(self.numbers, Destination(), self.watch), A @ A.T)


@each_scheme
@each_size
def test_every_promised_quorum_decodes_and_none_smaller(scheme, p, x):
    threshold, fewest = SCHEMES[scheme].threshold(p, x), SCHEMES[scheme].fewest_workers(p, x)
    job = Job(scheme, p, x, threshold + (2 if threshold < 12 else 1))
    workers = range(job.blueprint.size.workers)
    assert all(job.decodes(slots) for slots in [*combinations(workers, threshold), range(fewest)])
    for slots in list(combinations(workers, fewest - 1))[:100]:
        assert not answers.is_quorum(job.blueprint, slots)
    assert any(decoding.weights(code, tuple(range(fewest - 1))) is None for code in job.blueprint.codes)


def test_all_680_sets_of_fourteen_among_seventeen_decode():
    job = Job("sdgmm2", 4, 1, 17)
    quorums = list(combinations(range(17), 14))
    assert len(quorums) == 680
    assert max(field.order for field in job.blueprint.fields) < 256
    assert all(job.decodes(slots) for slots in quorums)


def test_a_singular_set_is_no_quorum_but_one_more_answer_makes_it_one():
    job = Job("sdgmm2", 4, 1, 17, modulus=19)  # too small for points at which every set decodes
    singular = next(slots for slots in combinations(range(17), 14) if not answers.is_quorum(job.blueprint, slots))
    assert any(answers.is_quorum(job.blueprint, {*singular, extra}) for extra in range(17))


@pytest.mark.parametrize("x", [1, 2, 3])
def test_orthogonal_exists_for_every_odd_prime_but_the_stated_ones(x):
    for p, q in product(range(1, 11), (17, 19, 23, 241, 251)):
        size = Size(p, x, p + 2 * x)
        if p % 4 == 2 and q % 4 == 3:
            with pytest.raises(UnsuitableField, match="1 modulo 4"):
                SCHEMES["orthogonal"].check_field(PrimeField(q), size)
            continue
        code = code_for(SCHEMES["orthogonal"], PrimeField(q), size)
        rows, weights = code.generators[0].astype(object), decoding.weights(code, tuple(range(size.workers)))
        assert np.array_equal(rows * weights.astype(object) @ rows.T % q, np.diag([1] * p + [0] * x))


@each_scheme
@each_size
def test_any_x_workers_have_independent_noise(scheme, p, x):
    blueprint = Job(scheme, p, x, SCHEMES[scheme].threshold(p, x) + 1).blueprint
    for code in blueprint.codes:
        for generator, coalition in product(code.generators, combinations(range(blueprint.size.workers), x)):
            assert flint.nmod_mat(generator[p:, coalition].tolist(), code.field.order).rank() == x


def tiny_code(scheme, p, x):
    size = Size(p, x, SCHEMES[scheme].fewest_workers(p, x))
    for q in (5, 7, 11, 13, 17, 19, 23):
        try:
            SCHEMES[scheme].check_field(PrimeField(q), size)
            return code_for(SCHEMES[scheme], PrimeField(q), size)
        except UnsuitableField:
            pass
    raise AssertionError("no tiny field will do")


@each_scheme
@each_size
def test_the_seeded_form_decodes_with_the_same_weights(scheme, p, x):
    threshold = SCHEMES[scheme].threshold(p, x)
    for count in {1, x}:  # fewer keys than X, where workers are too old for one
        keys = {threshold - 1 - at: bytes([at]) * 32 for at in range(count)}
        assert Job(scheme, p, x, threshold, keys).decodes(range(threshold))


@each_scheme
@pytest.mark.parametrize(("p", "x"), [(1, 1), (2, 1), (1, 2), (2, 2)])
@pytest.mark.parametrize("seeded", [False, True])
def test_x_workers_see_one_distribution_whatever_the_input_and_one_more_do_not(scheme, p, x, seeded):
    code = with_bare_noise(tiny_code(scheme, p, x), tuple(range(1, x + 1))) if seeded else tiny_code(scheme, p, x)
    q, workers = code.field.order, range(code.generators[0].shape[1])
    noise = np.array(list(product(range(q), repeat=x))).T  # each possible noise once, one in each column
    for side in range(len(code.generators)):
        shares = []
        for data in product(range(q), repeat=p):
            blocks = np.zeros((p + x, 1, q**x), np.uint8)
            blocks[:p, 0] = np.array(data)[:, None]
            blocks[p:, 0] = noise
            shares.append(encoding.shares(code, side, blocks)[:, 0])
            assert not seeded or np.array_equal(shares[-1][1 : x + 1], noise)
        shares = np.array(shares, np.int16)

        def views(coalition, shares=shares):
            """For each input, all that the coalition could see, in order."""
            return np.sort(sum(shares[:, worker] * q**k for k, worker in enumerate(coalition)), axis=1, kind="stable")

        for coalition in combinations(workers, x):
            assert (views(coalition) == np.arange(q**x)).all()
        assert any((seen != seen[0]).any() for seen in map(views, combinations(workers, x + 1)))


@pytest.mark.parametrize("noise", [[], [[1, 0, 3]], [[1, 1, 1], [2, 3, 2]], [[1, 1, 1], [1, 2, 3], [2, 3, 4]]])
def test_a_code_that_would_leak_cannot_be_built(noise):
    with pytest.raises(UnsuitableField, match="private"):
        Code(PrimeField(7), 1, (np.array([[1, 2, 3], *noise], np.uint8),))


@pytest.mark.parametrize("q", [5, 131, 251])
def test_noise_has_no_modulo_bias(q):
    bits = (q - 1).bit_length()
    every_value = sum(value << bits * value for value in range(2**bits)).to_bytes(bits * 2**bits // 8, "little")
    drawn = Noise(lambda count: (every_value * count)[:count]).draw(PrimeField(q), 3 * q)
    assert Counter(drawn.tolist()) == dict.fromkeys(range(q), 3)


def test_the_default_noise_is_fresh_and_even():
    first, second = (Noise().draw(PrimeField(251), 251_000) for _ in range(2))
    assert 0.002 < (first == second).mean() < 0.006
    assert ((np.bincount(first) - 1000) ** 2 / 1000).sum() < 450  # χ² with 250 degrees of freedom, at 1e-13
