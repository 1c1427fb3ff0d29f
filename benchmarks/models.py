"""logistic models of 20 predictors, split by variables and by observations"""

import sys
import time
from typing import Any

import numpy as np
import pandas as pd
import statsmodels.api as sm

from benchmarks.measuring import normal, show
from benchmarks.parties import Outcome, run_study

NAMES = [f"x{at}" for at in range(20)]
MODELS = {"m": {"family": "logistic", "formula": "y ~ " + " + ".join(NAMES)}}


def people(count: int) -> pd.DataFrame:
    """Return correlated predictors, and an outcome whose linear predictor has a deviation of about 1.5."""
    x = normal(21, count)
    x = (x[:20] + 0.5 * x[20]).T
    eta = x @ np.linspace(-0.45, 0.55, 20) - 1
    outcome = np.random.default_rng(1).random(count) < 1 / (1 + np.exp(-eta))
    return pd.DataFrame(x, columns=NAMES).assign(y=outcome.astype(float))


def reference_fit(table: pd.DataFrame) -> Any:
    return sm.Logit(table.y, sm.add_constant(table[NAMES])).fit(disp=False, tol=1e-10)


def distance(coef: Any, reference: Any) -> float:
    """Return the largest difference from statsmodels' coefficients, in standard errors."""
    return float(np.abs((np.asarray(coef) - reference.params.to_numpy()) / reference.bse.to_numpy()).max())


def _checked(found: Outcome, reference: Any, tolerance: float) -> Outcome:
    model = found.result.models["m"]
    errors = np.abs(model.stderr.to_numpy() / reference.bse.to_numpy() - 1).max()
    if max(distance(model.coef, reference), errors) > tolerance:
        sys.exit("the study's model is wrong")
    return found


def by_variables(table: pd.DataFrame) -> Outcome:
    """The three workers are the analyst and two helpers, so that they hold no table."""
    found = run_study([table[NAMES[:10]], table[[*NAMES[10:], "y"]]], helpers=2, models=MODELS, format=2)
    return _checked(found, reference_fit(table), 1e-4)


def _split_by_variables() -> None:
    small, large = (by_variables(people(count)) for count in (10_000, 100_000))
    workers = ("helper0", "helper1", "analyst")
    for found, count, target in ((small, 10_000, 100), (large, 100_000, None)):
        detail = f"{found.result.models['m'].rounds} rounds, {found.seconds:.1f} s"
        most = max(found.received[name] for name in workers)
        show(f"{count:,} people: kB for each, to the busiest worker", most / count / 1e3, detail, at_most=target)
    show("  time for each person, over that at 10,000", large.seconds / small.seconds / 10, "", at_most=1.1)
    peaks = [max(found.peak_heaps[name] for name in workers) for found in (large, small)]
    detail = f"{peaks[0] / 1e6:.0f} MB against {peaks[1] / 1e6:.0f} MB"
    show("  a worker's peak heap, over that at 10,000", peaks[0] / peaks[1], detail, at_most=1.1)


def _split_by_observations() -> None:
    table = people(1_000_000)
    started = time.process_time()
    reference = reference_fit(table)
    theirs = time.process_time() - started
    sites = [table[start : start + 200_000] for start in range(0, len(table), 200_000)]
    found = _checked(run_study(sites, models=MODELS, format=2, split="observations"), reference, 1e-5)
    detail = f"{found.cpu:.1f} s against {theirs:.1f} s"
    show("5 sites × 200,000 rows, CPU over statsmodels' Logit", found.cpu / theirs, detail, at_most=3)


def run() -> None:
    _split_by_variables()
    _split_by_observations()
