"""Cut a job into passes.

Primes are independent and Gram matrices add, so a pass is some of the primes and a range of the columns. It is a whole
encoding, with noise of its own. Cutting by primes costs another read of the input, and cutting by columns another
download.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from itertools import pairwise
from math import prod

from sdgmm.common import disk
from sdgmm.common.algebra.fields import Field
from sdgmm.common.arrays import ceil_div
from sdgmm.common.layout import stored_bytes
from sdgmm.master.plans.blueprint import Blueprint, moduli_of
from sdgmm.master.report import Plan
from sdgmm.master.schemes.base import ExactScheme

# A job that takes longer than this is cut so that a loss costs at most a fifth of it.
LONG_SECONDS = 1.0
_LONG_PASSES = 5
# A job that takes longer than this is cut so as to run on several machines of each operator.
SHARED_SECONDS = 0.05
# A resumable job that is stopped loses at most a sixth of its upload, or a sixteenth where that costs nothing.
_RESUMABLE_PASSES = 6
_FINE_PASSES = 16
# What a byte costs the master, roughly.
_BYTE_SECONDS = 1.5e-9
# Further downloads count as free up to this share of the upload.
_NEGLIGIBLE = 0.02
# The master's memory for slabs on their way, and for bands of the result.
_WORKING_BYTES = 150 << 20

# Ranges of columns, each as its start and its stop. They do not overlap.
Ranges = list[tuple[int, int]]


@dataclass(frozen=True)
class Part:
    """The fields, and the columns `start:stop`, that one pass covers."""

    fields: tuple[Field, ...]
    start: int
    stop: int

    @property
    def weight(self) -> int:
        """The size of this part, for measuring progress."""
        return len(self.fields) * (self.stop - self.start)

    def blueprint(self, job: Blueprint) -> Blueprint:
        return job.narrowed(self.fields, self.stop - self.start)


def rough_seconds(job: Blueprint) -> float:
    return (job.upload_bytes + job.download_bytes) * _BYTE_SECONDS + job.worker_seconds


def _ranges_are_free(job: Blueprint, ranges: int) -> bool:
    """Return whether cutting the columns into so many ranges adds only a negligible download."""
    return (ranges - 1) * job.download_bytes <= _NEGLIGIBLE * job.upload_bytes


def _passes_wanted(job: Blueprint, lanes: int) -> int:
    if job.resumable:  # a stop loses the pass of every lane
        return lanes * (_FINE_PASSES if _ranges_are_free(job, lanes * _FINE_PASSES) else _RESUMABLE_PASSES)
    return ceil_div(_LONG_PASSES, lanes) * lanes if rough_seconds(job) > LONG_SECONDS else lanes


def cut(job: Blueprint, lanes: int = 1) -> list[Part]:
    """Return the parts that the job's passes cover. `lanes` is how many passes could run side by side."""
    fields = job.fields
    columns = job.demand.columns
    if not isinstance(job.scheme, ExactScheme):
        return [Part(fields, 0, columns)]
    lanes = lanes if job.resumable or rough_seconds(job) > SHARED_SECONDS else 1
    wanted = _passes_wanted(job, lanes)
    if _ranges_are_free(job, wanted):
        together = len(fields)
        ranges = wanted
    else:
        together = max(1, len(fields) // wanted)
        ranges = ceil_div(wanted if job.resumable else lanes, len(fields))
    while together > 1 and disk.is_large(lanes * job.narrowed(fields[:together], columns).answer_bytes):
        together -= 1
    # Ranges end on whole columns of the shares, so that none is padded.
    p = job.size.partitions
    edges = sorted({min(columns, ceil_div(columns * k, ranges * p) * p) for k in range(ranges + 1)})
    groups = [fields[at : at + together] for at in range(0, len(fields), together)]
    return [Part(group, start, stop) for group in groups for start, stop in pairwise(edges)]


def remaining(parts: list[Part], covered: Mapping[Field, Ranges]) -> list[Part]:
    """Return what is left of the parts, given the columns that are done in each field."""
    left = []
    for part in parts:
        lacking: dict[tuple[int, int], list[Field]] = {}
        for field in part.fields:
            for gap in _gaps(part.start, part.stop, covered.get(field, [])):
                lacking.setdefault(gap, []).append(field)
        left += [Part(tuple(fields), *gap) for gap, fields in lacking.items()]
    return left


def _gaps(start: int, stop: int, covered: Ranges) -> Ranges:
    gaps = []
    for first, last in [*sorted(covered), (stop, stop)]:
        if start < min(first, stop):
            gaps.append((start, min(first, stop)))
        start = max(start, last)
    return gaps


def within_memory(job: Blueprint, part: Part, rooms: list[tuple[int, int, bool]]) -> list[Part]:
    """Return the part if it fits every worker, and otherwise its first primes and the rest as two parts.

    A room is a worker's memory, its threads, and whether it has a compiled kernel.
    """

    def fits(count: int) -> bool:
        layout = replace(part, fields=part.fields[:count]).blueprint(job).layout
        return all(layout.worker_memory(threads, compiled=lean) <= memory for memory, threads, lean in rooms)

    count = next((count for count in range(len(part.fields), 1, -1) if fits(count)), 1)
    return [replace(part, fields=fields) for fields in (part.fields[:count], part.fields[count:]) if fields]


def sum_entries(job: Blueprint) -> int:
    """Return how many entries the decoded result has in one field."""
    return job.layout.answer_entries if job.layout.triangular else prod(job.demand.shape)


def sum_bytes(job: Blueprint) -> int:
    return sum_entries(job) * sum(map(stored_bytes, job.fields))


def summary(job: Blueprint, parts: list[Part], lanes: int = 1) -> Plan:
    """Return the public `Plan` of a job that is cut into these parts."""
    passes = [part.blueprint(job) for part in parts]
    kept = [sum_bytes(job), min(lanes, len(parts)) * max(each.answer_bytes for each in passes)]
    mappable = all(field.dtype != object for field in job.fields)
    on_disk = sum(size for size in kept if mappable and disk.is_large(size))
    return Plan(
        scheme=job.scheme.name,
        partitions=job.size.partitions,
        collusion=job.size.collusion,
        stragglers=job.stragglers,
        workers=job.size.workers,
        threshold=job.threshold,
        moduli=moduli_of(job.fields),
        upload_bytes=sum(each.upload_bytes for each in passes),
        download_bytes=sum(each.download_bytes for each in passes),
        worker_memory=max(each.layout.worker_memory() for each in passes),
        passes=len(parts),
        master_memory=sum(kept) - on_disk + min(_WORKING_BYTES, 4 * job.upload_bytes + 16 * sum(kept)),
        master_disk=on_disk,
    )
