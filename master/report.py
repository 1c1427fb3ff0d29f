"""What a job would cost, and what it did cost."""

from dataclasses import dataclass

from sdgmm.common.naming import public


@public
@dataclass(frozen=True)
class Plan:
    """What `sdgmm.plan` expects of a job. Bytes are those of shares and answers, without their framing."""

    scheme: str
    partitions: int
    collusion: int
    stragglers: int
    workers: int
    """How many get a share."""
    threshold: int
    """How many answers decode."""
    moduli: tuple[int, ...]
    upload_bytes: int
    download_bytes: int
    worker_memory: int
    """The least that a worker with a compiled kernel reserves for a pass."""
    passes: int = 1
    master_memory: int = 0
    """Beside the result."""
    master_disk: int = 0
    """In the temporary folder, beside the result."""


@public
@dataclass(frozen=True)
class Report:
    """What a job did. Bytes are those of the serialized messages sent and received, over all attempts."""

    scheme: str
    partitions: int
    collusion: int
    threshold: int
    moduli: tuple[int, ...]
    """The order of each field. Empty for the analog schemes."""
    upload_bytes: int
    download_bytes: int
    responders: tuple[str, ...]
    """The workers whose answers were decoded."""
    missing: tuple[str, ...]
    """Those that were lost, rejected, or had not answered by then."""
    rejected: tuple[str, ...]
    """Those that sent a wrong or malformed answer."""
    attempts: int
    """One more than the encodings that were sent in vain."""
    error_bound: float
    """|Ĝᵢⱼ − Gᵢⱼ| ≤ error_bound·√(GᵢᵢGⱼⱼ). It is 0 for an exact result."""
    seconds: float
    upload_by_worker: dict[str, int]
    download_by_worker: dict[str, int]
    passes: int = 1
