"""the same product at 512 × 2048, in times as fast as galois and python-flint"""

import operator
import sys
from functools import partial

import flint
import galois
import numpy as np

from benchmarks.kernel import multiply, wire_bytes
from benchmarks.measuring import best_of, seconds, show
from sdgmm.common.algebra import triangle
from sdgmm.common.algebra.prime_field import PrimeField
from sdgmm.worker.kernels.choice import choose_kernel

ROWS = 512
COLUMNS = 2048


def run() -> None:
    for name, q in (("251", 251), ("2^31−1", 2**31 - 1), ("2^61−1", 2**61 - 1)):
        field = PrimeField(q)
        share = np.random.default_rng(0).integers(0, q, (ROWS, COLUMNS), field.dtype)
        ours = partial(multiply, choose_kernel(), field, (ROWS, COLUMNS), wire_bytes(field, share))
        matrix = flint.nmod_mat(share.tolist(), q)
        theirs = partial(operator.mul, matrix, matrix.transpose())
        found = triangle.unpack(field.unpack(ours(), triangle.size(ROWS)), ROWS)
        if found.reshape(-1).tolist() != [int(entry) for entry in theirs().entries()]:
            sys.exit("the kernel's result is wrong")
        time, flint_time = best_of(5, ours, theirs)
        show(f"python-flint, q = {name}", flint_time / time, f"{time:.3f} s against {flint_time:.3f} s", 1)

        # Over the large fields galois takes minutes; it is timed on a few rows, and scaled up.
        array = galois.GF(q)(share.astype(np.int64))
        rows = ROWS if q < 256 else 4
        array[:2] @ array[:2].T  # compiles
        galois_time = seconds(partial(operator.matmul, array[:rows], array.T)) * ROWS / rows
        detail = f"{time:.3f} s against {galois_time:.3g} s"
        if rows < ROWS:
            detail += f", scaled from {rows} rows"
        show(f"galois, q = {name}", galois_time / time, detail, 1)
