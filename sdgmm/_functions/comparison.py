"""Run schemes side by side on one matrix, and set what they moved beside what was predicted."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import product

import numpy as np

from sdgmm._arrays.notices import warn
from sdgmm._running.clusters import BaseCluster
from sdgmm._running.jobs import on_progress, run
from sdgmm.common.arrays import Array
from sdgmm.common.errors import Error, InputError, PlanError, QuorumError
from sdgmm.master import schemes
from sdgmm.master.matrix import Matrix
from sdgmm.master.numbers import represent
from sdgmm.master.options import Options
from sdgmm.master.plans import passes, planning
from sdgmm.master.plans.blueprint import Blueprint
from sdgmm.master.schemes.table import TableScheme
from sdgmm.master.watch import Watch

# The paper's figure ends at p = 9.
LARGEST_PARTITIONS = 9


@dataclass(frozen=True)
class Case:
    """One scheme, with one number of partitions, behind one link."""

    scheme: str
    partitions: int
    # The link's limit in bytes a second, if it has one.
    uplink: float | None


@dataclass(frozen=True)
class MeasuredRun:
    """One run of a case."""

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
    # The largest difference from a local computation, relative to √(GᵢᵢGⱼⱼ).
    error: float
    # Which of the case's runs this is, counting from 1.
    run: int
    uplink: float | None
    collusion: int
    seeded: bool
    attempts: int


@dataclass(frozen=True)
class Series:
    """All runs of a case."""

    runs: list[MeasuredRun]

    @property
    def first(self) -> MeasuredRun:
        return self.runs[0]

    def seconds(self, percentile: float) -> float:
        return float(np.percentile([run.seconds for run in self.runs], percentile))


def fitting_partitions(name: str, workers: int, options: Options) -> list[int]:
    """Return the numbers of partitions at which the scheme can run on so many workers.

    A degree table that no number of workers would mend is refused.
    """
    if name == "auto":
        raise PlanError("compare takes schemes by name; `sdgmm plan` shows which one auto takes")
    options = _options_for(name, options)
    scheme = schemes.named(name)
    if isinstance(scheme, TableScheme):
        scheme.threshold(scheme.least_partitions(options.collusion), options.collusion)
    return [size.partitions for size in planning.sizes(scheme, options.collusion, options.stragglers, workers)]


def _options_for(name: str, options: Options) -> Options:
    """Return the options for one scheme of a comparison.

    collusion=0 is consent to run a scheme without noise. It does not weaken the private schemes beside that.
    """
    collusion = (options.collusion or 1) if schemes.has_noise(name) else options.collusion
    leakage = options.leakage if schemes.takes_leakage(name) else None
    chosen = replace(options, scheme=name, collusion=collusion, leakage=leakage)
    planning.check_combination(chosen)
    return chosen


def compare(matrix: Matrix, cases: Sequence[Case], options: Options, cluster: BaseCluster, repeat: int) -> list[Series]:
    """Run each case `repeat` times. The cases take turns, so that a change in load affects them alike."""
    if options.resume:
        raise InputError("compare measures whole jobs, so it cannot resume any; leave --resume out")
    expected = _local_gram(matrix, options.modulus)
    planned = []
    for case in cases:
        own = _on_fewest_workers(case, options)
        numbers = represent((matrix,), own)
        numbers.measure(Watch(warn))
        try:
            planned.append((own, planning.choose(numbers.demand, own.max_workers or 0, own), Series([])))
        except PlanError as reason:
            if case == cases[-1] and not planned:
                raise
            warn(f"left out {case.scheme}: {reason}")
    progress = on_progress.get()
    token = on_progress.set(lambda *_: None)
    try:
        _warm_up(cluster, max(blueprint.size.workers for _, blueprint, _ in planned), options.timeout)
        for done, (number, (own, blueprint, series)) in enumerate(product(range(1, repeat + 1), planned)):
            progress("comparing", done, repeat * len(planned))
            series.runs.append(_measure(matrix, own, blueprint, cluster, expected, number))
    finally:
        on_progress.reset(token)
    return [series for *_, series in planned]


def _warm_up(cluster: BaseCluster, workers: int, timeout: float | None) -> None:
    """Run a tiny job, because a process's first job is slower and that must not count against a scheme."""
    with suppress(Error):  # the cases will say what is wrong
        run((Matrix.of(np.ones((2, 64))),), Options(partitions=1, max_workers=workers, timeout=timeout), cluster)


def _on_fewest_workers(case: Case, options: Options) -> Options:
    own = replace(_options_for(case.scheme, options), partitions=case.partitions, uplink=case.uplink)
    workers = schemes.named(case.scheme).workers_needed(case.partitions, own.collusion, own.stragglers)
    return replace(own, max_workers=workers)


def _measure(
    matrix: Matrix, options: Options, blueprint: Blueprint, cluster: BaseCluster, expected: Array, number: int
) -> MeasuredRun:
    """Run one case once. A result that is further from `expected` than its error bound raises Error."""
    try:
        result, report = run((matrix,), options, cluster)
    except QuorumError as reason:
        link = f" at {options.uplink * 8e-6:g} Mbit/s" if options.uplink else ""
        raise QuorumError(f"{options.scheme} with p = {options.partitions}{link} failed: {reason}") from None
    plan = passes.summary(blueprint, passes.cut(blueprint))
    error = _error(result, expected)
    # Unless both are exact, the local product has rounding errors of its own.
    local_error = (matrix.columns + 2) * 2.0**-52 if report.error_bound else 0
    if error > report.error_bound + local_error:
        raise Error(
            f"{options.scheme} with p = {plan.partitions} is off by {error:.1e}, more than its bound of "
            f"{report.error_bound:.1e}"
        )
    entry_bytes = sum(field.bits for field in blueprint.layout.fields) / 8
    return MeasuredRun(
        scheme=options.scheme,
        partitions=plan.partitions,
        workers=plan.workers,
        threshold=report.threshold,
        predicted_upload_bytes=plan.upload_bytes,
        upload_bytes=report.upload_bytes,
        predicted_download_bytes=plan.download_bytes,
        download_bytes=report.download_bytes,
        upload_per_entry=report.upload_bytes / (entry_bytes * blueprint.demand.rows * matrix.columns),
        seconds=report.seconds,
        error=error,
        run=number,
        uplink=options.uplink,
        collusion=plan.collusion,
        seeded=blueprint.seeded,
        attempts=report.attempts,
    )


def _local_gram(matrix: Matrix, modulus: int | None) -> Array:
    """Return the Gram matrix from NumPy alone, to check the workers' against.

    It is computed in doubles where those are exact or the input is inexact, and otherwise in Python integers.
    """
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
