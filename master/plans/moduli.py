"""Choose the primes of a job."""

from collections.abc import Iterator

from sdgmm.common.algebra.prime_field import PrimeField
from sdgmm.common.algebra.primes import is_prime
from sdgmm.common.arrays import ceil_div
from sdgmm.common.errors import PlanError
from sdgmm.common.layout import MAX_FIELDS
from sdgmm.master.codes.code import UnsuitableField
from sdgmm.master.schemes.base import ExactScheme, Size


def _primes(least: int) -> Iterator[int]:
    """Yield the primes of at least `least` that fill whole bytes, best first. The fast kernel takes one byte."""
    for bits in (8, 16, 24):
        yield from filter(is_prime, range(2**bits - 1, max(2 ** (bits - 1), least - 1), -2))


def fewest_bytes(capacity: int) -> int:
    """Return a lower bound on the bytes of an entry, for any primes whose product exceeds `capacity`."""
    return max(1, ceil_div(capacity.bit_length(), 8))


def choose_fields(scheme: ExactScheme, size: Size, capacity: int) -> tuple[PrimeField, ...]:
    """Return the fewest primes that suit the scheme and have a product above `capacity`, in increasing order."""
    fields = []
    product = 1
    for prime in _primes(scheme.smallest_prime(size)):
        try:
            scheme.check_field(PrimeField(prime), size)
        except UnsuitableField:
            continue
        fields.append(PrimeField(prime))
        product *= prime
        if product > capacity or len(fields) == MAX_FIELDS:
            break
    if product <= capacity:
        raise PlanError(
            f"the result's entries may have {capacity.bit_length()} bits, more than the {product.bit_length()} that "
            f"{len(fields)} primes hold; convert the matrix to floats, or name a modulus"
        )
    return tuple(sorted(fields, key=lambda field: field.order))
