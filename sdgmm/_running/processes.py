"""Worker processes on this machine.

They are fresh interpreters, not forks or multiprocessing children, so they need no `__main__` guard and never load the
caller's program.
"""

import json
import os
import selectors
import subprocess
import sys
import time
from pathlib import Path
from typing import IO, cast

from sdgmm.common.errors import Error

_START_SECONDS = 120.0
BLAS_THREADS = ("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "MKL_NUM_THREADS", "VECLIB_MAXIMUM_THREADS")


class WorkerProcesses:
    def __init__(self, count: int, delay: float, delay_tail: float, delay_seed: int | None) -> None:
        self._owner = os.getpid()
        self.processes: list[subprocess.Popen[bytes]] = []
        # The workers' own threads fill the cores, so BLAS must start none. They get the caller's packages, but
        # not its script's folder or the working directory, where a stray file could shadow one.
        home = str(Path(__file__).parents[2])
        path = os.pathsep.join(entry for at, entry in enumerate(sys.path) if (at and entry) or entry == home)
        environment = {"GRPC_VERBOSITY": "NONE", **os.environ, "PYTHONPATH": path, **dict.fromkeys(BLAS_THREADS, "1")}
        command = [sys.executable, "-P", "-m", "sdgmm.worker.child", str(count), str(self._owner)]
        try:
            for number in range(count):
                seed = None if delay_seed is None else delay_seed * count + number
                delays = json.dumps({"delay": delay, "delay_tail": delay_tail, "delay_seed": seed})
                # In a session of their own, they outlast a Ctrl-C that the caller survives.
                pipe = subprocess.PIPE
                self.processes.append(
                    subprocess.Popen(
                        [*command, delays], stdin=pipe, stdout=pipe, env=environment, start_new_session=True
                    )
                )
        except BaseException as error:
            self.stop()
            if isinstance(error, OSError):
                raise Error(f"cannot start {count} local workers: {error.strerror}") from None
            raise

    def addresses(self) -> list[str]:
        """Wait until every worker listens, and return their addresses. Call it only once."""
        deadline = time.monotonic() + _START_SECONDS
        found = []
        for process in self.processes:
            pipe = cast(IO[bytes], process.stdout)
            with selectors.DefaultSelector() as selector:
                selector.register(pipe, selectors.EVENT_READ)
                line = pipe.readline() if selector.select(deadline - time.monotonic()) else b""
            if not line:
                raise Error("a local worker did not start; its own message, if any, is on standard error")
            found.append(line.decode().strip())
        return found

    def alive(self) -> bool:
        return all(process.poll() is None for process in self.processes)

    def stop(self) -> None:
        if os.getpid() != self._owner:  # a forked copy must leave its parent's workers alone
            return
        for process in self.processes:
            process.kill()  # a worker holds nothing worth saving
        for process in self.processes:
            with process:  # closes its pipes, and reaps it
                pass
