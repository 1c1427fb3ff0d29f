"""What the fixed-point and the analog representation of real and complex numbers share."""

from typing import Any

import numpy as np

from sdgmm.common.arrays import Array
from sdgmm.common.errors import InputError
from sdgmm.master.watch import Watch


def stack_parts(block: Array) -> Array:
    """Return a real matrix with each row's real part above its imaginary part."""
    return np.stack([block.real, block.imag], axis=1).reshape(2 * len(block), -1)


def join_parts(product: Array, conjugate: bool) -> Array:
    """Return A·B* if `conjugate`, and otherwise A·Bᵀ, given the real product of the stacked parts."""
    (rr, ri), (ir, ii) = ((rows[:, ::2], rows[:, 1::2]) for rows in (product[::2], product[1::2]))
    joined = np.empty(rr.shape, np.complex128)
    joined.real, joined.imag = (rr + ii, ir - ri) if conjugate else (rr - ii, ir + ri)
    return joined


def scaled(block: Array, exponents: Array) -> Array:
    """Return each row times 2^exponent, in double precision."""
    half = exponents[:, None] // 2  # it takes two factors, because the power itself may be out of range
    with np.errstate(under="ignore"):
        result = block * np.ldexp(1.0, half)
        result *= np.ldexp(1.0, exponents[:, None] - half)
    return np.asarray(result)


def unscale(matrix: Array, left: Array, right: Array, dtype: np.dtype[Any]) -> Array:
    """Return the matrix with entry (i, j) times 2^(left[i] + right[j]), as `dtype`."""
    result = matrix if matrix.dtype == dtype else np.empty(matrix.shape, dtype)
    # A product of two powers is several times quicker than ldexp, where all three are in range.
    moderate = max(np.abs(left).max(), np.abs(right).max()) < 500
    powers = (np.ldexp(1.0, left), np.ldexp(1.0, right)) if moderate else None
    parts = (np.real, np.imag) if dtype.kind == "c" else (np.real,)
    with np.errstate(over="ignore", under="ignore"):
        step = max(1, (1 << 15) // matrix.shape[1])
        for top in range(0, len(matrix), step):
            rows = slice(top, top + step)
            for part in parts:
                if powers:
                    part(result)[rows] = part(matrix)[rows] * np.outer(powers[0][rows], powers[1])
                else:
                    part(result)[rows] = np.ldexp(part(matrix)[rows], left[rows, None] + right)
            if not np.isfinite(result[rows]).all():
                raise overflow(dtype)
    return result


def overflow(dtype: np.dtype[Any]) -> InputError:
    advice = "convert the matrix to double precision" if np.finfo(dtype).bits == 32 else "scale the matrix down"
    return InputError(f"the result has entries beyond {np.finfo(dtype).max:.1e}, the largest {dtype}; {advice}")


def default_rtol(dtype: np.dtype[Any]) -> float:
    return 1e-5 if np.finfo(dtype).bits == 32 else 1e-13


def check_range(norms: list[tuple[Array, Array]], dtype: np.dtype[Any], rtol: float, watch: Watch) -> None:
    """Refuse a Gram matrix that is too large for `dtype`, and warn of one that is too small.

    `norms` has each side's row norms, as `row_norms` returns them.
    """
    logs = [np.log2(m[m > 0]) + e[m > 0] for m, e in norms]
    if not all(len(side) for side in logs):
        return
    limits = np.finfo(dtype)
    if len(logs) == 1 and 2 * logs[0].max() > limits.maxexp + 1e-6:
        raise overflow(dtype)
    if logs[0].min() + logs[-1].min() + np.log2(rtol) < limits.minexp - limits.nmant + 10:
        watch.warn(f"some entries of the result are too small for {dtype} to hold them to rtol; scale the matrix up")
