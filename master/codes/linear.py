"""Gaussian elimination over a finite field, for the small matrices that define a scheme."""

from itertools import combinations

import numpy as np

from sdgmm.common.algebra.fields import FiniteField
from sdgmm.common.arrays import Array


def row_reduce(field: FiniteField, matrix: Array) -> tuple[Array, list[int]]:
    """Return the nonzero rows of the reduced row echelon form, and their pivot columns."""
    rows = matrix.copy()
    pivots = list[int]()
    for column in range(rows.shape[1]):
        top = len(pivots)
        candidates = np.flatnonzero(rows[top:, column])
        if len(candidates):
            rows[[top, top + candidates[0]]] = rows[[top + candidates[0], top]]
            pivot = field.multiply(rows[top, column:], field.array([field.inverse(int(rows[top, column]))]))
            rows[:, column:] = field.subtract(rows[:, column:], field.multiply(rows[:, column, None], pivot))
            rows[top, column:] = pivot
            pivots.append(column)
    return rows[: len(pivots)], pivots


def solve(field: FiniteField, matrix: Array, targets: Array) -> Array | None:
    """Return some X with `matrix @ X == targets`, or None if there is none."""
    unknowns = matrix.shape[1]
    rows, pivots = row_reduce(field, np.hstack([matrix, targets]))
    if pivots and pivots[-1] >= unknowns:
        return None
    solution = np.zeros((unknowns, targets.shape[1]), field.dtype)
    solution[pivots] = rows[:, unknowns:]
    return solution


def rank(field: FiniteField, matrix: Array) -> int:
    return len(row_reduce(field, matrix)[1])


def invertible(field: FiniteField, stack: Array) -> Array:
    """Return which square matrices of a stack are invertible. It eliminates in all at once, without dividing."""
    each = np.arange(len(stack))
    regular = np.ones(len(stack), bool)
    while stack.shape[1]:
        nonzero = stack[:, :, 0] != 0
        regular &= nonzero.any(axis=1)
        chosen = nonzero.argmax(axis=1)
        pivots = stack[each, chosen][:, None]
        rest = stack.copy()
        rest[each, chosen] = stack[:, 0]
        rest = rest[:, 1:]
        stack = field.subtract(
            field.multiply(rest[..., 1:], pivots[..., :1]), field.multiply(rest[..., :1], pivots[..., 1:])
        )
    return regular


def dependent_column_sets(field: FiniteField, matrix: Array) -> list[list[int]]:
    """Return, in order, the sets of k columns of a k-row matrix that are linearly dependent."""
    sets = np.array(list(combinations(range(matrix.shape[1]), len(matrix))))
    parts = np.array_split(sets, 1 + sets.size * len(matrix) // 1_000_000)
    return [found for part in parts for found in part[~invertible(field, matrix.T[part])].tolist()]


def column_sets_independent(field: FiniteField, matrix: Array) -> bool:
    """Return whether any k columns of a k-row matrix are independent, by trying them all."""
    reduced, pivots = row_reduce(field, matrix)
    if pivots != list(range(len(matrix))):
        return False
    # With the matrix in the form [I P], that holds exactly when every square submatrix of P is invertible.
    rest = reduced[:, len(matrix) :]
    for size in range(1, min(rest.shape) + 1):
        rows, columns = (np.array(list(combinations(range(count), size))) for count in rest.shape)
        minors = rest[rows[:, None, :, None], columns[None, :, None, :]]
        if not invertible(field, minors.reshape(-1, size, size)).all():
            return False
    return True


def powers(field: FiniteField, points: Array, exponents: tuple[int, ...]) -> Array:
    """Return the generalised Vandermonde matrix of the points, with one row for each exponent."""
    rows: dict[int, Array] = {}
    for exponent in sorted(set(exponents)):
        below = rows.get(exponent - 1)
        rows[exponent] = field.power(points, exponent) if below is None else field.multiply(below, points)
    return np.stack([rows[exponent] for exponent in exponents])


def products(field: FiniteField, matrix: Array) -> Array:
    """Return the product of the entries in each column."""
    total = matrix[0]
    for row in matrix[1:]:
        total = field.multiply(total, row)
    return np.asarray(total)


def inverses(field: FiniteField, vector: Array) -> Array:
    return field.array([field.inverse(int(element)) for element in vector])


def barycentric_weights(field: FiniteField, points: Array) -> Array:
    """Return 1 / ∏ⱼ≠ᵢ (αᵢ − αⱼ) for each of the distinct points αᵢ."""
    differences = field.subtract(points[None, :], points[:, None])
    np.fill_diagonal(differences, 1)
    return inverses(field, products(field, differences))
