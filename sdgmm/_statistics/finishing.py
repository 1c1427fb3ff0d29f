"""The last steps of a covariance or correlation matrix, which are the same wherever its sums come from.

The sums themselves differ in kind. `moments.py` has floats from one job, and a study's summary has exact integers. With
missing="pairwise" each pair has its own count and its own deviations, so `pairwise.py` finishes them itself.
"""

from typing import Any

import numpy as np

from sdgmm._arrays.notices import some_of, warn
from sdgmm.common.arrays import Array


def lacks_observations(observations: int, ddof: int) -> bool:
    """Return whether there are too few observations for a covariance, and if so warn that it is NaN."""
    if observations <= ddof:
        warn(f"a covariance with ddof={ddof} needs {ddof + 1} observations, but has {observations}; it is NaN")
    return observations <= ddof


def deviations_of(squares: Array, names: Any = None) -> Array:
    """Return the roots of the centred sums of squares. A constant variable gets NaN, and a warning."""
    deviations = np.sqrt(squares)
    if len(constant := np.flatnonzero(deviations == 0)):
        listed = some_of([at if names is None else names[at] for at in constant.tolist()])
        warn(f"a constant variable has no correlation, so it is NaN for: {listed}")
        deviations[constant] = np.nan
    return np.asarray(deviations)


def to_correlations(band: Array, deviations: Array, rows: slice = slice(None)) -> Array:
    """Turn the given rows of the centred sums of products into correlations, in place, and return them."""
    with np.errstate(invalid="ignore"):
        band /= np.outer(deviations[rows], deviations)
        band /= np.maximum(1, np.abs(band))
    np.fill_diagonal(band[:, rows], np.where(np.isnan(deviations[rows]), np.nan, 1))
    return band
