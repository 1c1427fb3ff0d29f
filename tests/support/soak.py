"""`make soak`: many jobs with random schemes, shapes and faults. No result may be wrong, and nothing may grow."""

import argparse
import os
import random
import signal
import sys
import time
import warnings
from collections import Counter
from contextlib import ExitStack, suppress

import numpy as np
import processes
import psutil
from oracles import exact_product, relative_error
from relay import Relay

import sdgmm
from sdgmm.master.fleet import dialing

SCHEMES = ["auto"] * 3 + [
    "orthogonal",
    "lagrange",
    "sdgmm1",
    "sdgmm2",
    "trivial",
    "matdot",
    "dft",
    "gasp",
    "adgmm",
    "analog",
]
FAULTS = [None] * 8 + ["liar"] * 4 + ["absent", "absent", "alias", "slow", "slow", "kill", "kill", "freeze"]
JOB_SECONDS = 60


class Soak:
    def __init__(self, stack, seed):
        self.random, self.arrays = random.Random(seed), np.random.default_rng(seed)
        self.honest = stack.enter_context(sdgmm.LocalCluster(8))
        self.liars = [stack.enter_context(processes.liar(lie)) for lie in ("flip", "zeros", "short")]
        self.victim = processes.worker()
        stack.callback(lambda: self.victim.stop())
        self.outcomes = Counter()

    def matrix(self):
        shape = self.random.choice([1, 2, 7, 33, 90]), self.random.choice([1, 3, 100, 2000, 9000])
        dtype = self.random.choice(["i1", "i4", "u8", "f4", "f8", "c16"])
        if dtype[0] in "iu":
            limits = np.iinfo(dtype)
            return self.arrays.integers(limits.min, limits.max, (min(shape[0], 7), shape[1]), dtype)
        a = self.arrays.normal(size=shape) * 10 ** self.arrays.uniform(-6, 6, (shape[0], 1))
        return (a * np.exp(1j * self.arrays.normal(size=shape)) if dtype == "c16" else a).astype(dtype)

    def keywords(self):
        scheme = self.random.choice(SCHEMES)
        keywords = {"scheme": scheme, "stragglers": 0 if scheme == "dft" else self.random.choice([0, 0, 1, 2])}
        keywords["collusion"] = {"adgmm": 0, "analog": 1}.get(scheme, self.random.choice([1, 1, 2]))
        if self.random.random() < 0.25:
            keywords["partitions"] = self.random.choice([1, 2])
        return keywords | ({"leakage": 0.01} if scheme == "analog" else {})

    def faulty_address(self, fault, stack):
        if fault in ("kill", "freeze"):
            number = signal.SIGKILL if fault == "kill" else signal.SIGSTOP
            stack.callback(self.revive, fault)
            trigger = self.random.choice([0, 400, 20_000]), lambda: os.kill(self.victim.pid, number)
            return stack.enter_context(Relay(self.victim.address, trigger=trigger)).address
        if fault == "slow":
            return stack.enter_context(Relay(self.victim.address, rate=5e6)).address
        others = {
            "liar": self.random.choice(self.liars).address,
            "absent": "127.0.0.1:1",
            "alias": self.honest.addresses[0],
        }
        return others.get(fault, self.victim.address)

    def revive(self, fault):
        if fault == "kill":
            self.victim.stop()
            self.victim = processes.worker()
        else:
            os.kill(self.victim.pid, signal.SIGCONT)

    def job(self):
        a, keywords, fault = self.matrix(), self.keywords(), self.random.choice(FAULTS)
        workers = self.honest.addresses[: self.random.randint(2, 8)]
        with ExitStack() as stack:
            workers.insert(self.random.randrange(3), faulty := self.faulty_address(fault, stack))
            try:
                result, report = sdgmm.gram(
                    a, cluster=sdgmm.Cluster(workers), timeout=JOB_SECONDS, return_report=True, **keywords
                )
            except sdgmm.PlanError:
                return "refused: too few workers for the request"
            except sdgmm.QuorumError as error:
                if "timeout" in str(error) or not self.loss_is_fatal(a, len(workers) - 1, keywords, fault):
                    raise
                return "QuorumError: too few workers left"
        if report.error_bound:
            assert relative_error(result, a) <= report.error_bound + 1e-14, (keywords, fault)
        else:
            assert result.tolist() == exact_product(a).tolist(), (keywords, fault)
        assert set(report.rejected) <= ({faulty} if fault == "liar" else set()), (keywords, fault)
        assert fault != "liar" or faulty not in report.responders, keywords
        return f"right, {'at the first attempt' if report.attempts == 1 else 'after planning again'}"

    @staticmethod
    def loss_is_fatal(a, survivors, keywords, fault):
        if keywords["scheme"] == "analog":  # which never sends a second encoding
            return fault not in (None, "slow")
        with suppress(sdgmm.PlanError):
            sdgmm.plan(a.shape, survivors, dtype=a.dtype, **keywords | {"stragglers": 0})
            return False
        return fault not in (None, "slow")

    def resources(self):
        """Of this process, which is the master, and of a worker that takes part in every job."""
        time.sleep(1)  # connections close in the background
        found = {}
        for name, process in (("master", psutil.Process()), ("worker", psutil.Process(self.honest.pids[0]))):
            found[name] = process.memory_info().rss / 1e6, process.num_threads(), process.num_fds()
        return found


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--jobs", type=int, default=500)
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args()
    warnings.filterwarnings("ignore", "planned again")
    dialing.SILENCE_SECONDS = 6.0  # so that frozen workers do not take most of the run
    with ExitStack() as stack:
        soak, samples, longest = Soak(stack, arguments.seed), [], 0
        for number in range(1, arguments.jobs + 1):
            started = time.monotonic()
            soak.outcomes[soak.job()] += 1
            longest = max(longest, time.monotonic() - started)
            if number % (arguments.jobs // 5) == 0:
                samples.append(soak.resources())
                figures = (
                    f"{name} {rss:.0f} MB, {threads} threads, {fds} descriptors"
                    for name, (rss, threads, fds) in samples[-1].items()
                )
                print(f"after {number:4} jobs: {'; '.join(figures)}", flush=True)
    for outcome, count in sorted(soak.outcomes.items()):
        print(f"{count:5} {outcome}")
    print(f"the longest job took {longest:.1f} s")
    for name in samples[0]:
        growth = np.subtract(samples[-1][name], np.max([sample[name] for sample in samples[:2]], axis=0))
        if (growth > (60, 8, 8)).any():
            sys.exit(f"the {name} grew by {growth} (MB, threads, descriptors)")


if __name__ == "__main__":
    main()
