"""Pickle what a user would keep, each beside its values as plain data: `store.py FILE`."""

import pickle
import sys
from pathlib import Path

import numpy as np
import pandas as pd

import sdgmm
from sdgmm.sklearn import PCA, EmpiricalCovariance, LinearRegression, Ridge

X = pd.DataFrame(np.random.default_rng(0).normal(size=(30, 3)), columns=["p", "q", "r"])
Y = X @ [1, 2, 3] + np.arange(30) % 3


def plain(value):
    if isinstance(value, sdgmm.Report):
        return dict(vars(value))
    return value.tolist() if isinstance(value, np.ndarray | pd.Series) else value


def behaviour(thing):
    return {
        name: getattr(thing, name)(X).tolist()
        for name in ("predict", "transform", "mahalanobis")
        if hasattr(thing, name)
    }


if __name__ == "__main__":
    things = {
        "report": sdgmm.gram(X, return_report=True)[1],
        "plan": sdgmm.plan((30, 900), 9),
        "fit": sdgmm.lstsq(X.to_numpy(), Y.to_numpy(), intercept=True),
        "labelled fit": sdgmm.lstsq(X, Y),
        "error": sdgmm.QuorumError("too few"),
        "cluster": sdgmm.Cluster(["127.0.0.1:1"]),
        "remote": sdgmm.RemoteCluster("127.0.0.1:1"),
    }
    things |= {
        type(each).__name__: each.fit(X, Y) for each in (LinearRegression(), Ridge(2), PCA(2), EmpiricalCovariance())
    }
    stored = {}
    for name, thing in things.items():
        values = {key: plain(value) for key, value in vars(thing).items() if not key.startswith("_")}
        stored[name] = pickle.dumps(thing), values, behaviour(thing)
    Path(sys.argv[1]).write_bytes(pickle.dumps(stored))
