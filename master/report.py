"""What a job would cost, and what it did cost."""

from dataclasses import dataclass

from sdgmm.common.naming import public


@public
@dataclass(frozen=True)
class Plan:
    """What `sdgmm.plan` expects of a job. Bytes are those of shares and answers, without their framing."""

    scheme: str
    """The name of the scheme."""
    partitions: int
    """The number of blocks that the matrix is cut into, p."""
    collusion: int
    """The number of workers that may pool their shares and still learn nothing, X."""
    stragglers: int
    """The number of workers that the job does not have to wait for."""
    workers: int
    """The number of workers that get a share."""
    threshold: int
    """The number of answers from which the result can be decoded."""
    moduli: tuple[int, ...]
    """The order of each finite field. A floating-point scheme has none."""
    upload_bytes: int
    """The bytes that go to all workers together."""
    download_bytes: int
    """The bytes that come back from all workers together."""
    worker_memory: int
    """The fewest bytes that a worker with a compiled kernel reserves for a pass."""
    passes: int = 1
    """The number of passes that the job is cut into."""
    master_memory: int = 0
    """The bytes of memory that the master needs beside the result."""
    master_disk: int = 0
    """The bytes that the master needs in its temporary folder, beside the result."""


@public
@dataclass(frozen=True)
class Report:
    """What a job did. Bytes are those of the serialized messages sent and received, over all attempts."""

    scheme: str
    """The name of the scheme."""
    partitions: int
    """The number of blocks that the matrix is cut into, p."""
    collusion: int
    """The number of workers that may pool their shares and still learn nothing, X."""
    threshold: int
    """The number of answers from which the result can be decoded."""
    moduli: tuple[int, ...]
    """The order of each finite field. A floating-point scheme has none."""
    upload_bytes: int
    """The bytes that go to all workers together."""
    download_bytes: int
    """The bytes that come back from all workers together."""
    responders: tuple[str, ...]
    """The addresses of the workers whose answers were decoded."""
    missing: tuple[str, ...]
    """The addresses of the workers that were lost, were rejected, or had not answered when the job ended."""
    rejected: tuple[str, ...]
    """The addresses of the workers that sent a wrong or malformed answer."""
    attempts: int
    """One more than the number of encodings that were sent in vain."""
    error_bound: float
    """The guaranteed relative error: |Ĝᵢⱼ − Gᵢⱼ| ≤ error_bound·√(GᵢᵢGⱼⱼ). It is 0 for an exact result."""
    seconds: float
    """The job's wall time."""
    upload_by_worker: dict[str, int]
    """The bytes that went to each address."""
    download_by_worker: dict[str, int]
    """The bytes that came from each address."""
    passes: int = 1
    """The number of passes that the job is cut into."""
