"""The C code against the NumPy paths and against integers. test_native_builds.py runs this file under sanitizers."""

import math
import random
import tracemalloc

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from sdgmm.common import native
from sdgmm.common.algebra.noise import Noise
from sdgmm.common.algebra.prime_field import PrimeField
from sdgmm.common.layout import Layout
from sdgmm.master.matrix import Matrix
from sdgmm.master.numbers import represent, residues
from sdgmm.master.numbers.base import Scaling
from sdgmm.master.options import Options
from sdgmm.master.plans import planning
from sdgmm.master.shares.checking import Check, projection_size
from sdgmm.master.shares.encoding import Encoder
from sdgmm.master.watch import Watch
from sdgmm.worker.answer import Answer
from sdgmm.worker.kernels import choice, tiling
from sdgmm.worker.kernels.choice import available_kernels
from sdgmm.worker.kernels.steps import product_steps

each_kernel = pytest.mark.parametrize("kernel", available_kernels())
needs_c = pytest.mark.skipif(not native.BYTES, reason="the C extensions are not built, or the processor lacks AVX2")
primes = st.sampled_from([2, 3, 13, 17, 127, 131, 251])
seeds = st.integers(0, 2**32)
each_loop = pytest.mark.usefixtures("loops")


@pytest.fixture(scope="module", params=["plain", "vnni"])
def loops(request):
    """Choose one version of the master's loops. A processor without VNNI runs the plain one twice."""
    if native.BYTES:
        from sdgmm.common.algebra import _bytes

        _bytes.use_vnni(request.param == "vnni")
    yield
    if native.BYTES:
        _bytes.use_vnni(True)


def multiply(kernel, q, left, right=None, times=1):
    sums = np.zeros(len(left) * (len(left) + 1) // 2 if right is None else len(left) * len(right), np.uint8)
    for _ in range(times):
        for steps in product_steps(kernel, PrimeField(q), sums, left, right):
            for step in steps:
                step()
    return sums


def expected(q, left, right=None):
    product = (left.astype(float) @ (left if right is None else right).T.astype(float)).astype(np.int64) % q
    return product[np.triu_indices(len(left))] if right is None else product.reshape(-1)


def random_residues(q, shape, seed):
    return np.random.default_rng(seed).integers(0, q, shape, np.uint8)


@each_kernel
@settings(max_examples=60)
@given(q=primes, rows=st.integers(1, 140), others=st.integers(0, 70), columns=st.integers(1, 1100), seed=seeds)
def test_odd_shapes(kernel, q, rows, others, columns, seed):
    left = random_residues(q, (rows, columns), seed)
    right = random_residues(q, (others, columns), seed + 1) if others else None
    assert np.array_equal(multiply(kernel, q, left, right), expected(q, left, right))


@each_kernel
def test_several_bands_and_passes_accumulate(kernel):
    left = random_residues(251, (531, 1100), 0)[:, 3:]
    assert np.array_equal(multiply(kernel, 251, left, times=2), 2 * expected(251, left) % 251)


@each_kernel
@pytest.mark.parametrize("q", [17, 251])
def test_extreme_residues_over_enough_columns_to_overflow_32_bits(kernel, q):
    left = np.repeat(np.array([[q - 1], [q // 2], [q // 2 + 1], [0], [1]], np.uint8), 150_001, axis=1)
    assert np.array_equal(multiply(kernel, q, left), expected(q, left))


@each_loop
@pytest.mark.parametrize("q", [q for q in range(129, 256) if all(q % d for d in range(2, 16))])
def test_linear_combinations_of_extreme_residues(q):
    extremes = np.array([0, 1, 126, 127, 128, 129, q // 2, q // 2 + 1, q - 2, q - 1], np.uint8)
    pairs = np.stack(np.meshgrid(extremes, extremes)).reshape(2, -1)
    for depth in (1, 3, 63, 64, 150):
        a, b = np.tile(pairs, (depth, 1)).T, np.tile(np.hstack([pairs, random_residues(q, (2, 400), q)]), (depth, 1))
        assert np.array_equal(PrimeField(q).matmul(a, b), a.astype(float) @ b.astype(float) % q)


@needs_c
@each_loop
@given(q=primes, rows=st.integers(1, 12), depth=st.integers(1, 300), columns=st.integers(1, 200), seed=seeds)
def test_linear_combinations(q, rows, depth, columns, seed):
    a, b = random_residues(q, (rows, depth), seed), random_residues(q, (depth, columns), seed + 1)
    assert np.array_equal(PrimeField(q).matmul(a, b), a.astype(int) @ b.astype(int) % q)


@needs_c
@each_loop
@pytest.mark.parametrize("q", [131, 251])
@pytest.mark.parametrize(("rows", "count"), [(1, 1), (63, 6), (64, 7), (65, 8), (517, 6)])
def test_a_triangle_is_projected(q, rows, count):
    from sdgmm.common.algebra import _bytes

    matrix, secret = random_residues(q, (rows, rows), rows), random_residues(q, (count, rows), q)
    matrix[0] = q - 1
    secret[0] = q // 2 + 1
    _bytes.project(matrix[np.triu_indices(rows)], secret, out := np.empty_like(secret), q)
    assert np.array_equal(out, secret.astype(int) @ np.triu(matrix, 1).T.astype(int) % q)


@each_loop
@given(st.sampled_from([131, 251]), st.integers(1, 300), st.sampled_from([1, 500]), seeds)
def test_the_check_passes_the_right_answer_and_no_neighbour_of_it(q, rows, machines, seed):
    field, share = PrimeField(q), random_residues(q, (rows, 5), seed)
    check = Check(field, Layout((field,), rows, None, 5, 5), 1, Noise(), machines)
    check.record([share[None]])
    right = expected(q, share).astype(np.uint8)
    wrong = right.copy()
    wrong[seed % len(wrong)] = (int(wrong[seed % len(wrong)]) + 1) % q
    for use_c in (native.BYTES, False):
        with pytest.MonkeyPatch.context() as patch:
            patch.setattr(native, "BYTES", use_c)
            assert (check.passes(0, right), check.passes(0, wrong)) == (True, False)


@pytest.mark.parametrize("q", [3, 131, 251, 65521, 2**61 - 1])
def test_the_check_has_enough_rows_for_forty_bits(q):
    for machines in (1, 9, 1000):
        assert q ** projection_size(PrimeField(q), machines) >= 2**41 * machines


def reduce_both_ways(block, exponents, bits):
    fields, results = (PrimeField(131), PrimeField(251), PrimeField(65521)), []
    for use_c in (True, False):
        with pytest.MonkeyPatch.context() as patch:
            patch.setattr(native, "BYTES", use_c and native.BYTES)
            results.append([np.empty(block.shape, field.dtype) for field in fields])
            residues.write(block, Scaling(exponents, bits), fields, results[-1])
    return [(field.order, out) for outs in results for field, out in zip(fields, outs, strict=True)]


@each_loop
@given(
    st.sampled_from([np.float32, np.float64]), st.integers(1, 95), st.integers(-1000, 1000), st.integers(1, 130), seeds
)
def test_floats_are_scaled_rounded_and_reduced(dtype, bits, magnitude, columns, seed):
    magnitude = magnitude // 10 if dtype is np.float32 else magnitude
    block = np.ldexp(np.random.default_rng(seed).uniform(-1, 1, (3, columns)), magnitude).astype(dtype)
    block[0, 0], block[1, 0], block[2, 0] = np.ldexp([1, -1, 2.5 / 2**bits if bits > 1 else 0], magnitude)
    exponents = np.full(3, bits - magnitude, np.int32)
    integers = np.vectorize(lambda x: round(float(np.ldexp(float(x), bits - magnitude))), otypes=[object])(block)
    for q, out in reduce_both_ways(block, exponents, bits):
        assert np.array_equal(out, integers % q)


@each_loop
@pytest.mark.parametrize("bits", range(1, 65))
def test_integers_up_to_their_bound_are_reduced(bits):
    top = min(2**bits, 2**63 - 1)
    block = np.array([[top, top - 1, -top, top // 2, top // 2 + 1, max(-(2**bits), -(2**63))]])
    for q, out in reduce_both_ways(block, None, bits):
        assert np.array_equal(out, block.astype(object) % q)


@pytest.mark.parametrize("count", [1, 7, 8, 1000, 300_000])
@pytest.mark.parametrize("q", [131, 251])
def test_noise_is_the_accepted_bytes_in_order(q, count, monkeypatch):
    stream = np.frombuffer(np.random.default_rng(0).bytes(1 << 20), np.uint8)
    for use_c in (native.BYTES, False):
        monkeypatch.setattr(native, "BYTES", use_c)
        source = iter(stream)
        drawn = Noise(lambda n, source=source: np.fromiter(source, np.uint8, n).tobytes()).draw(PrimeField(q), count)
        assert np.array_equal(drawn, stream[stream < q][:count])


@given(st.integers(1, 20), st.data())
def test_the_remainder_theorem_recovers_signed_integers(count, data):
    orders = [131, 137, 139, 149, 151, 157, 163, 167, 173, 179, 181, 191, 193, 197, 199, 211, 241, 251, 65519, 65521][
        -count:
    ]
    fields, half = tuple(map(PrimeField, orders)), math.prod(orders) // 2
    values = [half, -half, 0, 1, -1, *data.draw(st.lists(st.integers(-half, half), max_size=5))]
    parts = [field.array([value % field.order for value in values]) for field in fields]
    assert residues.to_integers(fields, parts).tolist() == values
    assert residues.to_floats(fields, parts).tolist() == pytest.approx(values, rel=2.0**-48, abs=0)


@pytest.mark.parametrize("count", [1, 3, 4, 5, 7, 8, 9, 16, 23])
def test_the_remainder_theorem_for_primes_of_one_byte(count, monkeypatch):
    orders = [q for q in range(129, 256) if all(q % d for d in range(2, 16))][-count:]
    fields = tuple(map(PrimeField, orders))
    half = math.prod(orders) // 2
    generator = random.Random(count)
    values = [half, -half, 0, 1, -1, *(generator.randint(-half, half) for _ in range(600))]
    parts = [field.array([value % field.order for value in values]) for field in fields]
    for use_c in (native.BYTES, False):
        monkeypatch.setattr(native, "BYTES", use_c)
        assert residues.to_integers(fields, parts).tolist() == values


@needs_c
def test_the_extensions_refuse_mismatched_arguments():
    from sdgmm.common.algebra import _bytes
    from sdgmm.worker.kernels import _rank_k

    a, kernel = np.zeros((4, 8), np.uint8), available_kernels()[0]
    calls = [
        (lambda: _rank_k.update(kernel, a, None, np.zeros(9, np.uint8), 251, 0, 4), "shapes"),
        (lambda: _rank_k.update(kernel, a, None, np.zeros(10, np.uint8), 251, 0, 5), "shapes"),
        (lambda: _rank_k.update(kernel, a, None, np.zeros(10, np.uint8), 0, 0, 4), "modulus"),
        (lambda: _rank_k.update(kernel, a.T, None, np.zeros(36, np.uint8), 251, 0, 4), "contiguous"),
        (lambda: _rank_k.update("other", a, None, np.zeros(10, np.uint8), 251, 0, 4), "no such kernel"),
        (lambda: _bytes.project(a, a, a.copy(), 251), "shapes"),
        (lambda: _rank_k.update(kernel, a, a, a.copy(), 251, 0, 4), "shapes"),
        (lambda: _rank_k.mix(a, 1, a, 1, a[:3], 251), "shapes"),
        (lambda: _rank_k.transpose(a, a), "shapes"),
        (lambda: _rank_k.add_tile(np.zeros(9, np.uint8), 4, a, 0, 0, 251), "shapes"),
        (lambda: _rank_k.add_tile(np.zeros(10, np.uint8), 4, a, -1, 0, 251), "shapes"),
        (lambda: _bytes.combine(a[:, :4], a, a.copy(), 250), "odd"),
        (lambda: _bytes.encode((a * 1.0, np.zeros(4, "i4"), 9), b"\xfb", (3, 1, 1, 6, 8), a, a, a, a, a), "shapes"),
        (lambda: _bytes.join(a, b"\xfb" * 4, 0, np.zeros(7, np.int64)), "shapes"),
        (lambda: _bytes.combine(a, a, a.copy(), 251), "shapes"),
        (lambda: _bytes.combine(a.astype(int), a, a.copy(), 251), "another type"),
        (lambda: _bytes.residues(a.astype(float), np.zeros(3, np.int32), 9, b"\xfb", [a]), "do not match"),
        (lambda: _bytes.residues(a.astype(float), np.zeros(4, np.int32), 9, b"\xfb", [a[:3]]), "shapes"),
    ]
    for call, message in calls:
        with pytest.raises(ValueError, match=message):
            call()


def answer_of(kernel, q, sides, spare, threads=1):
    layout = Layout((PrimeField(q),), len(sides[0]), len(sides[1]) if sides[1:] else None, sides[0].shape[1], 64)
    method = tiling.choose_method(layout, kernel, threads, spare)
    answer = Answer(layout, method)
    for start in range(0, layout.columns, method.batch_columns):

        def block(_field, side, slab, _entries, start=start):
            return sides[side][:, start + 64 * slab :][:, :64].reshape(-1)

        for steps in answer.multiply(block, min(method.batch_columns, layout.columns - start)):
            for step in steps:
                step()
    return answer.sums[0], method


@needs_c
@pytest.mark.parametrize("q", [q for q in range(2, 256) if all(q % d for d in range(2, q))])
def test_the_recursion_is_the_plain_kernel_for_every_prime_and_odd_shapes(q, monkeypatch):
    kernel, generator = available_kernels()[q % (len(available_kernels()) - 1)], np.random.default_rng(q)
    monkeypatch.setitem(tiling.LEAST_LEAF, kernel, 16)
    monkeypatch.setattr(tiling.RECYCLER, "take", lambda size: np.full(size, 1, np.uint8))  # as an earlier job left it
    rows, columns = generator.integers(249, 257), generator.integers(130, 300)
    left = random_residues(q, (rows, columns), q)
    left[:2] = [[q - 1], [q // 2]]
    for sides, threads in (([left], 1), ([left], 2), ([left, random_residues(q, (2 * rows - 3, columns), 0)], 1)):
        found, method = answer_of(kernel, q, sides, 1 << 30, threads)
        assert method.tiling.levels >= 3 - threads
        assert np.array_equal(found, multiply(kernel, q, *sides))


@needs_c
def test_the_recursion_stays_within_the_memory_that_it_reserves_or_steps_aside(monkeypatch):
    kernel, share = available_kernels()[0], random_residues(251, (2050, 1100), 0)
    monkeypatch.setitem(tiling.LEAST_LEAF, kernel, 250)
    layout = Layout((PrimeField(251),), 2050, None, 1100, 64)
    assert tiling.choose_method(layout, kernel, 1, 0).tiling is None
    assert tiling.choose_method(Layout(layout.fields, 2050, None, 100, 64), kernel, 1, 1 << 30).tiling is None
    tracemalloc.start()
    _, method = answer_of(kernel, 251, [share], 1 << 30)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert method.tiling
    assert peak < method.memory - 2 * layout.share_bytes(method.batch_columns)


@needs_c
def test_a_kernel_that_is_wrong_gives_way_to_the_next(monkeypatch, caplog):
    first, second = available_kernels()[:2]
    update = choice._rank_k.update
    monkeypatch.delenv("SDGMM_KERNEL", raising=False)
    assert choice.choose_kernel() == first
    monkeypatch.setattr(choice, "is_right", choice.is_right.__wrapped__)
    monkeypatch.setattr(
        choice._rank_k, "update", lambda name, *rest: update(name, *rest[:-1], rest[-1] - (name == first))
    )
    assert choice.choose_kernel() == second
    assert f"the kernel {first} gave a wrong product" in caplog.text


@needs_c
@each_loop
@settings(max_examples=30)
@given(st.sampled_from(["f4", "f8", "i1", "i8"]), st.integers(1, 90), st.integers(1, 900), st.booleans(), seeds)
def test_the_fused_encoder_gives_the_shares_of_the_plain_one(dtype, rows, columns, product, seed):
    a = np.random.default_rng(seed).uniform(-99, 99, (rows, columns)).astype(dtype)
    options = Options(scheme="matdot" if product else "lagrange", partitions=3, collusion=2)
    numbers = represent((Matrix.of(a),), options)
    numbers.measure(Watch(pytest.fail))
    numbers.adapt(blueprint := planning.choose(numbers.demand, 9, options))
    found = []
    for use_c in (True, False):
        with pytest.MonkeyPatch.context() as patch:
            patch.setattr(native, "BYTES", use_c)
            secrets = Noise(np.random.default_rng(seed).bytes)
            checks = [Check(field, blueprint.layout, 9, secrets, 40) for field in blueprint.fields]
            encoder = Encoder(numbers, blueprint, Noise(), checks, {3: bytes(32), 5: b"k" * 32})
            shares = [b"".join(pieces) for slab in encoder.slabs() for pieces in slab]
            found.append((shares, [check._expected.tolist() for check in checks]))
    assert found[0] == found[1]


@needs_c
@given(st.integers(1, 150), st.integers(1, 150), seeds)
def test_codes_are_looked_up_and_transposed(rows, columns, seed):
    from sdgmm.common.algebra import _bytes

    rows *= 9  # past one run of the loop
    packed = random_residues(256, (rows, -(-columns // 4)), seed)
    _bytes.look_up(packed, np.arange(4 * rows, dtype="f4").reshape(-1, 4), out := np.empty((columns, rows), "f4"))
    bits = np.unpackbits(packed, axis=1, count=2 * columns, bitorder="little")
    assert np.array_equal(out, 4 * np.arange(rows) + (bits[:, ::2] + 2 * bits[:, 1::2]).T)
