"""wall time behind a slow link, as a multiple of the model's; then the t from which outsourcing wins"""

import threading
import time
from contextlib import ExitStack
from dataclasses import dataclass
from itertools import product

import sdgmm
from benchmarks.measuring import job_cpu, normal, numpy_cpu, show
from sdgmm.master import options
from tests.support.relay import Relay

ROWS = 1024
COLUMNS = 16_384
WORKERS = 9


class Uplink:
    """One link that all workers' traffic shares, in each direction."""

    def __init__(self, bits_per_second: float) -> None:
        self._rate = bits_per_second / 8
        self._free = 0.0
        self._lock = threading.Lock()

    def carry(self, count: int) -> None:
        with self._lock:
            self._free = done = max(self._free, time.monotonic()) + count / self._rate
        time.sleep(max(0, done - time.monotonic()))


@dataclass(frozen=True)
class Model:
    """Seconds for each byte that the master moves, each product of a worker's, and each product of NumPy's."""

    master: float
    worker: float
    local: float

    def outsourced(self, rows: int, columns: int, bits_per_second: float, cores: int = 1) -> float:
        """Encoding, sending and multiplying overlap; the answers come after. `cores` is each worker's."""
        plan = sdgmm.plan((rows, columns), WORKERS, dtype="float32")
        products = plan.upload_bytes / (plan.workers - 1) * rows / 2  # one worker gets only a key
        upload = max(plan.upload_bytes * max(8 / bits_per_second, self.master), products * self.worker / cores)
        return upload + plan.download_bytes * (8 / bits_per_second + self.master)

    def break_even(self, columns: int, bits_per_second: float, cores: int) -> int | None:
        for rows in range(100, 100_001, 100):
            if self.outsourced(rows, columns, bits_per_second, cores) < self.local * rows * rows * columns / 2:
                return rows
        return None


def run() -> None:
    a = normal(ROWS, COLUMNS, "float32")
    local, expected = numpy_cpu(a)
    with sdgmm.LocalCluster(WORKERS) as cluster:
        cost = min((job_cpu(a, expected, cluster, cluster.pids) for _ in range(2)), key=lambda each: each.master)
        up, down = cost.report.upload_bytes, cost.report.download_bytes
        products = up * WORKERS / (WORKERS - 1) * ROWS / 2
        model = Model(cost.master / (up + down), cost.workers / products, local / (ROWS * ROWS * COLUMNS / 2))
        print(f"  in ns: m = {1e9 * model.master:.2f}, w = {1e9 * model.worker:.3f}, n = {1e9 * model.local:.3f}")
        # Slow enough that the link is the limit, though all workers share this machine's cores.
        for rate in (5e7, 1e8):
            with ExitStack() as stack:
                link = Uplink(rate)
                relays = [stack.enter_context(Relay(address, pace=link.carry)) for address in cluster.addresses]
                taken = job_cpu(a, expected, sdgmm.Cluster([relay.address for relay in relays]), []).report.seconds
            predicted = model.outsourced(ROWS, COLUMNS, rate)
            show(f"{rate / 1e6:.0f} Mbit/s", taken / predicted, f"{taken:.1f} s against {predicted:.1f} s")
        for rate in ("20Mbit", "200Mbit"):
            report = sdgmm.gram(normal(32, 42_000), cluster=cluster, uplink=rate, return_report=True)[1]
            link = report.upload_bytes / options.rate(rate)
            show(f"uplink={rate}, over the link's time", report.seconds / link, f"{report.seconds:.2f} s", at_most=1.1)
    for cores, gigabits in product((1, 8), (1, 10, 100)):
        even = model.break_even(10**6, gigabits * 1e9, cores)
        verdict = f"from t = {even:,}" if even else "never"
        print(f"  s = 1,000,000, workers of {cores} cores, {gigabits} Gbit/s: {verdict}")
