"""Covariances and correlations of data with gaps, each over the observations that both of its variables have.

With Z the shifted data, zero in the gaps, and M one outside them, one job on [Z; M; Z²] gives every pair's sums. M is
encoded like any other rows, and is sent even if there are no gaps, so the workers learn nothing of them.

A pair's observations can lie far from its variables' means, and then those sums cancel. The job's error bound shows
where, and those pairs are worked out again at home.
"""

from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any

import numpy as np

from sdgmm._arrays.entries import is_sparse
from sdgmm._arrays.notices import some_of, warn
from sdgmm._arrays.variables import Variables, as_matrix
from sdgmm._running.deadline import check_time
from sdgmm._running.jobs import Keywords, run
from sdgmm._statistics.groups import Group, timed_progress
from sdgmm._statistics.moments import covariance_options
from sdgmm._statistics.shift import Shift, centred
from sdgmm.common.arrays import Array
from sdgmm.common.errors import InputError
from sdgmm.master import schemes
from sdgmm.master.matrix import Matrix
from sdgmm.master.numbers import real
from sdgmm.master.report import Report

_RTOL = {np.dtype(np.float32): 1e-5, np.dtype(np.float64): 1e-11}
# The job is this much more precise than the result must be, which leaves few pairs to be done at home.
_MARGIN = 1000
_LEAST_JOB_RTOL = 1e-15


def _present(block: Array) -> Array:
    values = np.asarray(block)
    return np.asarray(~np.ma.getmaskarray(block) & (values == values))


@dataclass(frozen=True)
class _Gappy:
    """A group whose gaps read as one of the variable's own values, so that they change neither scale nor type."""

    group: Group
    present: Matrix

    @classmethod
    def of(cls, part: Any, transposed: bool, first_row: int) -> "_Gappy":
        raw = as_matrix(part)
        read = raw.read if is_sparse(part) else lambda start, stop: part[:, start:stop]
        present = Matrix(raw.rows, raw.columns, np.dtype(bool), lambda start, stop: _present(read(start, stop)))
        filling = np.zeros((raw.rows, 1), raw.dtype)
        lacking = np.ones(raw.rows, bool)
        for start, block in present.blocks(timed_progress()):
            rows = np.flatnonzero(lacking & block.any(axis=1))
            filling[rows, 0] = np.asarray(read(start, start + block.shape[1]))[rows, block[rows].argmax(axis=1)]
            lacking[rows] = False
            if not lacking.any():
                break

        def filled(start: int, stop: int) -> Array:
            block = read(start, stop)
            return np.where(_present(block), np.asarray(block), filling)

        return cls(Group.of(replace(raw, read=filled), "m", transposed, first_row), present)


@dataclass(frozen=True)
class _Pairs:
    counts: Array
    # Centred sums over each pair's observations: of the products, and of the squares of the row's variable.
    products: Array
    squares: Array


def pairwise(variables: Variables, ddof: int | None, keywords: Keywords, transposed: bool) -> tuple[Array, Report]:
    """Return the pairwise covariances or, if `ddof` is None, the correlations, with the job's report."""
    options = covariance_options(keywords)
    t = variables.count
    if variables.dtype.kind == "c" or not schemes.is_exact(options.scheme):
        raise InputError("missing='pairwise' needs real numbers and an exact scheme")
    rtol = options.rtol or _RTOL.get(variables.dtype, _RTOL[np.dtype(np.float64)])
    tops = np.cumsum([0, *(part.shape[0] for part in variables.parts)]).tolist()
    parts = [_Gappy.of(part, transposed, top) for part, top in zip(variables.parts, tops, strict=False)]
    shifts = [Shift(part.group, part.present) for part in parts]

    def read(start: int, stop: int) -> Array:
        present = np.vstack([part.present.read(start, stop) for part in parts])
        values = np.vstack([shift(p.group.matrix.read(start, stop)) for p, shift in zip(parts, shifts, strict=True)])
        values[~present] = 0
        return np.vstack([values, present, values * values])

    matrix = Matrix(3 * t, variables.observations, np.dtype(np.float64), read)
    job_rtol = max(min(rtol / _MARGIN, 0.1 / variables.observations), _LEAST_JOB_RTOL)  # so that counts are exact
    gram, report = run((matrix,), replace(options, rtol=job_rtol), keywords.get("cluster"))
    pairs, doubtful = _from_sums(gram, t, report.error_bound / rtol)
    exponents = np.concatenate([part.group.exponents for part in parts])
    result = _finish(pairs, ddof, exponents)
    _redo(result, np.argwhere(np.triu(doubtful | doubtful.T)).tolist(), variables, ddof)
    if len(unknown := np.argwhere(np.triu(np.isnan(result)))):
        names = variables.names
        listed = some_of([(names[i], names[j]) for i, j in unknown[:11].tolist()])
        warn(f"too few shared observations, or a variable that is constant over them, give NaN for: {listed}")
    return result, replace(report, error_bound=rtol)


def _from_sums(gram: Array, t: int, error: float) -> tuple[_Pairs, Array]:
    """Return each pair's centred sums, and which pairs may be off by more than the tolerance.

    `error` is the job's error bound as a share of that tolerance.
    """
    counts = np.rint(gram[t : 2 * t, t : 2 * t])
    sums = gram[:t, t : 2 * t]
    divisors = np.maximum(counts, 1)
    squares = gram[2 * t :, t : 2 * t] - sums * sums / divisors
    products = gram[:t, :t] - sums * sums.T / divisors
    # An entry of the job is off by `error` times the norms of its two rows, of which M's is √(its count).
    norms = np.sqrt(gram.diagonal())
    seen = np.sqrt(counts.diagonal())
    own = norms[:t, None] ** 2 * (1 + 4 * seen / np.sqrt(divisors)) + norms[2 * t :, None] * seen
    return _Pairs(counts, products, squares), (counts > 0) & (2 * error * own > squares)


def _finish(pairs: _Pairs, ddof: int | None, exponents: Array) -> Array:
    with np.errstate(invalid="ignore", divide="ignore"):
        if ddof is None:
            correlations = np.clip(pairs.products / np.sqrt(pairs.squares * pairs.squares.T), -1, 1)
            np.fill_diagonal(correlations, np.where(pairs.squares.diagonal() > 0, 1, np.nan))
            return np.where((pairs.squares > 0) & (pairs.squares.T > 0), correlations, np.nan)
        enough = pairs.counts > ddof
        means = np.where(enough, pairs.products / (pairs.counts - ddof), 0)
    return np.where(enough, real.unscale(means, exponents, exponents, means.dtype), np.nan)


def _redo(result: Array, pairs: list[list[int]], variables: Variables, ddof: int | None) -> None:
    """Work out the given pairs again on this machine, and put them into `result`."""

    @lru_cache(maxsize=8)  # a variable that is sparse or streamed takes memory
    def variable(at: int) -> tuple[Array, Array]:
        (row,) = variables.rows(at, at + 1)
        return np.asarray(row), _present(row)[0]

    for i, j in pairs:
        check_time()
        both = np.flatnonzero(variable(i)[1] & variable(j)[1])
        groups = [Group.of(Matrix.of(variable(at)[0][:, both]), "m") for at in (i, j)]
        rows = np.vstack([centred(group)[0] for group in groups])
        products = rows @ rows.T
        sums = _Pairs(np.full((2, 2), len(both)), products, products.diagonal()[:, None].repeat(2, axis=1))
        found = _finish(sums, ddof, np.concatenate([group.exponents for group in groups]))
        result[i, j] = result[j, i] = found[0, 0 if i == j else 1]
