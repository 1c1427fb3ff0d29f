from sdgmm.common.arrays import Array

def kernels() -> list[str]:
    """The kernels that this processor can run, fastest first."""

def update(kernel: str, left: Array, right: Array | None, sums: Array, modulus: int, start: int, stop: int, /) -> None:
    """Add columns `start:stop` of `left @ right.T` to `sums`; with no `right`, of the packed `left @ left.T`."""
