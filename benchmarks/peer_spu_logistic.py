"""A logistic regression by gradient descent on SPU's simulator of three ABY3 parties, in 64-bit fixed point."""

import sys
import time
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
from spu import libspu
from spu.utils import simulation

STEPS = 100
RATE = 2.0


def descend(left, right):
    """The right half ends with the outcome."""
    x = jnp.vstack([jnp.ones_like(left[:1]), left, right[:-1]])

    def step(_, coef):
        return coef + RATE * (x @ (right[-1] - jax.nn.sigmoid(coef @ x))) / x.shape[1]

    return jax.lax.fori_loop(0, STEPS, step, jnp.zeros(len(x)))


folder = Path(sys.argv[1])
a = np.load(folder / "a.npy")
simulator = simulation.Simulator.simple(3, libspu.ProtocolKind.ABY3, libspu.FieldType.FM64)
fit = simulation.sim_jax(simulator, descend)
fit(a[:2, :2], a[:2, :2])  # loads the compiler
started = time.perf_counter()
coef = fit(a[:10], a[10:])
np.savez(folder / "result.npz", result=coef, seconds=time.perf_counter() - started)
