from sdgmm.common.arrays import Array

def kernels() -> list[str]:
    """The kernels that this processor can run, fastest first."""

def update(kernel: str, left: Array, right: Array | None, sums: Array, modulus: int, start: int, stop: int, /) -> None:
    """Add columns `start:stop` of `left @ right.T` to `sums`.

    With no `right`, only the upper triangle of `left @ left.T`, which a one-dimensional `sums` holds packed.
    """

def mix(out: Array, x: int, a: Array, y: int, b: Array, modulus: int, /) -> None:
    """Set `out` to `x * a + y * b`."""

def transpose(out: Array, a: Array, /) -> None:
    """Of a square matrix. If `out` is `a`, its upper triangle is copied to its lower."""
