"""`gram` and `matmul`."""

from dataclasses import replace
from typing import Any, Unpack

import numpy as np

from sdgmm._arrays.frames import as_frame
from sdgmm._arrays.inputs import is_instance, two_dimensional, working_dtype
from sdgmm._running.jobs import Keywords, deliver, options_from, run
from sdgmm.common.arrays import Array
from sdgmm.common.errors import InputError
from sdgmm.master.matrix import Matrix
from sdgmm.master.options import Options


def gram(a: Any, **keywords: Unpack[Keywords]) -> Any:
    """`a @ a.T`, computed by workers that learn nothing about `a`.

    Floats give the same dtype, within `rtol`; complex input gives `a @ a.conj().T`. Integers give the exact result, as
    int64 or as Python integers. A `galois.FieldArray` gives an array of its field, and a data frame the labelled Gram
    matrix of its columns.

    Keywords, which the other functions take too:
        cluster: a `LocalCluster`, `Cluster` or `RemoteCluster`. The default is three workers on this machine.
        scheme: "auto" takes the private, exact scheme that moves the fewest bytes.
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
        return_report: return `(result, Report)`.

    >>> gram([[1, 2, 3], [4, 5, 6]], modulus=11)
    array([[ 3, 10],
           [10,  0]])
    """
    options, frame = options_from(keywords), as_frame(a)
    if frame:
        result, report = run((stacked(frame.columns),), options, keywords.get("cluster"))
        return deliver(frame.labelled(result), report, keywords)
    return _product([a], [two_dimensional(a, "a")], options, keywords)


def matmul(a: Any, b: Any, **keywords: Unpack[Keywords]) -> Any:
    """`a @ b`, with both factors private, by "dft", "matdot" or "gasp". The keywords are those of `gram`.

    For floats, an entry is off by at most `rtol` times the norms of its row of `a` and its column of `b`.

    >>> matmul([[1, 2]], [[3], [4]])
    array([[11]])
    """
    left, right = two_dimensional(a, "a"), two_dimensional(b, "b")
    if left.shape[1] != len(right):
        raise InputError(f"a has {left.shape[1]} columns but b has {len(right)} rows; they must be equal")
    return _product([a, b], [left, right.T], options_from(keywords), keywords)


def stacked(variables: list[Array]) -> Matrix:
    """Vectors of any dtypes as the rows of one matrix."""
    dtypes = {variable.dtype for variable in variables}
    dtype = working_dtype(*dtypes) or np.result_type(*dtypes)
    if not working_dtype(*dtypes) and dtype.kind == "f":  # int64 beside uint64
        dtype = np.dtype(object)

    def read(start: int, stop: int) -> Array:
        return np.stack([variable[start:stop].astype(dtype, copy=False) for variable in variables])

    return Matrix(len(variables), len(variables[0]), dtype.newbyteorder("="), read)


def _product(given: list[Any], arrays: list[Array], options: Options, keywords: Keywords) -> Any:
    field = type(given[0]) if any(is_instance(each, "galois", "FieldArray") for each in given) else None
    if field:
        if any(type(each) is not field for each in given):
            raise InputError("a and b must be arrays of the same field")
        if options.modulus not in (None, field.order):
            raise InputError(
                f"the array belongs to {field.name}, so modulus={options.modulus} cannot apply; leave it out"
            )
        polynomial = int(field.irreducible_poly) if field.degree > 1 else None
        options = replace(options, modulus=field.characteristic, polynomial=polynomial)
    dtype = working_dtype(*(array.dtype for array in arrays))
    result, report = run(tuple(Matrix.of(array, dtype) for array in arrays), options, keywords.get("cluster"))
    return deliver(field(result) if field else result, report, keywords)
