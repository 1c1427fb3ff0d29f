"""What a job would do, without running it."""

from dataclasses import replace
from typing import Any, Unpack

import numpy as np
from numpy.typing import DTypeLike

from sdgmm._arrays.entries import check_dtype, working_dtype
from sdgmm._running.jobs import Keywords, options_from
from sdgmm.common.errors import InputError, PlanError
from sdgmm.master import schemes
from sdgmm.master.matrix import Matrix
from sdgmm.master.numbers import represent
from sdgmm.master.options import MAX_WORKERS, Options, whole_number
from sdgmm.master.plans import passes, planning
from sdgmm.master.plans.blueprint import Blueprint
from sdgmm.master.report import Plan
from sdgmm.master.schemes.degree_table import SymmetricScheme


def plan(shape: tuple[int, int], workers: int, *, dtype: DTypeLike | None = None, **keywords: Unpack[Keywords]) -> Plan:
    """Return what `gram` would do with a matrix of this shape, and what it would cost, without running it.

    Args:
        shape: The numbers of variables and of observations, t and s.
        workers: How many workers there are.
        dtype: The type of the entries. The default is float64, or int64 with `bound` or `modulus`. Integers are taken
            to be as large as `bound`, or else their dtype, allows.
        **keywords: The keyword arguments of `gram`, so that one set serves both. `plan` ignores `cluster`, `verify`,
            `timeout`, `progress`, `numeric_only` and `return_report`, which change no plan. With `resume` there are
            more passes, but the folder is not touched.

    Raises:
        PlanError: No scheme can do the job with this many workers. The message says how many it would take.

    Examples:
        >>> found = plan((32, 42_000), 9)
        >>> found.scheme, found.partitions, found.upload_bytes
        ('orthogonal', 7, 21504000)
    """
    chosen = blueprint_for(shape, workers, dtype, options_from(keywords))
    return passes.summary(chosen, passes.cut(chosen))


def blueprint_for(shape: tuple[int, int], workers: int, dtype: Any, options: Options) -> Blueprint:
    if (own := options.generator) and options.modulus is None:
        options = replace(options, modulus=own.modulus, polynomial=own.polynomial)
    if np.shape(shape) != (2,):
        raise InputError(f"shape must be (rows, columns), not {shape!r}")
    rows, columns = (whole_number("each dimension of shape", size, 1, 2**48) for size in shape)
    if dtype is None:
        dtype = np.float64 if options.bound is None and options.modulus is None else np.int64
    try:
        sample = np.zeros((1, 1), dtype)
    except TypeError:
        raise InputError(f"{dtype!r} is not a dtype; use a name such as float64, float32 or int8") from None
    check_dtype(sample.dtype, "the matrix")
    matrix = replace(Matrix.of(sample, working_dtype(sample.dtype)), rows=rows, columns=columns)
    count = whole_number("the number of workers", workers, 1, MAX_WORKERS)
    return planning.choose(represent((matrix,), options).demand, count, options)


def exponents(scheme: str, partitions: int, collusion: int = 1) -> tuple[int, ...]:
    """Return the exponents φ of a degree-table scheme: p for the data, and then X for the noise.

    Args:
        scheme: The name "trivial", "sdgmm1" or "sdgmm2".
        partitions: How many blocks the matrix is cut into, p.
        collusion: How many workers may pool their shares, X.

    Examples:
        >>> exponents("sdgmm2", 4)
        (0, 1, 3, 7, 8)
    """
    found = schemes.named(str(scheme))
    if not isinstance(found, SymmetricScheme):
        raise PlanError(f"{scheme} has no single list of exponents; trivial, sdgmm1 and sdgmm2 have")
    p, x = whole_number("partitions", partitions, 1, MAX_WORKERS), whole_number("collusion", collusion, 1, MAX_WORKERS)
    return found.exponents(p, x)
