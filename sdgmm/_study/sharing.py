"""What an owner sends, what a worker answers, and what the analyst makes of the answers.

The analyst draws a uniform k × t matrix U. An owner shares its rows Aⱼ and the k rows UⱼAⱼ, each with noise of its own,
and gives worker i an addend Zᵢ that is uniform subject to Σ wᵢZᵢ = L. The worker stacks the owners' rows, adds up their
last k, and answers SᵢSᵢᵀ + ΣZᵢ. The weighted sum of the answers is the Gram matrix of [A; UA]. Without the addends, the
answers and one share would tell apart inputs that have the same Gram matrix.
"""

from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from functools import reduce

import numpy as np

from sdgmm._study.numbers import NORM_BITS
from sdgmm._study.plan import Plan
from sdgmm.common.algebra import triangle
from sdgmm.common.algebra.noise import Noise
from sdgmm.common.algebra.prime_field import PrimeField
from sdgmm.common.arrays import Array, Bytes
from sdgmm.common.errors import Error
from sdgmm.common.memory import core_count, memory_limit
from sdgmm.master.matrix import Matrix
from sdgmm.master.numbers import residues
from sdgmm.master.numbers.base import Scaling
from sdgmm.master.shares.encoding import shares
from sdgmm.worker.answer import Answer
from sdgmm.worker.kernels.choice import choose_kernel
from sdgmm.worker.kernels.tiling import choose_method

# For each worker, what it is sent.
Parcels = list[list[Bytes]]


def split_addend(field: PrimeField, weights: Array, wanted: Array, noise: Noise) -> Array:
    """A row for each worker, uniform subject to `weights @ rows == wanted`. No weight is zero."""
    rows = noise.draw(field, weights.shape[1], len(wanted))
    rest = field.subtract(wanted, field.matmul(weights[:, 1:], rows[1:])[0])
    rows[0] = field.multiply(rest, field.array([field.inverse(int(weights[0, 0]))]))
    return rows


def addends(plan: Plan, secrets: list[Array], gram: Array | None, noise: Noise) -> Parcels:
    """`gram` is a site's own Gram matrix. With none, the addends cancel."""
    parcels: Parcels = [[] for _ in plan.workers]
    for field, weights, secret in zip(plan.fields, plan.weights, secrets, strict=True):
        wanted = np.zeros(plan.layout.answer_entries, field.dtype)
        if gram is not None:
            below = field.matmul(secret, own := field.reduce(gram))
            wanted = triangle.pack_band(np.block([[own, below.T], [below, field.matmul(below, secret.T)]]))
        for parcel, row in zip(parcels, split_addend(field, weights, wanted, noise), strict=True):
            parcel.append(field.pack(row))
    return parcels


def slabs(plan: Plan, secrets: list[Array], matrix: Matrix, noise: Noise) -> Iterator[Parcels]:
    """The shares of an owner's variables, and of its columns of U times them."""
    p, rows = plan.size.partitions, matrix.rows
    blocks: list[Array] = []
    for start in plan.slabs:
        width = plan.width(start)
        data = matrix.read(p * start, min(p * (start + width), matrix.columns))
        if not blocks or data.shape[1] < p * plan.layout.slab_columns:
            shape = p + plan.size.collusion, rows + plan.checks, width
            blocks = [np.zeros(shape, field.dtype) for field in plan.fields]
        for j, left in enumerate(range(0, data.shape[1], width)):
            run = data[:, left : left + width]
            residues.write(run, Scaling(None, NORM_BITS), plan.fields, [b[j, :rows, : run.shape[1]] for b in blocks])
        parcels: Parcels = [[] for _ in plan.workers]
        for field, code, secret, own in zip(plan.fields, plan.codes, secrets, blocks, strict=True):
            own[:p, rows:] = field.matmul(secret, own[:p, :rows])
            noise.fill(field, own[p:].reshape(-1))
            for parcel, share in zip(parcels, shares(code, 0, own), strict=True):
                parcel.append(field.pack(share))
        yield parcels


class Stack:
    """A worker's running answer. Its memory does not depend on the number of observations."""

    def __init__(self, plan: Plan) -> None:
        self._plan, self._threads = plan, core_count()
        one_slab = replace(plan.layout, columns=plan.layout.slab_columns)
        self.answer = Answer(plan.layout, choose_method(one_slab, choose_kernel(), self._threads, memory_limit() // 8))

    def add(self, addend: list[Array]) -> None:
        for field, sums, own in zip(self._plan.fields, self.answer.sums, addend, strict=True):
            sums[:] = field.add(sums, own)

    def multiply(self, slab: list[list[Array]]) -> None:
        """For each owner, its block in each field."""
        k = self._plan.checks

        def block(number: int, *_: int) -> Array:
            blocks = [own[number] for own in slab]
            checks = reduce(self._plan.fields[number].add, (each[-k:] for each in blocks))
            return np.vstack([*(each[:-k] for each in blocks), checks]).reshape(-1)

        with ThreadPoolExecutor(self._threads) as cores:
            for steps in self.answer.multiply(block, slab[0][0].shape[1]):
                list((cores.map if len(steps) > 1 else map)(lambda step: step(), steps))


def decode(plan: Plan, secrets: list[Array], answers: list[list[Array]]) -> Array:
    """The Gram matrix in Python integers, if it passes the check. A wrong one does with probability below 2⁻⁴⁰."""
    t, upper, found = plan.variables, np.triu_indices(plan.variables), []
    for number, (field, weights, secret) in enumerate(zip(plan.fields, plan.weights, secrets, strict=True)):
        total = triangle.unpack(field.matmul(weights, np.stack([own[number] for own in answers]))[0], t + plan.checks)
        if not np.array_equal(field.matmul(secret, total[:t]), total[t:]):
            raise Error(
                f"the answers failed the check, so there is no result: one of the workers ({', '.join(plan.workers)}) "
                "or of the owners sent something wrong, and the check cannot tell which"
            )
        found.append(total[upper])
    if len(found) == 1:
        entries = np.where(found[0] > plan.fields[0].order // 2, found[0] - plan.fields[0].order, found[0])
    else:
        entries = residues.to_integers(plan.fields, found)
    return triangle.unpack(entries.astype(object), t)
