from sdgmm.common.arrays import Array, Bytes

def combine(weights: Array, data: Array, out: Array, modulus: int, /) -> None:
    """Set `out` to `weights @ data` modulo `modulus`."""

def residues(block: Array, exponents: Array, bits: int, moduli: bytes, outs: list[Array], /) -> None:
    """Reduce `block` by each modulus. Float rows are first scaled by 2^exponent and rounded, to at most 2^bits."""

def encode(
    numbers: tuple[Array, Array, int],
    moduli: bytes,
    sizes: tuple[int, int, int, int, int],
    generators: Array,
    noise: Array,
    secrets: Array,
    shares: Array,
    projected: Array,
    /,
) -> None:
    """Reduce a block and cut it into p runs of columns, encode those into `shares`, and project each share.

    `sizes` is N, p, X, k and the shares' width. c/loops.h gives each array's axes.
    """

def project(packed: Array, secret: Array, out: Array, modulus: int, /) -> None:
    """Set `out` to `secret @ T.T`, for up to eight rows and the packed triangle T without its diagonal."""

def join(digits: Array, radices: bytes, offset: int, out: Array, /) -> None:
    """Set each int64 of `out` to `offset` plus the number whose digits, lowest first, are a column of `digits`."""

def accept(candidates: Bytes, modulus: int, out: Array, /) -> int:
    """Copy the bytes below `modulus` into `out` until it is full, and count them."""

def look_up(codes: Array, tables: Array, out: Array, /) -> None:
    """Set `out[i, j]` to `tables[j, code]`, in single precision. Row j packs its codes four to a byte, lowest first."""

def use_vnni(wanted: bool, /) -> bool:
    """Turn the loops for AVX-512 with VNNI on or off, and return whether they are on. They start on where they can."""
