"""Run schemes side by side on one matrix, and set what they moved beside what was predicted."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from sdgmm._arrays.notices import warn
from sdgmm._running.clusters import BaseCluster
from sdgmm._running.jobs import run
from sdgmm.common.arrays import Array
from sdgmm.common.errors import Error, PlanError
from sdgmm.master import schemes
from sdgmm.master.matrix import Matrix
from sdgmm.master.numbers import represent
from sdgmm.master.options import Options
from sdgmm.master.plans import passes, planning
from sdgmm.master.watch import Watch

# The paper's figure ends at p = 9.
LARGEST_PARTITIONS = 9


@dataclass(frozen=True)
class Row:
    scheme: str
    partitions: int
    workers: int
    threshold: int
    predicted_upload_bytes: int
    upload_bytes: int
    predicted_download_bytes: int
    download_bytes: int
    # The measured upload in units of ts elements, as the paper counts it.
    upload_per_entry: float
    seconds: float
    # Against a local computation, relative to √(GᵢᵢGⱼⱼ).
    error: float


def fitting_partitions(name: str, workers: int, options: Options) -> list[int]:
    options = _options_for(name, options)
    return [
        size.partitions for size in planning.sizes(schemes.named(name), options.collusion, options.stragglers, workers)
    ]


def _options_for(name: str, options: Options) -> Options:
    """collusion=0 is consent to run adgmm. It does not weaken the private schemes beside it."""
    collusion = options.collusion if name == "adgmm" else options.collusion or 1
    return replace(options, scheme=name, collusion=collusion, leakage=options.leakage if name == "analog" else None)


def compare(matrix: Matrix, cases: Sequence[tuple[str, int]], options: Options, cluster: BaseCluster) -> Iterator[Row]:
    """Each scheme runs on just the workers that it needs. Raises Error at a result that is outside its bound."""
    expected = _local_gram(matrix, options.modulus)
    for name, partitions in cases:
        own = replace(_options_for(name, options), partitions=partitions)
        own = replace(own, max_workers=schemes.named(name).workers_needed(partitions, own.collusion, own.stragglers))
        numbers = represent((matrix,), own)
        numbers.measure(Watch(warn))
        try:
            blueprint = planning.choose(numbers.demand, own.max_workers or 0, own)
        except PlanError as reason:
            warn(f"left out {name}: {reason}")
            continue
        result, report = run((matrix,), own, cluster)
        error = _error(result, expected)
        # Unless both are exact, the local product has rounding errors of its own.
        local_error = (matrix.columns + 2) * 2.0**-52 if report.error_bound else 0
        if error > report.error_bound + local_error:
            raise Error(
                f"{name} with p = {partitions} is off by {error:.1e}, more than its bound of {report.error_bound:.1e}"
            )
        plan, entry_bytes = (
            passes.summary(blueprint, passes.cut(blueprint)),
            sum(field.bits for field in blueprint.layout.fields) / 8,
        )
        yield Row(
            scheme=name,
            partitions=partitions,
            workers=plan.workers,
            threshold=report.threshold,
            predicted_upload_bytes=plan.upload_bytes,
            upload_bytes=report.upload_bytes,
            predicted_download_bytes=plan.download_bytes,
            download_bytes=report.download_bytes,
            upload_per_entry=report.upload_bytes / (entry_bytes * numbers.demand.rows * matrix.columns),
            seconds=report.seconds,
            error=error,
        )


def _local_gram(matrix: Matrix, modulus: int | None) -> Array:
    """With NumPy alone: in doubles where those are exact or the input is inexact, otherwise in Python integers."""
    total = np.zeros((matrix.rows, matrix.rows), np.int64)
    for _, block in matrix.blocks():
        if matrix.dtype.kind in "fc":
            wide = block.astype(np.result_type(block, np.float64))
            total = total + wide @ wide.conj().T
        elif max(int(block.max()), -int(block.min())) ** 2 * block.shape[1] < 2**53:
            total = total + (block.astype(np.float64) @ block.T.astype(np.float64)).astype(np.int64).astype(object)
        else:
            total = total + block.astype(object) @ block.T.astype(object)
    return np.asarray(total % modulus) if modulus else total


def _error(result: Array, expected: Array) -> float:
    scale = np.sqrt(np.abs(expected.diagonal()).astype(np.float64))
    scale[scale == 0] = 1
    return float((np.abs(result - expected).astype(np.float64) / scale / scale[:, None]).max())
