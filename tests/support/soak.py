"""`make soak`: many jobs with random schemes, shapes and faults. No result may be wrong, and nothing may grow."""

import argparse
import os
import random
import signal
import sys
import tempfile
import time
import warnings
from collections import Counter
from contextlib import ExitStack, redirect_stderr
from io import StringIO
from pathlib import Path
from unittest import mock

import numpy as np
import processes
import psutil
from oracles import exact_product, relative_error
from relay import Relay
from studies import Trial

import sdgmm
from sdgmm.common.rpc import liveness
from sdgmm.master import schemes
from sdgmm.master.plans import passes

SCHEMES = [*["auto"] * 5, *schemes.SCHEMES, "table:0,1,3"]
# By weight. A frozen worker costs a job several seconds, and a killed one has to start again.
FAULTS = {None: 100, "liar": 40, "absent": 20, "alias": 10, "slow": 20, "kill": 10, "freeze": 1}
JOB_SECONDS = 60
STUDY_EVERY = 25


def can_run(a, workers, keywords):
    try:
        return bool(sdgmm.plan(a.shape, workers, dtype=a.dtype, **keywords))
    except sdgmm.PlanError:
        return False


class Soak:
    def __init__(self, stack, seed):
        self.random, self.arrays = random.Random(seed), np.random.default_rng(seed)
        self.honest = stack.enter_context(sdgmm.LocalCluster(11))
        self.liars = [stack.enter_context(processes.liar(lie)) for lie in ("flip", "zeros", "short")]
        self.victim = processes.worker()
        stack.callback(lambda: self.victim.stop())
        self.outcomes, self.features = Counter(), Counter()

    def matrix(self):
        shape = self.random.choice([1, 2, 7, 33, 70]), self.random.choice([1, 3, 100, 700, 3000])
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
        if scheme not in ("adgmm", "analog"):
            keywords["seeded"] = self.random.choice([None, True, False])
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

    def request(self):
        """One that can run."""
        while True:
            a, keywords, operators = self.matrix(), self.keywords(), self.random.randint(3, 9)
            if can_run(a, operators, keywords):
                return a, keywords, operators

    def entries(self, operators, faulty, fault):
        """The list, and whether the faulty machine's operator has a sound one too."""
        honest, spare = self.honest.addresses[: operators - 1], self.honest.addresses[operators - 1 :]
        entries = [*honest[: (at := self.random.randrange(3))], faulty, *honest[at:]]
        if fault != "alias" and self.random.random() < 0.3:
            entries[: len(spare)] = map("+".join, zip(entries, spare, strict=False))
        return entries, faulty not in entries

    def job(self):
        (a, keywords, operators), (fault,) = self.request(), self.random.choices(list(FAULTS), FAULTS.values())
        with ExitStack() as stack:
            entries, backed = self.entries(operators, faulty := self.faulty_address(fault, stack), fault)
            if self.random.random() < 0.3:  # cut it into passes, as if it were long
                stack.enter_context(mock.patch.multiple(passes, LONG_SECONDS=0, SHARED_SECONDS=0))
            case = keywords, fault, entries
            try:
                result, report = sdgmm.gram(
                    a, cluster=sdgmm.Cluster(entries), timeout=JOB_SECONDS, return_report=True, **keywords
                )
            except sdgmm.QuorumError as error:
                # analog never sends a second encoding.
                survivable = keywords["scheme"] != "analog" and (
                    backed or can_run(a, operators - 1, keywords | {"stragglers": 0})
                )
                if "timeout" in str(error) or fault in (None, "slow") or survivable:
                    raise AssertionError(case) from error
                return "QuorumError: too few workers left"
        if report.error_bound:
            assert relative_error(result, a) <= report.error_bound + 1e-14, case
        else:
            assert result.tolist() == exact_product(a).tolist(), case
        assert set(report.rejected) <= ({faulty} if fault == "liar" else set()), case
        assert fault != "liar" or faulty not in report.responders, case
        seeded = keywords.get("seeded") or (keywords["scheme"] == "auto" and keywords["seeded"] is None)
        features = {"passes": report.passes > 1, "operators": "+" in "".join(entries), "seeded shares": seeded}
        self.features.update(name for name, present in features.items() if present)
        return f"right, {'at the first attempt' if report.attempts == 1 else 'after planning again'}"

    def study(self):
        owners, rows = self.random.randint(2, 3), self.random.choice([30, 400])
        table = self.arrays.normal(size=(2 * owners, rows * owners)) * 10 ** self.arrays.uniform(-6, 6, (2 * owners, 1))
        columns = {f"v{at}": values for at, values in enumerate(table)}
        rules = self.random.choice([{"split": "observations"}, {}, {"key": "id"}])
        data = {}
        for at in range(owners):
            if "split" in rules:
                data[f"owner{at}"] = {name: values[at::owners] for name, values in columns.items()}
            else:
                order = self.arrays.permutation(rows * owners) if rules else np.arange(rows * owners)
                data[f"owner{at}"] = {name: columns[name][order] for name in (f"v{2 * at}", f"v{2 * at + 1}")}
                data[f"owner{at}"]["id"] = order
        parties = {name: [key for key in own if key != "id"] for name, own in data.items()} | {"analyst": []}
        with tempfile.TemporaryDirectory() as folder, redirect_stderr(StringIO()):
            found = np.asarray(Trial(Path(folder), parties, **rules).summary(data).cov())
        deviations = table.std(axis=1)
        assert (np.abs(found - np.cov(table)) <= 1e-12 * np.outer(deviations, deviations)).all(), rules
        return "right, a study"

    def resources(self):
        """Of this process, which is the master, and of a worker that takes part in every job."""
        time.sleep(1)  # connections close in the background
        found = {}
        for name, process in (("master", psutil.Process()), ("worker", psutil.Process(self.honest.pids[0]))):
            found[name] = process.memory_info().rss / 1e6, process.num_threads(), process.num_fds()
        return found


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--jobs", type=int, default=5000)
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args()
    warnings.filterwarnings("ignore", "planned again")
    liveness.SILENCE_SECONDS = 6.0  # so that frozen workers do not take most of the run
    with ExitStack() as stack:
        soak, samples, longest = Soak(stack, arguments.seed), [], 0
        for number in range(1, arguments.jobs + 1):
            started = time.monotonic()
            soak.outcomes[soak.study() if number % STUDY_EVERY == 1 else soak.job()] += 1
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
    print("of the right ones,", ", ".join(f"{count} had {name}" for name, count in soak.features.items()))
    print(f"the longest job took {longest:.1f} s")
    for name in samples[0]:
        growth = np.subtract(samples[-1][name], np.max([sample[name] for sample in samples[:2]], axis=0))
        if (growth > (60, 8, 8)).any():
            sys.exit(f"the {name} grew by {growth} (MB, threads, descriptors)")


if __name__ == "__main__":
    main()
