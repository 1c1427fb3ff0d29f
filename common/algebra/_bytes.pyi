from sdgmm.common.arrays import Array, Bytes

def combine(weights: Array, data: Array, out: Array, modulus: int, /) -> None:
    """Set `out` to `weights @ data` modulo `modulus`."""

def residues(block: Array, exponents: Array, bits: int, moduli: bytes, outs: list[Array], /) -> None:
    """Reduce `block` by each modulus. Float rows are first scaled by 2^exponent and rounded, to at most 2^bits."""

def project(packed: Array, secret: Array, modulus: int, /) -> bytes:
    """`secret @ C @ secret.T` modulo `modulus`, for a secret of six rows and the packed triangle of a symmetric C."""

def accept(candidates: Bytes, modulus: int, out: Array, /) -> int:
    """Copy the bytes below `modulus` into `out` until it is full, and count them."""
