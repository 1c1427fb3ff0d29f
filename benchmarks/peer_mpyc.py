"""One of three MPyC parties. Two hold half of the rows each. The first gets the Gram matrix, in fixed point."""

import sys
import time
from pathlib import Path

import numpy as np
from mpyc.runtime import mpc


async def main(folder: Path) -> None:
    a, fixed = np.load(folder / "a.npy"), mpc.SecFxp(64, 32)
    await mpc.start()
    started = time.perf_counter()
    own = np.array_split(a, 2)[mpc.pid] if mpc.pid < 2 else np.zeros_like(a[: len(a) // 2])
    shared = mpc.np_vstack(mpc.input(fixed.array(own, integral=False), senders=[0, 1]))
    gram = await mpc.output(shared @ shared.T, receivers=0)
    if mpc.pid == 0:
        np.savez(folder / "result.npz", result=np.asarray(gram, float), seconds=time.perf_counter() - started)
    await mpc.shutdown()


mpc.run(main(Path(sys.argv[1])))
