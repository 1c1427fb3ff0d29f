"""`gram` and `matmul`."""

import sys
from dataclasses import replace
from typing import Any, Unpack

import numpy as np

from sdgmm._arrays.data import Data
from sdgmm._arrays.entries import BEYOND_FLOATS, working_dtype
from sdgmm._arrays.variables import Variables
from sdgmm._running.files import filled, filling
from sdgmm._running.jobs import Keywords, data_from, deliver, options_from, run, spills
from sdgmm.common.errors import InputError
from sdgmm.master.destination import Destination
from sdgmm.master.numbers import represent
from sdgmm.master.options import Options
from sdgmm.master.plans.capacity import orientation_hint


def gram(a: Any, *, out: Any = None, **keywords: Unpack[Keywords]) -> Any:
    """`a @ a.T`, computed by workers that learn nothing about `a`.

    Floats give the same dtype, within `rtol`; complex input gives `a @ a.conj().T`. Integers give the exact result, as
    int64 or as Python integers. A `galois.FieldArray` gives an array of its field, and a data frame the labelled Gram
    matrix of its columns.

    A large array of h5py, Zarr, xarray or dask is streamed. `out` is an array of NumPy, h5py or Zarr to fill, or the
    name of a .npy file, which may be larger than memory and is returned mapped.

    Keywords, which the other functions take too:
        cluster: a `LocalCluster`, `Cluster` or `RemoteCluster`. The default is three workers on this machine.
        scheme: "auto" takes the private, exact scheme that moves the fewest bytes. Your own can be a degree table,
            such as "table:0,1,3,7,8", or a `LinearScheme`.
        partitions: p. When it is given, every worker gets a share.
        collusion: X, how many workers may pool their shares. The default is 1.
        stragglers: how many workers the job must not have to wait for. The default is 0.
        rtol: |Ĝᵢⱼ − Gᵢⱼ| ≤ rtol·√(GᵢᵢGⱼⱼ). The default is 1e-13, and 1e-5 for float32.
        modulus: a prime, to compute modulo it.
        bound: a public bound on integer entries, so that the moduli do not depend on the data.
        leakage: δ, in nats an entry, for the scheme "analog". It holds for ideal noise only; see docs/security.md.
        verify: check every answer. The default is True.
        timeout: seconds for the whole job.
        random_bytes: a function from a count to that many random bytes, to draw the noise from.
        seeded: send X workers a key instead of a share. By default this goes with scheme="auto".
        uplink: the most that the master sends in a second, such as "100Mbit".
        resume: a folder that keeps finished passes, so that a job that was stopped goes on from there.
        progress: show a bar on a terminal or in a notebook, and otherwise write a line now and then.
        numeric_only: leave out a data frame's other columns, instead of refusing them.
        return_report: return `(result, Report)`.

    >>> gram([[1, 2, 3], [4, 5, 6]], modulus=11)
    array([[ 3, 10],
           [10,  0]])
    """
    data = data_from(a, "a", keywords).need_matrix()
    options, factor = _in_field([data], options_from(keywords)), data.factor(in_rows=True)
    sides = (factor.stacked(_dtype([factor], options)),)
    numbers = represent(sides, options)
    with filling(out, numbers.shape, numbers.dtype, orientation_hint(sides[0].rows, sides[0].columns)) as array:
        result, report = run(sides, options, keywords.get("cluster"), Destination(array, spill=spills.get()))
    if out is not None:
        return deliver(filled(out), report, keywords)
    return deliver(data.field(result) if data.field else data.labelled(result), report, keywords)


def matmul(a: Any, b: Any, **keywords: Unpack[Keywords]) -> Any:
    """`a @ b`, with both factors private, by "dft", "matdot" or "gasp". The keywords are those of `gram`.

    For floats, an entry is off by at most `rtol` times the norms of its row of `a` and its column of `b`. Either
    may be a vector. If both have pandas' labels, the columns of `a` meet the rows of `b` by label.

    >>> matmul([[1, 2]], [[3], [4]])
    array([[11]])
    """
    left, right = data_from(a, "a", keywords), data_from(b, "b", keywords)
    if left.shape[-1] != right.shape[0]:
        raise InputError(f"a has {left.shape[-1]} columns but b has {right.shape[0]} rows; they must be equal")
    if left.index is not None:
        right = right.aligned(left.index if left.ndim == 1 else left.columns, "the columns of a and the rows of b")
    options = _in_field([left, right], options_from(keywords))
    first, second = left.factor(in_rows=False), right.factor(in_rows=False)
    dtype = _dtype([first, second], options)
    sides = first.stacked(dtype) if left.ndim == 1 else first.transposed(dtype), second.stacked(dtype)
    result, report = run(sides, options, keywords.get("cluster"))
    result = result.reshape(left.shape[:-1] + right.shape[1:])
    return deliver(left.field(result) if left.field else result[()], report, keywords)


def _dtype(factors: list[Variables], options: Options) -> np.dtype[Any] | None:
    """The type of floats, if the product is in floats."""
    for part in (part for factor in factors for part in factor.parts):
        if part.dtype == object and options.modulus is None and np.abs(part).max() > sys.float_info.max:
            raise InputError(f"the matrix {BEYOND_FLOATS}")
    return working_dtype(*(factor.dtype for factor in factors))


def _in_field(factors: list[Data], options: Options) -> Options:
    field = factors[0].field
    if any(factor.field is not field for factor in factors):
        raise InputError("a and b must be arrays of the same field")
    if field is None:
        return options
    if options.modulus not in (None, field.order):
        raise InputError(f"the array belongs to {field.name}, so modulus={options.modulus} cannot apply; leave it out")
    polynomial = int(field.irreducible_poly) if field.degree > 1 else None
    return replace(options, modulus=field.characteristic, polynomial=polynomial)
