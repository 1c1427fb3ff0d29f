"""Numbers that may stand for a missing value. They are pointed out, and never changed."""

from collections.abc import Sequence

import numpy as np

from sdgmm._tables.model import Notify, NumericTable
from sdgmm._tables.wording import content, listing
from sdgmm.common.arrays import Array

_NINES = [float(f"{'9' * whole}.{'9' * fraction}") for whole in range(1, 11) for fraction in range(7)]
_OTHERS = [888, 8888, 7777, 997, 998, 9997, 9998, 32767, 32768, 65535, 2**31 - 1, 2**31, 1e20, 1e30, 9.96921e36, 1e99]
_CODES = np.array([*(-code for code in (*_NINES, *_OTHERS)), *(code for code in (*_NINES, *_OTHERS) if code >= 99)])
_STEP = 1 << 16


def _extremes(extreme: np.ufunc, data: Array) -> Array:
    """Return each variable's least or largest value. NumPy is slow on a narrow table, so that is folded first."""
    observations = data.T
    whole = data.shape[1] // 64 * 64
    if observations.flags.c_contiguous and whole:
        folded = extreme.reduce(observations[:whole].reshape(whole // 64, -1)).reshape(64, -1)
        observations = np.vstack([folded, observations[whole:]])
    return np.asarray(extreme.reduce(observations))


def suspect_codes(data: Array, names: Sequence[str]) -> dict[float, list[str]]:
    """Return each common code that lies well outside the other values of a variable, with those variables' names."""
    found: dict[float, list[str]] = {}
    with np.errstate(over="ignore"):
        codes = _CODES.astype(np.float32) if data.dtype == np.float32 else _CODES
    ends = np.stack([_extremes(np.fmin, data), _extremes(np.fmax, data)])
    for row in np.flatnonzero(np.isin(ends, codes).any(axis=0)).tolist():
        low = np.inf
        high = -np.inf
        seen = set[float]()
        for start in range(0, data.shape[1], _STEP):
            values = data[row, start : start + _STEP]
            coded = np.isin(values, codes)
            seen.update(values[coded].tolist())
            rest = values[~coded].astype(np.float64)
            low, high = np.fmin.reduce(rest, initial=low), np.fmax.reduce(rest, initial=high)
        for code in seen:
            spread = high - low
            far_below, far_above = code < low - spread / 2 or code < 0 <= low, code > high + spread > high
            if far_above or (far_below and code < 0):
                found.setdefault(code, []).append(names[row])
    return {float(_CODES[np.flatnonzero(codes == code)[0]]): found[code] for code in sorted(found)}


def point_out_sentinels(table: NumericTable, notify: Notify) -> None:
    for code, names in suspect_codes(table.data, table.names).items():
        shown = content(code, repr(code).removesuffix(".0"))
        notify(
            f"warning: {shown} lies far from the other values of {listing(names)}, and was read as a number; if it "
            f"means missing, give --na={shown}"
        )
