from contextlib import suppress

import numpy as np
import pytest
from liars import crowd
from oracles import relative_error

import sdgmm
from sdgmm.master.schemes import SCHEMES
from sdgmm.master.schemes.base import ExactScheme


def cost(plan):
    return plan.upload_bytes + plan.download_bytes


@pytest.mark.parametrize("shape", [(32, 42_000), (500, 2000), (900, 4)])
@pytest.mark.parametrize(
    ("workers", "collusion", "stragglers"), [(3, 1, 0), (8, 1, 0), (9, 1, 2), (12, 2, 0), (12, 2, 1)]
)
def test_auto_moves_no_more_than_any_scheme_at_any_size(shape, workers, collusion, stragglers):
    keywords = {"collusion": collusion, "stragglers": stragglers, "bound": 100, "seeded": True}
    auto, rivals = sdgmm.plan(shape, workers, **keywords), []
    for name in (name for name, scheme in SCHEMES.items() if isinstance(scheme, ExactScheme)):
        for used in range(3, workers + 1):
            for p in range(1, used - 1):
                with suppress(sdgmm.PlanError):
                    rivals.append(cost(sdgmm.plan(shape, used, scheme=name, partitions=p, **keywords)))
    assert min(rivals) <= cost(auto) <= 1.01 * min(rivals)
    assert auto.workers >= auto.threshold + stragglers


@pytest.mark.parametrize("workers", [8, 9, 12, 17])
@pytest.mark.parametrize("shape", [(2048, 16_384), (4096, 65_536), (16_384, 4096)])
def test_a_long_job_does_not_leave_the_fast_kernel_to_save_a_few_bytes(shape, workers):
    assert max(sdgmm.plan(shape, workers).moduli) < 256


def test_the_plan_counts_bytes_as_the_paper_does():
    plan = sdgmm.plan((32, 42_000), 17, scheme="sdgmm2", partitions=4, modulus=251)
    assert (plan.workers, plan.upload_bytes, plan.download_bytes) == (17, 17 * 32 * 42_000 // 4, 14 * 32 * 33 // 2)


@pytest.mark.parametrize(
    ("workers", "keywords", "message"),
    [
        (9, {"scheme": "sdgmm2", "partitions": 4}, "needs 14 workers, but there are 9; use at most 3 partitions"),
        (2, {}, "needs 3 workers"),
        (4, {"collusion": 2}, "needs 5 workers"),
        (4, {"stragglers": 2}, "needs 5 workers"),
        (9, {"partitions": 900}, "needs 902 workers"),
        (9, {"scheme": "dft", "stragglers": 1}, "cannot allow for stragglers"),
        (9, {"scheme": "sdgm2"}, "did you mean 'sdgmm2'"),
        (200, {"scheme": "sdgmm2", "partitions": 17}, "stops at 16"),
    ],
)
def test_an_impossible_request_says_what_it_would_take(workers, keywords, message):
    with pytest.raises(sdgmm.PlanError, match=message):
        sdgmm.plan((10, 1000), workers, **keywords)


@pytest.mark.parametrize("keywords", [{}, {"stragglers": 2, "collusion": 2}, {"scheme": "gasp"}, {"scheme": "dft"}])
def test_a_job_does_what_its_plan_says(cluster, keywords):
    a = np.random.default_rng(0).normal(size=(40, 3000)).astype(np.float32)
    plan = sdgmm.plan(a.shape, 9, dtype=a.dtype, **keywords)
    _, report = sdgmm.gram(a, cluster=cluster, return_report=True, **keywords)
    for name in ("scheme", "partitions", "collusion", "threshold", "moduli"):
        assert getattr(report, name) == getattr(plan, name)
    assert plan.upload_bytes * plan.threshold / plan.workers <= report.upload_bytes <= 1.01 * plan.upload_bytes


def test_a_job_runs_on_sixty_four_workers():
    a = np.random.default_rng(0).normal(size=(3, 60_000))
    with crowd(64) as cluster:
        result, report = sdgmm.gram(a, cluster=cluster, partitions=60, collusion=2, return_report=True)
    assert len(report.responders) == 64
    assert relative_error(result, a) < 1e-13
