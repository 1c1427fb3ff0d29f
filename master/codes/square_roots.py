"""Square roots in a finite field of odd order."""

from functools import lru_cache

from sdgmm.common.algebra.fields import FiniteField
from sdgmm.common.arrays import Array


def _is_square(field: FiniteField, a: Array) -> bool:
    return int(field.power(a, (field.order - 1) // 2)[0]) == 1


@lru_cache(maxsize=256)
def non_square(field: FiniteField) -> Array:
    # From the top, because in an extension of even degree the whole prime field consists of squares.
    elements = (field.array([element]) for element in range(field.order - 1, 0, -1))
    return next(element for element in elements if not _is_square(field, element))


@lru_cache(maxsize=8192)
def square_root(field: FiniteField, element: int) -> int | None:
    """Return a square root by the method of Tonelli and Shanks, or None unless the element is a nonzero square."""
    a = field.array([element])
    if not _is_square(field, a):
        return None
    twos = ((field.order - 1) & (1 - field.order)).bit_length() - 1
    odd = (field.order - 1) >> twos
    # root² = a·error throughout, and each turn halves the bound on the order of the error.
    root = field.power(a, (odd + 1) // 2)
    error = field.power(a, odd)
    step = field.power(non_square(field), odd)
    for remaining in range(twos - 2, -1, -1):
        squared = field.multiply(step, step)
        if field.power(error, 1 << remaining)[0] != 1:
            root, error = field.multiply(root, step), field.multiply(error, squared)
        step = squared
    return int(root[0])
