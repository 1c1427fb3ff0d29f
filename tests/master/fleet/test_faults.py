"""Workers that die, freeze, lag or lie, as real processes."""

import gc
import os
import signal
import subprocess
import sys
import threading
import time
import tracemalloc
import warnings
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager

import numpy as np
import psutil
import pytest
from liars import LIES, Liar, Spy, serving
from processes import SDGMM, Service, addresses, liar, master, wait_until, worker, workers
from relay import Relay

import sdgmm
from sdgmm.common.rpc import liveness
from sdgmm.master.fleet import link

generator = np.random.default_rng(0)
A = generator.integers(-100, 100, (24, 300_000), np.int8)
SMALL = A[:5, :200]


def right(result, a):
    return np.array_equal(result, a.astype(float) @ a.T.astype(float))


def run(workers, a=SMALL, **keywords):
    """The report of a job that must give the right result, and its warnings."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", RuntimeWarning)
        cluster = sdgmm.Cluster(workers) if isinstance(workers, list) else workers
        result, report = sdgmm.gram(a, cluster=cluster, return_report=True, **keywords)
    assert right(result, a)
    return report, [str(warning.message) for warning in caught if warning.category is RuntimeWarning]


@pytest.fixture
def impatient(monkeypatch):
    """Just over two heartbeats, to keep the tests short."""
    monkeypatch.setattr(liveness, "SILENCE_SECONDS", 5.0)


@contextmanager
def victim(number, moment, share_bytes):
    """The address of a worker that gets signal `number` before, during or after its upload."""
    with worker("--delay", 60) as service:
        offset = {"before": 0, "during": share_bytes // 3, "after": share_bytes}[moment]
        with Relay(service.address, trigger=(offset, lambda: os.kill(service.pid, number))) as relay:
            yield relay.address
            assert relay.trigger is None


def share_bytes(workers, **keywords):
    plan = sdgmm.plan(A.shape, workers, bound=100, **keywords)
    return plan.upload_bytes // (plan.workers - plan.collusion)


each_fault = pytest.mark.parametrize("number", [signal.SIGKILL, signal.SIGSTOP])
each_moment = pytest.mark.parametrize("moment", ["before", "during", "after"])


@each_fault
@each_moment
def test_a_straggler_is_not_waited_for(cluster, number, moment, monkeypatch):
    monkeypatch.setattr(liveness, "SILENCE_SECONDS", 1000)  # so the job cannot finish by noticing the loss
    with victim(number, moment, share_bytes(6, stragglers=1)) as address:
        # One that is needed is slowed a little, so that the victim's upload ends before the job does.
        with Relay(cluster.addresses[0], rate=2e7) as needed:
            report, warned = run([address, needed.address, *cluster.addresses[1:5]], A, stragglers=1, bound=100)
    assert (report.attempts, report.missing, report.rejected, warned) == (1, (address,), (), [])


@each_fault
@each_moment
@pytest.mark.usefixtures("impatient")
def test_past_the_allowance_the_master_plans_again(cluster, number, moment):
    with victim(number, moment, share_bytes(7, collusion=2)) as address:
        report, warned = run([address, *cluster.addresses[:6]], A, collusion=2, bound=100)
    assert (report.missing, report.collusion) == ((address,), 2)
    assert report.attempts == (1 if moment == "before" else 2)
    assert len(warned) == 1
    assert address in warned[0]


@pytest.mark.slow
def test_a_frozen_worker_is_noticed_and_a_busy_one_is_not_mistaken_for_it(cluster):
    """With the real time limits: the busy worker takes longer than a silent one is given."""
    with worker("--delay", liveness.SILENCE_SECONDS + 3) as busy, worker() as frozen:
        frozen_job = [frozen.address, *cluster.addresses[:2]]
        os.kill(frozen.pid, signal.SIGSTOP)
        reports = []
        patient = threading.Thread(
            target=lambda: reports.append(
                sdgmm.gram(SMALL, cluster=sdgmm.Cluster([busy.address, *cluster.addresses[:2]]), return_report=True)[1]
            )
        )
        patient.start()
        with pytest.raises(sdgmm.QuorumError, match=f"{frozen.address}: it was silent for 15 s") as caught:
            sdgmm.gram(SMALL, cluster=sdgmm.Cluster(frozen_job))
        patient.join()
    assert all(address in str(caught.value) for address in frozen_job)
    assert reports[0].missing == ()


def test_a_worker_that_only_sends_heartbeats_is_given_up_in_the_end(cluster, monkeypatch):
    monkeypatch.setattr(link, "STALL_SECONDS", 3.0)
    with (
        worker("--delay", 3600) as idle,
        pytest.raises(sdgmm.QuorumError, match=f"{idle.address}: it made no progress"),
    ):
        sdgmm.gram(SMALL, cluster=sdgmm.Cluster([idle.address, *cluster.addresses[:2]]))


def test_no_connection_waits_for_a_garbage_collection(cluster):
    def connections():
        return {each.laddr for each in psutil.Process().net_connections() if each.status == "ESTABLISHED"}

    before = connections()
    gc.disable()
    try:
        with liar("short") as rogue:
            run(cluster)  # most workers are not needed
            run([rogue.address, *cluster.addresses[:3]], stragglers=1)
            wait_until(lambda: connections() <= before)
    finally:
        gc.enable()


@pytest.mark.slow
def test_a_slow_reader_is_dropped_and_does_not_fill_the_masters_memory(cluster):
    a = np.broadcast_to(generator.integers(-100, 100, (8, 1), np.int8), (8, 2_500_000))
    with Relay(cluster.addresses[0], rate=100_000) as slow:
        tracemalloc.start()
        try:
            _, report = sdgmm.gram(
                a, cluster=sdgmm.Cluster([slow.address, *cluster.addresses[1:4]]), stragglers=1, return_report=True
            )
            peak = tracemalloc.get_traced_memory()[1]
        finally:
            tracemalloc.stop()
    share = max(report.upload_by_worker.values())
    assert report.missing == (slow.address,)
    assert report.upload_by_worker[slow.address] < share / 5
    assert peak < share / 2


def test_a_slow_reader_that_is_needed_is_waited_for(cluster):
    with Relay(cluster.addresses[0], rate=1e7) as slow:
        report, warned = run([slow.address, *cluster.addresses[1:3]], A)
    assert (report.missing, warned) == ((), [])


def test_fixed_partitions_are_never_changed(cluster):
    with pytest.raises(sdgmm.QuorumError, match=r"with 3 partitions(.|\n)*127.0.0.1:1: connection refused"):
        run(["127.0.0.1:1", *cluster.addresses[:8]], scheme="sdgmm2", partitions=3)


def test_collusion_is_never_lowered(cluster):
    with pytest.raises(sdgmm.QuorumError, match="4 of 5 workers are left"):
        run(["127.0.0.1:1", *cluster.addresses[:4]], collusion=2)


def test_a_restarted_worker_is_used_again(cluster):
    with worker() as first:
        address = first.address
        workers = sdgmm.Cluster([address, *cluster.addresses[:4]])
        assert address in run(workers)[0].responders
    assert run(workers)[0].missing == (address,)
    with worker(listen=address) as second:
        assert second.address in run(workers)[0].responders


@pytest.mark.parametrize("lie", sorted(LIES.keys() - {"replay"}))
def test_a_liar_is_named_and_counts_as_missing(cluster, lie):
    with liar(lie) as service:
        report, warned = run([service.address, *cluster.addresses[:4]])
        assert report.rejected == report.missing == (service.address,)
    assert (report.attempts, len(warned)) == (2, 1)


def test_a_replayed_answer_is_caught_even_for_the_same_matrix(cluster):
    with liar("replay") as service:
        workers = [service.address, *cluster.addresses[:4]]
        assert run(workers)[0].rejected == ()
        assert run(workers)[0].rejected == (service.address,)


@pytest.mark.parametrize(
    "keywords",
    [
        *({"scheme": name} for name in ("lagrange", "sdgmm1", "sdgmm2", "trivial", "matdot", "dft", "gasp")),
        {"modulus": 2**61 - 1},
        {"scheme": "adgmm", "collusion": 0, "partitions": 2},
        {"scheme": "analog", "leakage": 0.01},
    ],
)
def test_one_flipped_bit_is_caught_in_every_scheme(cluster, keywords):
    with serving(Liar(LIES["flip"]())) as address:
        for _ in range(5):
            with pytest.raises(sdgmm.QuorumError, match=f"{address}: rejected"):
                sdgmm.gram(SMALL, cluster=sdgmm.Cluster([address, *cluster.addresses[:2]]), **keywords)


def test_without_verification_the_same_lie_goes_through(cluster):
    with serving(Liar(LIES["zeros"]())) as address:
        assert not right(
            sdgmm.gram(SMALL, cluster=sdgmm.Cluster([address, *cluster.addresses[:2]]), verify=False), SMALL
        )


def test_when_all_lie_there_is_no_result():
    with ExitStack() as stack:
        liars = [stack.enter_context(serving(Liar(LIES["flip"]()))) for _ in range(5)]
        with pytest.raises(sdgmm.QuorumError) as caught:
            run(liars)
    assert all(f"{address}: rejected" in str(caught.value) for address in liars)


def test_a_remote_job_survives_a_death_and_a_lie(cluster):
    with liar("flip") as lying, victim(signal.SIGKILL, "during", 3_000_000) as dying:
        with master([lying.address, dying, *cluster.addresses[:3]]) as service:
            report, warned = run(sdgmm.RemoteCluster(service.address), A)
        assert (report.rejected, report.missing) == ((lying.address,), (lying.address, dying))
    assert len(warned) == 2


def test_one_worker_under_three_addresses_gets_no_share():
    spy = Spy()
    with serving(spy) as address, Relay(address) as relay:
        with pytest.raises(sdgmm.QuorumError, match="the same worker"):
            run([address, address.replace("127.0.0.1", "localhost"), relay.address])
    assert spy.shares == []


def test_a_load_balancer_cannot_bring_two_shares_to_one_worker():
    spies = [Spy() for _ in range(3)]
    with ExitStack() as stack:
        balancer = stack.enter_context(Relay(*(stack.enter_context(serving(spy)) for spy in spies)))
        report, _ = run([balancer.address] * 5)
    assert [len(spy.shares) for spy in spies] == [report.attempts] * 3 == [1, 1, 1]


def test_shares_differ_between_attempts_slabs_and_primes(cluster):
    spy = Spy()
    with serving(spy) as address, serving(Liar(LIES["flip"]())) as lying:
        run([address, lying, *cluster.addresses[:2]], np.zeros((16, 200_000), np.int8), bound=100)
    assert len(spy.shares) == 2
    starts = []
    for layout, data in spy.shares:
        block = layout.rows * layout.slab_columns
        assert len(data) >= block * len(layout.fields) * 2
        # The input is zero, so these are the noise itself, times a constant.
        starts += [np.frombuffer(data[at : at + 4096], np.uint8) for at in range(0, len(data) - block, block)]
    assert all((a == b).mean() < 0.02 for at, a in enumerate(starts) for b in starts[:at])
    assert all(len(np.unique(start)) > 120 for start in starts)


def test_a_timeout_names_the_workers_and_frees_them(cluster):
    with worker("--delay", 3600, "--max-jobs", 1) as slow:
        workers = sdgmm.Cluster([slow.address, *cluster.addresses[:2]])
        for count in (1, 2):  # the second would be refused as busy if the first still held the worker
            with pytest.raises(sdgmm.QuorumError, match=f"timeout of 2 s(.|\n)*{slow.address}: had not answered"):
                sdgmm.gram(SMALL, cluster=workers, timeout=2)
            wait_until(lambda count=count: slow.log.count("cancelled") == count)


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGKILL])
def test_an_interrupted_master_frees_the_workers_and_writes_no_file(tmp_path, number):
    np.lib.format.open_memmap(tmp_path / "a.npy", "w+", np.int8, (5000, 20_000))
    with workers(3) as services:
        process = psutil.Process(services[0].pid)
        command = [
            *SDGMM,
            "gram",
            "a.npy",
            "-o",
            "out.npy",
            "--bound",
            "100",
            "--workers",
            ",".join(addresses(services)),
        ]
        idle = process.memory_info().rss
        with subprocess.Popen(command, cwd=tmp_path, stderr=subprocess.PIPE, text=True) as job:
            wait_until(lambda: process.memory_info().rss > idle + 60e6, 90)
            job.send_signal(number)
            assert "Traceback" not in job.communicate(timeout=30)[1]
        wait_until(lambda: "cancelled" in services[0].log and process.memory_info().rss < idle + 30e6)

        def resting():
            before = sum(process.cpu_times()[:2])
            time.sleep(0.3)
            return sum(process.cpu_times()[:2]) - before < 0.03

        wait_until(resting, 5)
    assert os.listdir(tmp_path) == ["a.npy"]


def test_a_job_beyond_a_workers_memory_is_refused_before_any_share_is_sent(cluster):
    with worker("--max-memory", "500K") as small, Relay(small.address) as relay:
        with pytest.raises(sdgmm.QuorumError, match=r"wrong way round(.|\n)*--max-memory\) \(RESOURCE_EXHAUSTED"):
            run([relay.address, *cluster.addresses[:2]], A[:, :900].T)
        assert relay.uploaded < 2000
        assert run([small.address, *cluster.addresses[:2]])[0].missing == ()


def test_sigterm_lets_a_running_job_finish(cluster):
    with worker("--delay", 1) as service:
        with Relay(service.address, trigger=(100_000, service.process.terminate)) as relay:
            assert run([relay.address, *cluster.addresses[:2]], A)[0].missing == ()
        assert service.process.wait(30) == 0
        assert service.log.count("job from") == 1


@pytest.mark.slow
def test_a_service_exits_though_its_caller_was_cut_off_in_mid_answer(cluster):
    hasty = (
        "import sdgmm.common.rpc.serving as s, sdgmm._cli.main as m; s.DRAIN_SECONDS = 3; raise SystemExit(m.main())"
    )
    cut, over = threading.Event(), threading.Event()

    def pace(_count):
        if relay.downloaded > 6_000_000:
            cut.set()
            over.wait()

    with ThreadPoolExecutor(1) as pool, ExitStack() as stack:
        service = stack.enter_context(Service([sys.executable, "-c", hasty, "worker", "--listen", "127.0.0.1:0"]))
        relay = stack.enter_context(Relay(service.address, pace=pace))
        stack.callback(over.set)
        workers = sdgmm.Cluster([relay.address, *cluster.addresses[:2]])
        pool.submit(sdgmm.gram, generator.normal(size=(2500, 2)), cluster=workers)
        assert cut.wait(60)
        service.process.terminate()
        assert service.process.wait(30) == 0  # gRPC on its own gives the connection up after a minute
