"""Repeated comparisons, stragglers and metrics."""

import csv
import re
import socket
import statistics
from concurrent.futures import ThreadPoolExecutor
from itertools import islice
from urllib.request import ProxyHandler, build_opener

import numpy as np
import processes
import pytest
from prometheus_client.parser import text_string_to_metric_families
from scipy import stats

import sdgmm
from sdgmm.worker.delays import delays


def test_delays_are_a_shifted_exponential_that_the_seed_repeats():
    first, again, other = (list(islice(delays(0.5, 2, seed), 3000)) for seed in (1, 1, 2))
    assert first == again != other
    assert stats.kstest(first, "expon", (0.5, 2)).pvalue > 0.01
    assert next(delays(0.5, 0, None)) == 0.5


def test_a_worker_waits_for_what_it_draws(cluster):
    with processes.worker("--delay", 0.1, "--delay-tail", 0.3, "--delay-seed", 5) as slow:
        workers = sdgmm.Cluster([slow.address, *cluster.addresses[:2]])
        for delay in islice(delays(0.1, 0.3, 5), 3):
            assert sdgmm.gram([[1]], cluster=workers, return_report=True)[1].seconds >= delay > 0.3


def test_compare_records_every_run(tmp_path):
    flags = "--local 6 --shape 8x900 --schemes table:0,1,3,lagrange --uplink 4Mbit,1MB --repeat 3 --delay 0.05"
    done = processes.cli("compare", *flags.split(), "-o", "runs.csv", "--plot-time", "t.svg", cwd=tmp_path)
    assert done.returncode == 0, done.stderr
    runs = list(csv.DictReader((tmp_path / "runs.csv").read_text().splitlines()))
    assert [(run["scheme"], run["uplink"], run["run"]) for run in runs if run["partitions"] == "2"] == [
        (scheme, uplink, run)
        for uplink in ("500000.0", "1000000.0")
        for scheme in ("table:0,1,3", "lagrange")
        for run in "123"
    ]
    seconds = [float(run["seconds"]) for run in runs[:3]]
    assert float(runs[0]["median_seconds"]) == statistics.median(seconds)
    assert float(runs[0]["p95_seconds"]) == pytest.approx(statistics.quantiles(seconds, n=20, method="inclusive")[-1])
    assert f"{statistics.median(seconds):.2f}" in done.stdout.splitlines()[2]
    assert all(float(run["seconds"]) > 0.05 + 0.9 * int(run["upload_bytes"]) / float(run["uplink"]) for run in runs)
    assert (runs[0]["numpy_version"], runs[0]["delay"], runs[0]["columns"]) == (np.__version__, "0.05", "900")
    assert "table:0,1,3, p = 2" in (tmp_path / "t.svg").read_text()


@pytest.mark.parametrize(
    ("flags", "words"),
    [("--schemes table:0,1,2", "degrees clash"), ("--delay 1", "are for --local"), ("--uplink 1MB,fast", "a rate")],
)
def test_compare_refuses(cluster, flags, words):
    done = processes.cli("compare", "--workers", ",".join(cluster.addresses), *flags.split())
    assert (done.returncode, words in done.stderr) == (2, True)


def scrape(service):
    url = re.search(r"metrics at (\S+)", service.log)[1]
    with build_opener(ProxyHandler({})).open(url) as response:
        families = text_string_to_metric_families(response.read().decode())
    return {(s.name, *s.labels.values()): s.value for family in families for s in family.samples}


def test_metrics_count_what_reports_say_and_failed_jobs_too(cluster):
    flags = "--metrics-listen", "127.0.0.1:0"
    with processes.worker(*flags, "--max-memory", "64M") as worker, processes.liar("flip") as liar:
        listed = [worker.address, liar.address, "127.0.0.1:1", *cluster.addresses[:2]]
        with processes.master(listed, *flags) as master:
            remote, a = sdgmm.RemoteCluster(master.address), np.full((3, 5000), 7777)
            names = scrape(master).keys()
            with pytest.warns(RuntimeWarning, match="planned again"):
                _, report = sdgmm.gram(a, cluster=remote, return_report=True)
            processes.wait_until(lambda: scrape(master)["sdgmm_jobs_total", "done"] == 1)
            found = scrape(master)
            assert found["sdgmm_upload_bytes_total",] == report.upload_bytes
            assert found["sdgmm_received_bytes_total",] == pytest.approx(a.nbytes, rel=0.01)
            assert (found["sdgmm_workers_lost_total",], found["sdgmm_workers_rejected_total",]) == (1, 1)
            assert found["sdgmm_job_seconds_sum",] > 0

            own = scrape(worker)
            assert own["sdgmm_received_bytes_total",] == pytest.approx(report.upload_by_worker[worker.address], abs=50)
            assert (own["sdgmm_memory_reserved_bytes",], own["sdgmm_memory_limit_bytes",]) == (0, 64 << 20)

            with pytest.raises(sdgmm.QuorumError):
                sdgmm.gram(a, cluster=remote, collusion=2)
            with pytest.raises(sdgmm.PlanError):
                sdgmm.gram(a, cluster=remote, collusion=9)
            found = scrape(master)
            assert (found["sdgmm_jobs_total", "aborted"], found["sdgmm_jobs_total", "failed_precondition"]) == (1, 1)
            assert found["sdgmm_workers_lost_total",] == 2
            assert found.keys() == names  # so no job has put anything into a label


def test_memory_shows_as_reserved_while_a_job_runs(cluster):
    with processes.worker("--metrics-listen", "127.0.0.1:0", "--delay", 60) as slow, ThreadPoolExecutor(1) as thread:
        workers = sdgmm.Cluster([slow.address, *cluster.addresses[:2]])
        job = thread.submit(sdgmm.gram, [[1]], cluster=workers)
        assert processes.wait_until(lambda: scrape(slow)["sdgmm_memory_reserved_bytes",]) > 0
        slow.process.kill()
        assert isinstance(job.exception(), sdgmm.QuorumError)


def test_a_taken_metrics_port_is_an_error():
    with socket.create_server(("127.0.0.1", 0)) as taken:
        address = f"127.0.0.1:{taken.getsockname()[1]}"
        done = processes.cli("worker", "--listen", "127.0.0.1:0", "--metrics-listen", address)
    assert (done.returncode, f"cannot serve metrics on {address}" in done.stderr) == (2, True)
