"""The relationship matrix as PLINK 2 defines it.

A call x becomes z = (x − 2p)/√(2p(1 − p)), with the frequency p from the founders, and a missing one becomes 0. Each
entry of ZZᵀ is divided by the number of variants that both people have.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from sdgmm._genetics.cohort import Cohort
from sdgmm._genetics.fileset import CODES, MISSING
from sdgmm._running.jobs import Keywords, on_progress, options_from, run
from sdgmm.common import native
from sdgmm.common.arrays import Array
from sdgmm.common.errors import InputError
from sdgmm.common.memory import memory_limit
from sdgmm.master.destination import Destination
from sdgmm.master.matrix import Matrix
from sdgmm.master.report import Report

if native.BYTES:
    from sdgmm.common.algebra import _bytes

_RTOL = 1e-6
_SLAB_CALLS = 1 << 21
_BAND_ENTRIES = 1 << 20
# Roughly what this machine takes for a pair of people who lack the same variant.
_PAIR_SECONDS = 5e-9
# Roughly what a job takes for each byte that it moves.
_BYTE_SECONDS = 1.5e-9


@dataclass(frozen=True)
class Survey:
    """What one reading of all calls finds: the allele frequencies, and the calls that are missing."""

    # For each variant, z of the calls 0, 1 and 2, and then 0.
    scores: Array
    # The missing calls of each variant, and of each person.
    gaps: Array
    lacking: Array
    # Who lacks each variant, one variant after another, unless that is too much to keep.
    who_lacks: Array | None
    # How many variants have an allele that only people with parents carry.
    unfounded: int


def survey(cohort: Cohort) -> Survey:
    if not cohort.counted.any():
        raise InputError(
            "everyone has a parent, so there are no founders to take allele frequencies from; give --nonfounders"
        )
    people = len(cohort.people)
    count = cohort.variants
    scores = np.zeros((count, 4), np.float32)
    gaps = np.zeros(count, np.int64)
    lacking = np.zeros(people, np.int64)
    places: list[Array] = []
    step = max(1, _SLAB_CALLS // people)
    room = memory_limit() // 256
    unfounded = 0
    for start in range(0, count, step):
        on_progress.get()("counting alleles", start, count)
        calls = cohort.calls(start, start + step)
        own = slice(start, start + step)
        variant, person = np.divmod(np.flatnonzero(calls == MISSING), people)
        gaps[own] = np.bincount(variant, minlength=len(calls))
        lacking += np.bincount(person, minlength=people)
        if (room := room - len(person)) >= 0:
            places.append(person.astype(np.int32))
        absent = np.bincount(variant[cohort.counted[person]], minlength=len(calls))
        among_founders = calls if cohort.counted.all() else calls[:, cohort.counted]
        alleles = 2 * (among_founders.shape[1] - absent)
        copies = among_founders.sum(axis=1, dtype=np.int32) - MISSING * absent
        p = np.divide(copies, alleles, out=np.full(len(calls), 0.5), where=alleles > 0)[:, None]
        deviation = np.sqrt(2 * p * (1 - p))
        scores[own, :3] = np.divide(np.arange(3) - 2 * p, deviation, out=np.zeros((len(p), 3)), where=deviation > 0)
        if among_founders is not calls:
            fixed = deviation[:, 0] == 0
            own_calls = calls[fixed]
            unfounded += int(((own_calls != 2 * p[fixed]) & (own_calls != MISSING)).any(axis=1).sum())
    return Survey(scores, gaps, lacking, np.concatenate(places) if room >= 0 else None, unfounded)


def _looked_up(cohort: Cohort, tables: Array) -> Matrix:
    """Return a matrix with a row for each person, with each call replaced by its entry in its variant's table."""

    def read(start: int, stop: int) -> Array:
        if not native.BYTES:
            calls = np.minimum(cohort.calls(start, stop).view(np.uint8), 3)
            return np.take_along_axis(tables[start:stop], calls, axis=1).T
        # Every pass reads every call, so they are not unpacked first.
        values = np.empty((len(cohort.people), stop - start), np.float32)
        _bytes.look_up(cohort.packed(start, stop), np.ascontiguousarray(tables[start:stop, CODES]), values)
        return values

    return Matrix(len(cohort.people), len(tables), tables.dtype, read)


def products(cohort: Cohort, found: Survey, keywords: Keywords) -> tuple[Array, Report]:
    """Return ZZᵀ, and the report of the job that computed it."""
    options = options_from(keywords)
    options = replace(options, rtol=options.rtol or _RTOL)
    return run((_looked_up(cohort, found.scores),), options, keywords.get("cluster"), Destination(spill=True))


def both_lack(cohort: Cohort, found: Survey, keywords: Keywords) -> Callable[[slice], Array]:
    """Return a function that counts, for pairs of people, the variants that both lack.

    It takes a slice of people, and pairs each with everyone up to the last of that slice. The counting is done on this
    machine if that is quicker, and otherwise by a second job.
    """
    people, count = len(cohort.people), len(found.gaps)
    at_home = _PAIR_SECONDS * float((found.gaps.astype(float) ** 2).sum()) / 2
    outsourced = 0.5 + _BYTE_SECONDS * (8 * people * count + 12 * people**2)
    if found.who_lacks is not None and at_home < outsourced:
        from scipy import sparse

        entries = np.ones(len(found.who_lacks), np.int32), found.who_lacks, np.append(0, found.gaps.cumsum())
        by_variant: Any = sparse.csr_array(entries, shape=(count, people))
        by_person = by_variant.T.tocsr()
        return lambda rows: np.asarray((by_person[rows] @ by_variant)[:, : rows.stop].toarray())

    def read(start: int, stop: int) -> Array:
        return np.asarray(cohort.calls(start, stop) == MISSING).T

    options = replace(options_from(keywords), bound=1, rtol=None)
    if options.resume:
        options = replace(options, resume_step=2)
    counts, _ = run(
        (Matrix(people, count, np.dtype(bool), read),), options, keywords.get("cluster"), Destination(spill=True)
    )
    return lambda rows: counts[rows, : rows.stop]


def normalise(matrix: Array, found: Survey, both: Callable[[slice], Array] | None) -> Iterator[tuple[Array, Array]]:
    """Divide the lower triangle of ZZᵀ in place, and yield it row after row with its counts.

    Without `both`, every pair counts all variants. A pair with none in common gets NaN.
    """
    people, count = len(matrix), len(found.gaps)
    step = max(1, _BAND_ENTRIES // people)
    lacking = found.lacking.astype(np.int32)
    for top in range(0, people, step):
        on_progress.get()("saving", top, people)
        rows = slice(top, bottom := min(top + step, people))
        band = matrix[rows, :bottom]
        if both:
            counts = ((count - lacking[rows, None]) - lacking[:bottom] + both(rows)).astype(np.float32)
        else:
            counts = np.full(band.shape, count, np.float32)
        with np.errstate(invalid="ignore", divide="ignore"):
            band /= counts
        band[counts == 0] = np.nan
        yield _lower(band, top), _lower(counts, top)


def _lower(band: Array, top: int) -> Array:
    return np.concatenate([row[: top + at + 1] for at, row in enumerate(band)])
