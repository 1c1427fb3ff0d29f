"""What the reports say, against what a relay sees on the sockets."""

from contextlib import ExitStack

import numpy as np
import pytest
from liars import crowd
from relay import Relay

import sdgmm

A = np.random.default_rng(0).normal(size=(32, 42_000))


def measure(cluster, **keywords):
    with ExitStack() as stack:
        relays = [stack.enter_context(Relay(address)) for address in cluster.addresses]
        through = sdgmm.Cluster([relay.address for relay in relays])
        result, report = sdgmm.gram(A, cluster=through, return_report=True, **keywords)
    assert np.allclose(result, A @ A.T)
    for relay in relays:
        assert relay.uploaded == pytest.approx(report.upload_by_worker[relay.address], rel=0.01, abs=1000)
        assert report.download_by_worker[relay.address] <= relay.downloaded
    assert report.upload_bytes == sum(report.upload_by_worker.values())
    return report, sum(relay.uploaded for relay in relays)


def test_the_papers_upload_is_n_ts_over_p_and_the_default_is_2_6_times_less(cluster):
    report, paper = measure(cluster, scheme="sdgmm2", partitions=3)
    assert report.upload_bytes == pytest.approx(9 * A.size / 3 * len(report.moduli), rel=0.01)
    assert paper / measure(cluster)[1] >= 2.6


def test_at_seven_partitions_orthogonal_uploads_a_third_on_a_third_of_the_workers(cluster):
    with crowd(27) as large:
        report, paper = measure(large, scheme="sdgmm2", partitions=7)
    assert report.threshold == 27
    assert paper / measure(cluster, scheme="orthogonal", partitions=7)[1] == pytest.approx(3, rel=0.005)


@pytest.mark.parametrize(("workers", "collusion", "upload"), [(3, 1, 2), (9, 1, 8 / 7), (9, 2, 7 / 5)])
def test_x_workers_get_only_a_key(cluster, workers, collusion, upload):
    report, counted = measure(sdgmm.Cluster(cluster.addresses[:workers]), collusion=collusion)
    assert counted == pytest.approx(upload * A.size * len(report.moduli), rel=0.005)
    assert sum(sent < 1000 for sent in report.upload_by_worker.values()) == collusion
