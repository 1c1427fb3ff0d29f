"""Principal components, from the Gram matrix of the smaller side."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from sdgmm._arrays.entries import working_dtype
from sdgmm._arrays.variables import Variables
from sdgmm._running.deadline import in_time
from sdgmm._running.jobs import Keywords, run
from sdgmm._statistics.groups import groups_of, scaled
from sdgmm._statistics.moments import covariance_options, moments
from sdgmm._statistics.shift import centred
from sdgmm.common.arrays import Array
from sdgmm.common.errors import InputError
from sdgmm.master import schemes
from sdgmm.master.destination import Destination
from sdgmm.master.matrix import Matrix
from sdgmm.master.numbers import real
from sdgmm.master.plans.capacity import check_result
from sdgmm.master.report import Report

# With no more variables than this, their own matrix is small whatever the shape.
_NARROW = 64


@dataclass(frozen=True)
class Decomposition:
    """The principal components of some variables, with their variances and the variables' means."""

    # The variance along each component, in decreasing order.
    variances: Array
    # This returns the first so many components, as rows. Each one's largest loading is positive.
    components: Callable[[int], Array]
    means: Array


def analyse(
    variables: Variables, standardize: bool, keywords: Keywords, name: str, transposed: bool
) -> tuple[Decomposition, Report]:
    if variables.observations < 2 or variables.dtype.kind == "c":
        raise InputError("principal components need at least 2 observations, of real numbers")
    if variables.count > max(variables.observations, _NARROW):
        return _from_observations(variables, standardize, keywords, name, transposed)
    check_result((variables.count, variables.count), np.dtype(np.float64), variables.observations, Destination())
    found = moments(variables, keywords, name, transposed)
    if standardize:
        refuse_constants(variables.names, found.squares)
    return of_matrix(found.correlation() if standardize else found.covariance(1), found.means), found.report


def of_matrix(matrix: Array, means: Array) -> Decomposition:
    variances, vectors = _eigen(matrix)
    return Decomposition(variances, lambda count: _signed(vectors[:count]), means)


def refuse_constants(names: Sequence[str], spreads: Array) -> None:
    if constant := [str(names[at]) for at in np.flatnonzero(spreads == 0)[:10]]:
        raise InputError(f"there is no variance to analyse in {', '.join(constant)}; leave it out with --exclude")


def _eigen(matrix: Array) -> tuple[Array, Array]:
    # LAPACK keeps small eigenvalues accurate when the largest variances come first.
    order = np.argsort(-matrix.diagonal(), kind="stable")
    values, vectors = in_time(lambda: np.linalg.eigh(matrix[np.ix_(order, order)]))
    return np.maximum(values[::-1], 0), vectors[np.argsort(order), ::-1].T


def _signed(components: Array) -> Array:
    signs = np.sign(components[np.arange(len(components)), np.abs(components).argmax(axis=1)])
    return np.asarray(components * signs[:, None] + 0.0)


def _from_observations(
    variables: Variables, standardize: bool, keywords: Keywords, name: str, transposed: bool
) -> tuple[Decomposition, Report]:
    """Return the components of data Z that has more variables than observations, from the smaller matrix ZᵀZ.

    ZᵀZ has the nonzero eigenvalues of ZZᵀ, and Z takes its eigenvectors to those of ZZᵀ.
    """
    options = covariance_options(keywords)
    s = variables.observations
    means = np.empty(variables.count)

    def read(start: int, stop: int) -> Array:
        groups = groups_of(variables.rows(start, stop), name, transposed, start)
        blocks, centres = zip(*map(centred, groups), strict=True)
        block = np.vstack(blocks)
        means[start:stop] = np.concatenate(centres)
        if not standardize:
            return scaled(block, np.concatenate([group.exponents for group in groups])).T
        deviations = block.std(axis=1, ddof=1)
        if not deviations.all():
            refuse_constants(variables.names[start:stop], deviations)
        return np.asarray(block.T / deviations)

    if options.rtol is None and schemes.is_exact(options.scheme):
        options = replace(options, rtol=real.default_rtol(working_dtype(variables.dtype) or np.dtype(np.float64)))
    gram, report = run((Matrix(s, variables.count, np.dtype(np.float64), read),), options, keywords.get("cluster"))
    variances, vectors = _eigen(gram / (s - 1))

    def components(count: int) -> Array:
        images = np.hstack([vectors[:count] @ read(start, stop) for start, stop in variables.chunks()])
        # This normalises them, and puts an orthogonal direction in the place of any that has no variance.
        return _signed(in_time(lambda: np.linalg.qr(images.T)[0]).T)

    return Decomposition(variances, components, means), report
