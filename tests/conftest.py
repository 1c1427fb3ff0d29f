import os
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

import sdgmm

settings.register_profile(
    "seeded", derandomize=True, database=None, deadline=None, suppress_health_check=list(HealthCheck)
)
settings.load_profile("seeded")


def pytest_configure(config):
    config.addinivalue_line("markers", "kubernetes: needs etcd and Kubernetes' control plane, and a Docker engine")
    os.environ["OPENBLAS_NUM_THREADS"] = "1"  # or each of the many child processes spends its start on idle threads
    for name in ("TLS", "WORKERS", "MASTER", "LISTEN"):
        os.environ.pop(f"SDGMM_{name}", None)


@pytest.fixture(scope="session")
def cluster():
    with sdgmm.LocalCluster(9) as workers:
        yield workers


@pytest.fixture(scope="session")
def reference():
    """The folder of public reference data, which is not part of the repository."""
    folder = Path(os.environ.get("SDGMM_REFERENCE_DATA", Path(__file__).parents[2] / "shared" / "data"))
    if not folder.is_dir():
        pytest.skip("no reference data: set SDGMM_REFERENCE_DATA")
    return folder
