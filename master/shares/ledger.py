"""What the finished passes have given, and the result that follows from it, a band of rows at a time."""

import threading
from typing import cast

import numpy as np

from sdgmm.common import disk
from sdgmm.common.algebra import triangle
from sdgmm.common.algebra.fields import Field
from sdgmm.common.arrays import Array
from sdgmm.master.codes import decoding
from sdgmm.master.destination import Destination
from sdgmm.master.numbers.base import Numbers
from sdgmm.master.plans.blueprint import Blueprint
from sdgmm.master.plans.passes import Ranges, sum_bytes, sum_entries
from sdgmm.master.shares.answers import Answer
from sdgmm.master.shares.checkpoint import Checkpoint
from sdgmm.master.watch import Stopped, Watch

# Entries decoded or recombined at a time, so that all steps work in cache.
_RUN = 1 << 15
_BAND_ENTRIES = 1 << 18


class Ledger:
    """The weighted sums of answers so far, in each field: a packed triangle, or a whole product row by row."""

    def __init__(self, job: Blueprint, checkpoint: Checkpoint | None = None) -> None:
        self.triangular = job.layout.triangular
        self._shape = job.demand.shape
        on_disk = disk.is_large(sum_bytes(job)) and all(field.dtype != object for field in job.fields)
        allocate = disk.temporary if on_disk else np.empty
        self._sums = {field: allocate((sum_entries(job),), field.dtype) for field in job.fields}
        self._checkpoint = checkpoint
        # The columns that are in each field's sums. A field that is not here has no sums yet.
        self.covered: dict[Field, Ranges] = checkpoint.begin(job, self._sums) if checkpoint else {}
        self._lock = threading.Lock()
        self._half_entered = False

    @property
    def is_empty(self) -> bool:
        return not self.covered

    def enter(self, blueprint: Blueprint, answers: dict[int, Answer], watch: Watch, first: int = 0) -> None:
        """Add the quorum of a pass whose columns start at `first`."""
        slots = tuple(sorted(answers))
        with self._lock:
            if self._half_entered:  # the job is ending, and these sums must not reach the checkpoint
                raise Stopped("another pass was stopped")
            self._half_entered = True
            for number, code in enumerate(blueprint.codes):
                field = code.field
                weights = cast(Array, decoding.weights(code, slots))
                self._add(blueprint, field, weights, [answers[slot][number] for slot in slots], watch)
                self.covered.setdefault(field, []).append((first, first + blueprint.demand.columns))
                if self._checkpoint:
                    self._checkpoint.save(field, self.covered[field], self._sums[field])
            self._half_entered = False

    def _add(self, blueprint: Blueprint, field: Field, weights: Array, vectors: list[Array], watch: Watch) -> None:
        sums = self._sums[field]
        if blueprint.scheme.outer:
            values = self._arranged(blueprint, field.matmul(weights, np.stack(vectors)))
            sums[:] = field.add(sums, values) if field in self.covered else values
            return
        if field in self.covered:
            weights = np.hstack([weights, np.ones_like(weights[:, :1])])
            vectors = [*vectors, sums]
        for start in range(0, len(sums), _RUN):
            watch.check()
            run = slice(start, start + _RUN)
            sums[run] = field.matmul(weights, np.stack([vector[run] for vector in vectors]))[0]

    def _arranged(self, blueprint: Blueprint, blocks: Array) -> Array:
        """Return the p × p blocks of a result as one vector, row by row and without their padding."""
        p = blueprint.size.partitions
        (rows, columns) = blueprint.layout.sides
        matrix = blocks.reshape(p, p, rows, columns).swapaxes(1, 2).reshape(p * rows, -1)
        return matrix[: self._shape[0], : self._shape[1]].reshape(-1)

    def result(self, numbers: Numbers, destination: Destination, watch: Watch) -> Array:
        """Recombine the sums of all fields into the job's result, and return it."""
        result = destination.open(numbers.shape, numbers.dtype)
        # The largest entry is on the diagonal, so a result beyond int64 is refused early or never.
        if numbers.dtype.kind == "i" and self.triangular:
            diagonal = numbers.recombine([sums[triangle.diagonal(self._shape[0])] for sums in self._sums.values()])
            if numbers.finish(diagonal[None], 0, 0).dtype == object:
                result = destination.widened(result)
        top = 0
        while top < len(result):
            watch.progress("writing", top, len(result))
            left = top if self.triangular else 0
            bottom = min(len(result), top + max(1, _BAND_ENTRIES // (result.shape[1] - left)))
            band = numbers.finish(self._band(numbers, numbers.stack * top, numbers.stack * bottom), top, left)
            if band.dtype == object:
                result = destination.widened(result)
            result[top:bottom, left:] = band
            top = bottom
        if self.triangular:
            triangle.mirror(result)
        return result

    def _band(self, numbers: Numbers, top: int, bottom: int) -> Array:
        """Return rows `top:bottom` as recombined numbers. Those of a triangle start at column `top`."""
        rows, columns = self._shape
        start, stop = (triangle.offset(rows, row) if self.triangular else row * columns for row in (top, bottom))
        runs = (slice(at, min(at + _RUN, stop)) for at in range(start, stop, _RUN))
        values = np.concatenate([numbers.recombine([sums[run] for sums in self._sums.values()]) for run in runs])
        if not self.triangular:
            return values.reshape(-1, columns)
        band = triangle.unpack_band(values, rows - top, 0, bottom - top)
        if numbers.stack == 2:  # a complex entry on the diagonal needs one from below it
            np.fill_diagonal(band[1::2, ::2], band[::2, 1::2].diagonal())
        return band
