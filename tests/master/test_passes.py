"""Jobs of several passes. The thresholds are lowered, so that small matrices take the ways of large ones."""

import errno
import os
import signal
import subprocess
import sys
import time
import warnings
from contextlib import ExitStack

import numpy as np
import pytest
from liars import Liar, Spy, serving
from oracles import exact_product, relative_error
from processes import Service, addresses, cli, worker, workers
from relay import Relay

import sdgmm
from sdgmm._running.jobs import on_progress
from sdgmm.common import disk
from sdgmm.master.plans import passes

generator = np.random.default_rng(0)
SQUARE = generator.normal(size=(300, 2100)).astype(np.float32)
THIN = generator.integers(-99, 99, (6, 90_001), np.int8)
AS_IF_LARGE = "import sdgmm.common.disk as d, sdgmm.master.plans.passes as p; p.LONG_SECONDS = d._HEAP_BYTES = 0; "


@pytest.fixture(autouse=True)
def as_if_large(monkeypatch):
    monkeypatch.setattr(passes, "LONG_SECONDS", 0)
    monkeypatch.setattr(passes, "SHARED_SECONDS", 0)
    monkeypatch.setattr(disk, "_HEAP_BYTES", 100_000)


def run(entries, a=SQUARE, **keywords):
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "planned again")
        result, report = sdgmm.gram(a, cluster=sdgmm.Cluster(entries), return_report=True, **keywords)
    assert relative_error(result, a) <= report.error_bound + 1e-15
    return report


@pytest.mark.parametrize(
    ("a", "keywords"),
    [
        (SQUARE, {}),
        (SQUARE[:150] + 1j * SQUARE[150:], {"stragglers": 2}),
        (SQUARE.astype(float), {"scheme": "gasp"}),
        (SQUARE, {"scheme": "matdot", "seeded": True, "collusion": 2}),
        (THIN, {"bound": 99}),
        (THIN, {"bound": 99, "scheme": "gasp", "partitions": 2}),
    ],
)
def test_passes_give_the_result_for_the_bytes_of_the_plan(cluster, a, keywords):
    report, plan = run(cluster.addresses, a, **keywords), sdgmm.plan(a.shape, 9, dtype=a.dtype, **keywords)
    assert (report.passes, report.attempts) == (plan.passes, 1)
    assert report.passes >= 5
    assert "stragglers" in keywords or report.upload_bytes == pytest.approx(plan.upload_bytes, rel=0.01)


def test_small_jobs_are_one_pass_and_large_ones_a_pass_for_each_prime(monkeypatch):
    monkeypatch.undo()
    assert sdgmm.plan((100, 10_000), 9).passes == 1
    large = sdgmm.plan((30_000, 2048), 3, dtype="float32")
    assert large.passes == len(large.moduli)
    assert max(large.worker_memory, large.master_memory) < 1e9 < large.master_disk


def test_passes_are_cut_to_fit_the_smallest_worker(cluster, monkeypatch):
    monkeypatch.undo()
    with worker("--max-memory", "5M") as small:
        report = run([*cluster.addresses[:2], small.address])
    assert (report.missing, report.attempts, 1 < report.passes < len(report.moduli)) == ((), 1, True)


def test_a_kill_late_in_the_job_costs_one_pass(cluster):
    plan = sdgmm.plan(SQUARE.shape, 9, dtype="float32")
    with worker() as victim:
        trigger = 0.8 * plan.upload_bytes / 8, lambda: os.kill(victim.pid, signal.SIGKILL)
        with Relay(victim.address, trigger=trigger) as relay:
            report = run([relay.address, *cluster.addresses[:8]])
    assert (report.attempts, report.missing, report.moduli) == (2, (relay.address,), plan.moduli)
    assert report.upload_bytes < 1.25 * plan.upload_bytes


def late_liar(honest):
    answers = iter(range(100))
    return Liar(lambda answer: answer if next(answers) < honest else bytes(len(answer)))


def test_a_lie_in_a_late_pass_is_caught_and_costs_one_pass(cluster):
    with serving(late_liar(4)) as address:
        report = run([address, *cluster.addresses[:4]])
    assert (report.rejected, report.attempts, report.passes) == ((address,), 2, len(report.moduli))


def test_when_no_plan_suits_the_finished_primes_the_job_starts_over(cluster):
    with serving(late_liar(1)) as address:
        report = run([address, *cluster.addresses[:3]], THIN, scheme="dft", bound=99)
    assert (report.partitions, report.attempts > 2) == (1, True)


def test_every_pass_has_fresh_noise_and_a_fresh_key(cluster):
    spies = Spy(), Spy()
    with serving(spies[0]) as first, serving(spies[1]) as last:
        sdgmm.gram(np.zeros_like(THIN), bound=99, cluster=sdgmm.Cluster([first, cluster.addresses[0], last]))
    assert len({bytes(share[:64]) for _, share in spies[0].shares}) == len(set(spies[1].keys)) == 5


@pytest.mark.parametrize(("a", "keywords"), [(SQUARE, {}), (THIN, {"bound": 99})])
def test_an_operators_machines_share_the_passes_and_hold_one_share_of_each(a, keywords):
    spies = [[Spy() for _ in range(3)] for _ in range(3)]
    with ExitStack() as stack:
        machines = [[stack.enter_context(serving(spy)) for spy in own] for own in spies]
        report = run(["+".join(own) for own in machines], a, **keywords)
    assert report.upload_bytes == pytest.approx(
        sdgmm.plan(a.shape, 3, dtype=a.dtype, **keywords).upload_bytes, rel=0.01
    )
    for own in spies:
        assert sum(len(spy.shares) for spy in own) == report.passes
        assert all(spy.shares for spy in own)


def test_one_prime_is_shared_out_by_columns(cluster):
    entries, a = ["+".join(cluster.addresses[at::3]) for at in range(3)], generator.integers(0, 251, (40, 101))
    result, report = sdgmm.gram(a, cluster=sdgmm.Cluster(entries), modulus=251, return_report=True)
    assert np.array_equal(result, exact_product(a, modulus=251))
    assert (report.passes, len(report.responders)) == (3, 9)


def test_losing_a_machine_does_not_lose_its_operator(cluster):
    with worker() as victim, Relay(victim.address, trigger=(50_000, victim.process.kill)) as relay:
        a, b, c, d, e = cluster.addresses[:5]
        report = run([f"{relay.address}+{a}", f"{b}+{c}", f"{d}+{e}"])
    assert (report.missing, report.attempts, report.partitions) == ((relay.address,), 2, 1)


def test_machines_joined_by_a_plus_are_never_split(cluster):
    a, b, c = cluster.addresses[:3]
    with pytest.raises(sdgmm.PlanError, match="needs 3 workers"):
        run([f"{a}+{b}", c])
    for entries, words in (
        ([f"{a}+{b}", b, c], "two entries"),
        ([f"pool:{a}+{b}"], "pool"),
        ([f"{a}+"], "not an addr"),
    ):
        with pytest.raises(sdgmm.InputError, match=words):
            sdgmm.Cluster(entries)


@pytest.fixture(scope="module")
def remote(cluster):
    command = [sys.executable, "-c", AS_IF_LARGE + "import sdgmm.__main__", "master", "--listen", "127.0.0.1:0"]
    with Service([*command, "--workers", ",".join(cluster.addresses[:4])]) as service:
        yield sdgmm.RemoteCluster(service.address)


@pytest.mark.parametrize("where", ["cluster", "remote"])
@pytest.mark.parametrize(("function", "expected"), [("gram", np.inner), ("cov", None), ("corrcoef", None)])
def test_out_is_filled_or_written(request, tmp_path, where, function, expected):
    a, cluster = SQUARE.astype(float), request.getfixturevalue(where)
    expected = expected(a, a) if expected else getattr(np, function)(a)
    array = np.full((300, 300), np.nan, order="F")
    assert getattr(sdgmm, function)(a, out=array, cluster=cluster) is array
    mapped, report = getattr(sdgmm, function)(a, out=tmp_path / "g.npy", cluster=cluster, return_report=True)
    assert (isinstance(mapped, np.memmap), os.listdir(tmp_path), report.passes > 1) == (True, ["g.npy"], True)
    assert np.array_equal(array, np.load(tmp_path / "g.npy"))
    assert np.allclose(array, expected, rtol=0, atol=1e-9)


def test_a_result_of_many_bands_and_tiles(cluster):
    a = generator.normal(size=(2100, 3)) * (1 + 2j) + 1j
    assert relative_error(sdgmm.gram(a, cluster=cluster, rtol=1e-3), a) < 1e-3


@pytest.mark.parametrize(
    ("a", "out", "message"),
    [
        ([[1.0]], np.zeros((1, 1), np.float32), "hold float64"),
        ([[1]], np.zeros((1, 1)), "hold int64"),
        ([[1]], np.zeros((2, 2), int), "shape"),
        ([[1]], np.broadcast_to(0, (1, 1)), "read-only"),
        ([[1]], "g.csv", "end its name in .npy"),
        ([[2**40], [1]], "g.npy", "beyond 64 bits"),
        (np.broadcast_to(1.0, (10**8, 2)), "g.npy", "its disk has .* wrong way round"),
    ],
)
def test_an_unusable_out_is_refused_and_an_earlier_file_stays(cluster, tmp_path, monkeypatch, a, out, message):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "g.npy").write_text("earlier")
    with pytest.raises(sdgmm.InputError, match=message):
        sdgmm.gram(a, out=out, cluster=cluster)
    assert (os.listdir(), (tmp_path / "g.npy").read_text()) == (["g.npy"], "earlier")


@pytest.mark.parametrize("files", [0, 1, 2])
def test_a_disk_that_fills_is_a_clear_error_and_leaves_nothing(cluster, tmp_path, monkeypatch, files):
    def reserve(*_, granted=iter(range(files))):  # noqa: B008
        if next(granted, None) is None:
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
        os.ftruncate(_[0], _[2])

    monkeypatch.setattr(os, "posix_fallocate", reserve)
    with pytest.raises(sdgmm.Error, match="No space left"):
        sdgmm.gram(SQUARE, out=tmp_path / "g.npy", cluster=cluster)
    assert os.listdir(tmp_path) == []


def test_the_temporary_disk_is_checked_before_any_share(monkeypatch):
    monkeypatch.setattr(disk, "free_space", lambda *_: 1000)
    with pytest.raises(sdgmm.InputError, match="TMPDIR has 1 kB free"):
        run(["127.0.0.1:1", "127.0.0.1:2", "127.0.0.1:3"])


def test_progress_counts_the_passes(cluster):
    seen = []
    token = on_progress.set(lambda *progress: seen.append(progress))
    report = run(cluster.addresses[:3], uplink="30MB", stragglers=0)
    on_progress.reset(token)
    steps = [(done, stage) for stage, done, _ in seen if stage.startswith("pass")]
    assert all(stage.endswith(f"of {report.passes}") for _, stage in steps)
    assert len({stage for _, stage in steps}) > 1


def test_the_command_writes_its_file_in_passes(tmp_path):
    np.save(tmp_path / "a.npy", SQUARE)
    with workers(3) as services:
        for name in ("g.npy", "g.csv"):
            command = [sys.executable, "-c", AS_IF_LARGE + "import sdgmm.__main__", "gram", "a.npy", "-o", name]
            done = subprocess.run(
                [*command, "--workers", ",".join(addresses(services))], cwd=tmp_path, capture_output=True
            )
            assert b"passes" in done.stderr
    assert relative_error(np.load(tmp_path / "g.npy"), SQUARE) < 1e-5
    assert np.array_equal(np.genfromtxt(tmp_path / "g.csv", delimiter=",")[1:, 1:], np.load(tmp_path / "g.npy"))
    assert "passes      7" in cli("plan", "--shape", "8192x32768", "--workers", 9, "--dtype", "float32").stdout


def test_the_uplink_is_never_exceeded(cluster):
    started = time.monotonic()
    report = run(cluster.addresses, THIN, uplink="16Mbit")
    assert time.monotonic() - started > 0.95 * report.upload_bytes / 2e6


def test_a_slow_uplink_shifts_the_plan_towards_less_upload():
    usual, slow = (sdgmm.plan((1000, 2000), 9, uplink=rate) for rate in (None, "1Mbit"))
    assert slow.upload_bytes < usual.upload_bytes
    for rate in ("fast", "100", 0, "1bit"):
        with pytest.raises(sdgmm.InputError, match="uplink"):
            sdgmm.plan((1, 1), 3, uplink=rate)
