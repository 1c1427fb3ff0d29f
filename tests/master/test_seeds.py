"""Workers that get a key instead of a share."""

import os

import numpy as np
import pytest
from cryptography.hazmat.primitives.ciphers import Cipher, algorithms, modes
from liars import LIES, Liar, Spy, serving
from oracles import exact_product

import sdgmm
from sdgmm.common.algebra.extension_field import finite_field
from sdgmm.common.algebra.noise import Expansion

A = np.random.default_rng(0).integers(-99, 99, (7, 9000))


def expanded(q, key, stream, count):
    """As worker.proto words it, from single blocks of AES."""
    cipher, bits = Cipher(algorithms.AES(key), modes.ECB()).encryptor(), (q - 1).bit_length()
    blocks = b"".join(cipher.update(((stream << 96) + at).to_bytes(16)) for at in range(count * bits // 50 + 9))
    number = int.from_bytes(blocks, "little")
    candidates = (number >> at & (1 << bits) - 1 for at in range(0, 8 * len(blocks) - bits, bits))
    return [each for each in candidates if each < q][:count]


@pytest.mark.parametrize("q", [5, 131, 251, 65521, 2**89 - 1])
def test_a_key_expands_as_the_protocol_says_however_it_is_drawn(q):
    field, key, sizes = finite_field(q), bytes(range(32)), [1, 4500, 7, 600]
    expansion, found = Expansion(field, key, 3), []
    for size in sizes:
        expansion.fill(out := np.empty(size, field.dtype))
        found += out.tolist()
    assert found == expanded(q, key, 3, sum(sizes))


def keys_of(cluster, spy=None, **keywords):
    spy = spy or Spy()
    with serving(spy) as address:
        result = sdgmm.gram(A, cluster=sdgmm.Cluster([*cluster.addresses[:2], address]), **keywords)
    assert np.array_equal(result, exact_product(A, modulus=keywords.get("modulus")))
    return [(len(key), len(share) > 0) for key, (_, share) in zip(spy.keys, spy.shares, strict=True)]


@pytest.mark.parametrize("keywords", [{}, {"modulus": 2**61 - 1}, {"modulus": 7}, {"scheme": "dft", "seeded": True}])
def test_a_seeded_worker_gets_a_key_and_no_share(cluster, keywords):
    assert keys_of(cluster, **keywords) == [(32, False)]


@pytest.mark.parametrize("keywords", [{"seeded": False}, {"scheme": "orthogonal"}, {"random_bytes": os.urandom}])
def test_named_schemes_and_own_randomness_keep_full_shares(cluster, keywords):
    assert keys_of(cluster, **keywords) == [(0, True)]


def test_a_worker_that_is_too_old_gets_a_full_share(cluster):
    (old := Spy()).description.seeded = False
    assert keys_of(cluster, old) == [(0, True)]


def test_seeds_cannot_be_forced_on_other_randomness():
    for keywords in ({"random_bytes": os.urandom}, {"scheme": "analog", "leakage": 1}):
        with pytest.raises(sdgmm.InputError, match="seeded"):
            sdgmm.gram(A, seeded=True, **keywords)


def test_a_seeded_workers_answer_is_checked(cluster):
    with serving(Liar(LIES["flip"]())) as address, pytest.raises(sdgmm.QuorumError, match=f"{address}: rejected"):
        sdgmm.gram(A, cluster=sdgmm.Cluster([*cluster.addresses[:2], address]))


def test_two_seeded_workers_get_different_keys(cluster):
    spies = Spy(), Spy()
    with serving(spies[0]) as first, serving(spies[1]) as second:
        sdgmm.gram(A, cluster=sdgmm.Cluster([*cluster.addresses[:3], first, second]), collusion=2)
    assert len({key for spy in spies for key in spy.keys if len(key) == 32}) == 2
