"""A user's program, which uses every released keyword: `program.py workers|master ADDRESSES CERTIFICATES`."""

import os
import sys

import numpy as np

import sdgmm

kind, address, certificates = sys.argv[1:]
generator = np.random.default_rng(0)
floats, integers = generator.normal(size=(40, 30_000)), generator.integers(-99, 99, (5, 700))
exact = integers @ integers.T

with (sdgmm.Cluster if kind == "workers" else sdgmm.RemoteCluster)(address, tls=certificates) as cluster:
    result, report = sdgmm.gram(floats, cluster=cluster, rtol=1e-12, timeout=100, return_report=True)
    np.testing.assert_allclose(result, floats @ floats.T, atol=1e-7)
    assert (report.missing, report.attempts, len(report.responders)) == ((), 1, 5), report
    variations = [
        {"scheme": "sdgmm2", "partitions": 1, "stragglers": 2},
        {"collusion": 2, "bound": 99},
        {"scheme": "gasp", "verify": False},
        {"random_bytes": os.urandom if kind == "workers" else None},
    ]
    for keywords in variations:
        np.testing.assert_array_equal(sdgmm.gram(integers, cluster=cluster, **keywords), exact)
    np.testing.assert_array_equal(sdgmm.gram(integers, cluster=cluster, modulus=65521), exact % 65521)
    np.testing.assert_allclose(sdgmm.gram(integers, cluster=cluster, scheme="analog", leakage=0.1), exact, atol=0.01)
    np.testing.assert_array_equal(sdgmm.matmul(integers, integers[:2].T, cluster=cluster), exact[:, :2])
    np.testing.assert_allclose(sdgmm.cov(integers.T, False, 0, cluster=cluster), np.cov(integers, ddof=0))
    np.testing.assert_allclose(sdgmm.corrcoef(m=integers, rowvar=True, cluster=cluster), np.corrcoef(integers))
    fit = sdgmm.lstsq(x=integers[1:].T, y=integers[0], intercept=False, cluster=cluster)
    np.testing.assert_allclose(fit.coef, np.linalg.lstsq(integers[1:].T, integers[0])[0])
    try:
        sdgmm.gram(integers, cluster=cluster, collusion=3)
    except sdgmm.PlanError:
        print("all right")
