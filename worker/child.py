"""A worker of a LocalCluster: `python -m sdgmm.worker.child WORKERS PARENT_PID DELAYS`.

DELAYS is JSON, with those of its settings. It prints its address, and exits when its parent has gone.
"""

import json
import os
import select
import sys

from sdgmm.common.arrays import ceil_div
from sdgmm.common.memory import core_count
from sdgmm.common.rpc.channels import Security
from sdgmm.common.rpc.serving import Running
from sdgmm.worker.service import WorkerService, WorkerSettings


def main(workers: int, parent: int, delays: str) -> None:
    settings = WorkerSettings(threads=ceil_div(core_count(), workers), **json.loads(delays))
    running = Running(WorkerService(settings, Security()).service, "127.0.0.1:0", Security())
    print(running.address, flush=True)
    # Standard input closes when the parent dies, unless the parent has forked and the copy holds it open.
    while os.getppid() == parent and not select.select([sys.stdin], [], [], 0.5)[0]:
        pass
    os._exit(0)


if __name__ == "__main__":
    main(int(sys.argv[1]), int(sys.argv[2]), sys.argv[3])
