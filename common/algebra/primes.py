"""A primality test that needs no heavy import."""

from functools import lru_cache

_WITNESSES = (2, 3, 5, 7, 11, 13, 17, 19, 23, 29, 31, 37, 41)


@lru_cache(maxsize=8192)
def is_prime(n: int) -> bool:
    """Test by Miller and Rabin's method, which these witnesses make a proof below 3·10²⁴."""
    if n < 2 or any(n % witness == 0 for witness in _WITNESSES):
        return n in _WITNESSES
    twos = ((n - 1) & (1 - n)).bit_length() - 1
    odd = (n - 1) >> twos
    return all(
        pow(witness, odd, n) == 1 or any(pow(witness, odd << step, n) == n - 1 for step in range(twos))
        for witness in _WITNESSES
    )
