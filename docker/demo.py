"""What `docker compose up` shows: the workers, one job with the paper's scheme, and the schemes side by side."""

import json
import os
import re
import socket
import subprocess
import sys
from collections.abc import Iterable
from contextlib import suppress
from itertools import count
from typing import Any

import numpy as np

import sdgmm

SCHEME = "sdgmm2"
# t × s. Every p up to 8 divides s, so no padding blurs the count of bytes.
SHAPE = (32, 42_000)
LINK = "100Mbit"


def ask(*arguments: str) -> Any:
    """What a command prints with --json."""
    done = subprocess.run(["sdgmm", *arguments, "--json"], stdout=subprocess.PIPE)
    if done.returncode:
        sys.exit(done.returncode)
    return json.loads(done.stdout)


def introduce(delay: float) -> int:
    workers = ask("status")
    kernels = ", ".join(sorted({worker["kernel"] for worker in workers}))
    print(f"1. Up: a master and {len(workers)} workers, over mutual TLS, with the kernel {kernels}.")
    if delay:
        print(f"   worker-1 is slow: it holds back each answer for {delay:g} s.")
    return len(workers)


def choose_partitions(workers: int) -> int:
    """The largest p that leaves a worker to spare, or 1 if none does."""
    for partitions in count(2):
        try:
            sdgmm.plan(SHAPE, workers, scheme=SCHEME, partitions=partitions, stragglers=1)
        except sdgmm.PlanError:
            break
    return partitions - 1


def names(addresses: Iterable[str]) -> str:
    """The workers by their replica numbers, which Docker's DNS knows."""
    found = []
    for address in addresses:
        match = None
        with suppress(OSError):
            match = re.search(r"[-_]worker[-_](\d+)\.", socket.gethostbyaddr(address.rpartition(":")[0])[0])
        found.append(f"worker-{match[1]}" if match else address)
    return ", ".join(sorted(found, key=lambda name: (len(name), name))) or "none"


def run_job(workers: int) -> None:
    rows, columns = SHAPE
    partitions = choose_partitions(workers)
    print(f"\n2. A job: AAᵀ of a {rows} × {columns:,} matrix of bytes, by the paper's scheme II.")
    print(f"   That is {SCHEME} with p = {partitions} on N = {workers} workers. Each share alone is pure noise.")

    matrix = np.random.default_rng(0).integers(-128, 128, SHAPE, np.int8)
    with sdgmm.RemoteCluster(os.environ["SDGMM_MASTER"], os.environ["SDGMM_TLS"]) as cluster:
        gram, report = sdgmm.gram(matrix, cluster=cluster, scheme=SCHEME, partitions=partitions, return_report=True)
    wide = matrix.astype(np.int64)
    if not np.array_equal(gram, wide @ wide.T):
        sys.exit("the result differs from NumPy's")

    # An element is a residue for each modulus.
    element_bytes = sum((modulus - 1).bit_length() for modulus in report.moduli) / 8
    predicted = round(workers * rows * columns / partitions * element_bytes)
    print("   equal to NumPy  yes, exactly")
    print(f"   answered        {names(report.responders)} ({report.threshold} are needed)")
    print(f"   not waited for  {names(report.missing)}")
    print(f"   upload          {report.upload_bytes:,} bytes measured")
    print(f"   N·ts/p          {predicted:,} bytes by the paper's formula, at {element_bytes:g} bytes an element")
    print(f"   download        {report.download_bytes:,} bytes measured")
    print(f"   time            {report.seconds:.2f} s")


def compare(delay: float) -> None:
    print(f"\n3. Each scheme at its largest p, behind a limited link: sdgmm compare --uplink {LINK}")
    print(f"   {'scheme':<12}{'p':>2}{'workers':>9}{'upload':>11}{'seconds':>9}  result")
    for row in sorted(ask("compare", "--uplink", LINK), key=lambda row: row["upload_bytes"]):
        figures = f"{row['partitions']:>2}{row['workers']:>9}{row['upload_bytes'] / 1e6:>8.1f} MB{row['seconds']:>9.1f}"
        print(f"   {row['scheme']:<12}{figures}  {'inexact' if row['error'] else 'exact'}")
    if delay:
        print(f"   None has a worker to spare, so those that use worker-1 wait {delay:g} s for it.")


def main() -> None:
    delay = float(os.environ["SLOW_SECONDS"])
    try:
        run_job(introduce(delay))
    except sdgmm.Error as error:
        sys.exit(f"the job failed: {error}")
    compare(delay)
    print("\n4. The services keep running until Ctrl-C. To send them a file, in another terminal:")
    print("     docker compose run --rm -T --no-deps client sdgmm gram - < data.csv")
    print("   To remove everything: docker compose down --volumes --rmi local")


if __name__ == "__main__":
    main()
