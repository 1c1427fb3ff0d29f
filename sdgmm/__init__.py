"""Secure distributed Gram matrix multiplication: AAᵀ from workers that learn nothing about A.

>>> import sdgmm
>>> sdgmm.gram([[1, 2, 3], [4, 5, 6]])
array([[14, 32],
       [32, 77]])
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from sdgmm import _moved
from sdgmm.common import VERSION
from sdgmm.common.errors import Error, InputError, PlanError, QuorumError

if TYPE_CHECKING:
    from sdgmm._functions.planning import exponents, plan
    from sdgmm._functions.products import gram, matmul
    from sdgmm._running.clusters import Cluster, LocalCluster, RemoteCluster
    from sdgmm._running.linear_scheme import LinearScheme
    from sdgmm._statistics.covariance import corrcoef, cov
    from sdgmm._statistics.regression import Fit, lstsq
    from sdgmm._study.results import Results
    from sdgmm._study.roles.party import Study
    from sdgmm._study.summary import Summary
    from sdgmm.master.report import Plan, Report

__version__ = VERSION
__all__ = [
    "Cluster",
    "Error",
    "Fit",
    "InputError",
    "LinearScheme",
    "LocalCluster",
    "Plan",
    "PlanError",
    "QuorumError",
    "RemoteCluster",
    "Report",
    "Results",
    "Study",
    "Summary",
    "corrcoef",
    "cov",
    "exponents",
    "gram",
    "lstsq",
    "matmul",
    "plan",
]

# Imported on first use, because every worker process imports this package.
_HOMES = {
    "_running.clusters": ("Cluster", "LocalCluster", "RemoteCluster"),
    "_running.linear_scheme": ("LinearScheme",),
    "_functions.planning": ("exponents", "plan"),
    "_functions.products": ("gram", "matmul"),
    "_statistics.covariance": ("corrcoef", "cov"),
    "_statistics.regression": ("Fit", "lstsq"),
    "_study.results": ("Results",),
    "_study.roles.party": ("Study",),
    "_study.summary": ("Summary",),
    "master.report": ("Plan", "Report"),
}


def _load(name: str) -> Any:
    for module, names in _HOMES.items():
        if name in names:
            return getattr(import_module(f"sdgmm.{module}"), name)
    raise AttributeError(f"module 'sdgmm' has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__


if not TYPE_CHECKING:  # a type checker that saw this would accept any misspelt name
    __getattr__ = _load

_moved.forward(_load)
