"""What `sdgmm compare` measured: a table for people, and a record of every run for programs."""

import csv
import platform
from collections.abc import Sequence
from dataclasses import asdict
from importlib.metadata import version
from typing import IO, Any

from sdgmm._cli.results import output
from sdgmm._functions.comparison import Series
from sdgmm._statistics.fitting.printing import aligned
from sdgmm.common import VERSION
from sdgmm.common.memory import core_count
from sdgmm.common.rpc.framing import printable
from sdgmm.common.stubs.master_pb2 import WorkerStatus


def versions(workers: Sequence[WorkerStatus]) -> dict[str, Any]:
    serving = [worker for worker in workers if not worker.problem]
    return {
        "sdgmm_version": VERSION,
        "python_version": platform.python_version(),
        "numpy_version": version("numpy"),
        "grpcio_version": version("grpcio"),
        "platform": f"{platform.system()} {platform.machine()}",
        "cores": core_count(),
        "worker_versions": " ".join(sorted({printable(worker.version) for worker in serving})),
        "worker_kernels": " ".join(sorted({printable(worker.kernel) for worker in serving})),
    }


def write(found: Sequence[Series], settings: dict[str, Any], file: IO[str], *, as_json: bool) -> None:
    """Write a record of each run. Each repeats the settings, so that the files of experiments can be joined."""
    records = [
        asdict(run) | {"median_seconds": series.seconds(50), "p95_seconds": series.seconds(95)} | settings
        for series in found
        for run in series.runs
    ]
    if as_json:
        output.write_json(records, file)
    elif records:
        cells = ([output.as_text(v) if isinstance(v, str) else v for v in record.values()] for record in records)
        csv.writer(file, lineterminator="\n").writerows([records[0].keys(), *cells])


def megabits(uplink: float) -> float:
    return uplink * 8 / 1e6


def table(found: Sequence[Series]) -> str:
    """Return a table with a line for each case. Its bytes are those of the first run, and its error the worst."""
    limited = any(series.first.uplink for series in found)
    repeated = any(len(series.runs) > 1 for series in found)
    header = ["scheme", "p", "threshold", "upload", "predicted", "in ts", "download", "predicted"]
    header += [*(["Mbit/s"] if limited else []), *(["median s", "p95 s"] if repeated else ["seconds"]), "verified"]
    lines = []
    for series in found:
        row = series.first
        error = max(run.error for run in series.runs)
        upload = f"{row.upload_bytes:,}", f"{row.predicted_upload_bytes:,}", f"{row.upload_per_entry:.2f}"
        download = f"{row.download_bytes:,}", f"{row.predicted_download_bytes:,}"
        link = [f"{megabits(row.uplink):g}"] if row.uplink else []
        times = [f"{series.seconds(percentile):.2f}" for percentile in ((50, 95) if repeated else (50,))]
        verdict = f"to {error:.0e}" if error else "exact"
        lines.append((row.scheme, row.partitions, row.threshold, *upload, *download, *link, *times, verdict))
    return aligned(header, lines)
