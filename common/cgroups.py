"""The limits that Linux control groups, of either version, put on this process.

A limit may be set on the process's own group or on any group above it: systemd, Slurm and Kubernetes all nest them.
"""

from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path, PurePosixPath

PROC = Path("/proc/self")


def _words(path: Path) -> list[str]:
    try:
        return path.read_text().split()
    except OSError:
        return []


def _groups(controller: str) -> Iterator[Path]:
    """Yield the folders of this process's groups, and of all mounted groups above them."""
    try:
        memberships = [line.split(":", 2) for line in (PROC / "cgroup").read_text().splitlines()]
        mounts = [line.split() for line in (PROC / "mountinfo").read_text(errors="replace").splitlines()]
    except OSError:
        return
    for _, controllers, group in memberships:
        for _, _, _, root, point, *_, kind, _, options in mounts:
            first_version = (
                kind == "cgroup" and controller in controllers.split(",") and controller in options.split(",")
            )
            if first_version or (kind == "cgroup2" and not controllers):
                # In a container, the mount may begin at the container's own group.
                own = PurePosixPath(group)
                below = own.relative_to(root) if own.is_relative_to(root) else PurePosixPath()
                yield from (Path(point, each) for each in (below, *below.parents))


def memory_limits() -> Iterator[int]:
    for group in _groups("memory"):
        for limit in _words(group / "memory.max") + _words(group / "memory.limit_in_bytes"):
            if limit.isdecimal():
                yield int(limit)


def core_quotas() -> Iterator[float]:
    """Yield each group's quota of CPU time, as a number of cores."""
    for group in _groups("cpu"):
        words = _words(group / "cpu.max") or _words(group / "cpu.cfs_quota_us") + _words(group / "cpu.cfs_period_us")
        with suppress(ValueError):  # no such files, or "max"
            quota, period = map(int, words)
            if quota > 0:
                yield quota / period
