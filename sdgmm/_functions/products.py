"""The public functions `gram` and `matmul`."""

import sys
from dataclasses import replace
from typing import Any, Literal, Unpack, overload

import numpy as np

from sdgmm._arrays.annotations import ArrayInput, ArrayOutput, Frame
from sdgmm._arrays.data import Data
from sdgmm._arrays.entries import BEYOND_FLOATS, working_dtype
from sdgmm._arrays.variables import Variables
from sdgmm._running.files import filled, filling
from sdgmm._running.jobs import JobKeywords, Keywords, data_from, deliver, options_from, run, spills
from sdgmm.common.arrays import Array
from sdgmm.common.errors import InputError
from sdgmm.master.destination import Destination
from sdgmm.master.numbers import represent
from sdgmm.master.options import Options
from sdgmm.master.plans.capacity import orientation_hint
from sdgmm.master.report import Report


@overload
def gram(
    a: ArrayInput, *, out: ArrayOutput = None, return_report: Literal[False] = False, **keywords: Unpack[JobKeywords]
) -> Array: ...
@overload
def gram(
    a: ArrayInput, *, out: ArrayOutput = None, return_report: Literal[True], **keywords: Unpack[JobKeywords]
) -> tuple[Array, Report]: ...
@overload
def gram(
    a: Frame, *, out: None = None, return_report: Literal[False] = False, **keywords: Unpack[JobKeywords]
) -> Frame: ...
@overload
def gram(
    a: Frame, *, out: None = None, return_report: Literal[True], **keywords: Unpack[JobKeywords]
) -> tuple[Frame, Report]: ...
@overload
def gram(
    a: object, *, out: object = None, return_report: Literal[True], **keywords: Unpack[JobKeywords]
) -> tuple[Any, Report]: ...
@overload
def gram(a: object, *, out: object = None, return_report: bool = False, **keywords: Unpack[JobKeywords]) -> Any: ...
def gram(a: Any, *, out: Any = None, **keywords: Unpack[Keywords]) -> Any:
    """Return the Gram matrix `a @ a.T`, computed by workers that learn nothing about `a`.

    Floats give the same dtype, within `rtol`; complex input gives `a @ a.conj().T`. Integers give the exact result, as
    int64 or as Python integers. A `galois.FieldArray` gives an array of its field, and a data frame the labelled Gram
    matrix of its columns.

    The other functions take the same keyword arguments.

    Args:
        a: A matrix with a row for each variable, or a table. A large array of h5py, Zarr, xarray or dask is streamed.
        out: An array of NumPy, h5py or Zarr to fill, or the name of a .npy file. The file may be larger than memory,
            and is returned mapped.

    Keyword Args:
        cluster: A `LocalCluster`, `Cluster` or `RemoteCluster`. The default is three workers on this machine, which
            hide nothing from it.
        scheme: "auto" takes the private, exact scheme that moves the fewest bytes. Your own can be a degree table,
            such as "table:0,1,3,7,8", or a `LinearScheme`.
        partitions: How many blocks the matrix is cut into, p. When it is given, every worker gets a share.
        collusion: How many workers may pool their shares and still learn nothing, X. The default is 1.
        stragglers: How many workers the job must not have to wait for. The default is 0.
        rtol: The relative error to guarantee: |Ĝᵢⱼ − Gᵢⱼ| ≤ rtol·√(GᵢᵢGⱼⱼ). The default is 1e-13, and 1e-5 for float32.
        modulus: A prime, to compute modulo it.
        bound: A public bound on integer entries, so that the moduli do not depend on the data.
        leakage: What a worker may learn about each entry under the scheme "analog", δ, in nats. It holds for ideal
            noise only; see docs/security.md.
        verify: Whether to check every answer. The default is True.
        timeout: How many seconds the whole job may take.
        random_bytes: A function from a count to that many random bytes, to draw the noise from.
        seeded: Whether X workers get a key instead of a share. By default they do with scheme="auto".
        uplink: The most that the master sends in a second, such as "100Mbit".
        resume: A folder that keeps finished passes, so that a job that was stopped goes on from there.
        progress: Whether to show a bar on a terminal or in a notebook, and otherwise to write a line now and then.
        numeric_only: Whether to leave out a data frame's other columns, instead of refusing them.
        return_report: Whether to return the pair `(result, Report)`.

    Raises:
        InputError: The data or a keyword cannot be used.
        PlanError: No scheme can do the job with these workers.
        QuorumError: Too few workers answered correctly, or the timeout passed.

    Examples:
        >>> gram([[1, 2, 3], [4, 5, 6]], modulus=11)
        array([[ 3, 10],
               [10,  0]])
    """
    data = data_from(a, "a", keywords).need_matrix()
    options = _in_field([data], options_from(keywords))
    factor = data.factor(in_rows=True)
    sides = (factor.stacked(_dtype([factor], options)),)
    numbers = represent(sides, options)
    with filling(out, numbers.shape, numbers.dtype, orientation_hint(sides[0].rows, sides[0].columns)) as array:
        result, report = run(sides, options, keywords.get("cluster"), Destination(array, spill=spills.get()))
    if out is not None:
        return deliver(filled(out), report, keywords)
    return deliver(data.field(result) if data.field else data.labelled(result), report, keywords)


@overload
def matmul(
    a: object, b: object, *, return_report: Literal[False] = False, **keywords: Unpack[JobKeywords]
) -> Array: ...
@overload
def matmul(
    a: object, b: object, *, return_report: Literal[True], **keywords: Unpack[JobKeywords]
) -> tuple[Array, Report]: ...
@overload
def matmul(
    a: object, b: object, *, return_report: bool, **keywords: Unpack[JobKeywords]
) -> Array | tuple[Array, Report]: ...
def matmul(a: Any, b: Any, **keywords: Unpack[Keywords]) -> Any:
    """Return `a @ b`, computed by workers that learn nothing about either factor.

    For floats, an entry is off by at most `rtol` times the norms of its row of `a` and its column of `b`.

    Args:
        a: A matrix, a vector or a table.
        b: A matrix, a vector or a table. Two vectors give a scalar. If both factors have pandas' labels, the columns
            of `a` meet the rows of `b` by label.
        **keywords: The keyword arguments of `gram`. The schemes for a product are "dft", "matdot" and "gasp".

    Examples:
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
    """Return the floating-point type of the product, or None if it is in integers."""
    for part in (part for factor in factors for part in factor.parts):
        if part.dtype == object and options.modulus is None and np.abs(part).max() > sys.float_info.max:
            raise InputError(f"the matrix {BEYOND_FLOATS}")
    return working_dtype(*(factor.dtype for factor in factors))


def _in_field(factors: list[Data], options: Options) -> Options:
    """Return the options with the field of the factors, if they are galois arrays."""
    field = factors[0].field
    if any(factor.field is not field for factor in factors):
        raise InputError("a and b must be arrays of the same field")
    if field is None:
        return options
    if options.modulus not in (None, field.order):
        raise InputError(f"the array belongs to {field.name}, so modulus={options.modulus} cannot apply; leave it out")
    polynomial = int(field.irreducible_poly) if field.degree > 1 else None
    return replace(options, modulus=field.characteristic, polynomial=polynomial)
