"""SecretFlow SPU's simulator of three ABY3 parties, over 64-bit fixed point, with two secret inputs."""

import sys
import time
from pathlib import Path

import jax.numpy as jnp
import numpy as np
from spu import libspu
from spu.utils import simulation

folder = Path(sys.argv[1])
a = np.load(folder / "a.npy")
simulator = simulation.Simulator.simple(3, libspu.ProtocolKind.ABY3, libspu.FieldType.FM64)
product = simulation.sim_jax(simulator, lambda *halves: (x := jnp.vstack(halves)) @ x.T)
product(a[:2, :2], a[:2, :2])  # loads the compiler
started = time.perf_counter()
gram = product(*np.array_split(a, 2))
np.savez(folder / "result.npz", result=gram, seconds=time.perf_counter() - started)
