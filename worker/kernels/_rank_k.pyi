from sdgmm.common.arrays import Array

def kernels() -> list[str]:
    """Return the kernels that this processor can run, fastest first."""

def update(kernel: str, left: Array, right: Array | None, sums: Array, modulus: int, start: int, stop: int, /) -> None:
    """Add columns `start:stop` of `left @ right.T` to `sums`.

    With no `right`, add only the upper triangle of `left @ left.T`, which a one-dimensional `sums` holds packed.
    """

def mix(out: Array, x: int, a: Array, y: int, b: Array, modulus: int, /) -> None:
    """Set `out` to `x * a + y * b`."""

def add_tile(packed: Array, rows: int, tile: Array, top: int, left: int, modulus: int, /) -> None:
    """Add a tile whose corner lies at (top, left) to a packed triangle, and leave out what falls outside that."""

def transpose(out: Array, a: Array, /) -> None:
    """Set `out` to the transpose of a square matrix. If `out` is `a`, its upper triangle is copied to its lower."""
