"""Eigenvalues and functions of a small symmetric matrix at every pixel, by Jacobi's rotations."""

import itertools
from collections.abc import Sequence
from typing import NamedTuple, TypeAlias

from ..backend.arrays import Array
from ..backend.namespace import add_up, namespace

# The upper triangle, by (row, column). Each entry is an array with a value for every pixel.
Symmetric: TypeAlias = dict[tuple[int, int], Array]

TINY = 1e-30  # as in kernels/fields.h
_SWEEPS = 4  # Jacobi's method converges quadratically, so these reach rounding level


class Eigen(NamedTuple):
    values: list[Array]  # in no order
    vectors: list[list[Array]]  # [axis][which]

    def with_values(self, values: Sequence[Array]) -> Symmetric:
        """The matrix that has these eigenvectors, and other eigenvalues."""
        vectors = self.vectors
        return {
            (i, j): add_up(value * vectors[i][k] * vectors[j][k] for k, value in enumerate(values))
            for i, j in upper_triangle(len(values))
        }


def upper_triangle(size: int) -> list[tuple[int, int]]:
    """Each entry's row and column, in the order in which the kernels store them."""
    return list(itertools.combinations_with_replacement(range(size), 2))


def decompose(given: Symmetric, size: int) -> Eigen:
    """The eigenvalues and eigenvectors of a matrix of up to three rows."""
    xp = namespace(given[0, 0])
    scale = add_up(xp.abs(given[i, i]) for i in range(size)) + TINY  # keeps the squares below from overflowing
    matrix = {place: entry / scale for place, entry in given.items()}
    vectors = [[xp.full_like(scale, float(i == k)) for k in range(size)] for i in range(size)]
    pairs = list(itertools.combinations(range(size), 2))
    for p, q in pairs * (_SWEEPS if size == 3 else 1):
        _rotate(matrix, vectors, p, q)
    return Eigen([matrix[i, i] * scale for i in range(size)], vectors)


def _rotate(matrix: Symmetric, vectors: list[list[Array]], p: int, q: int) -> None:
    """Turn axes p and q so that their entry vanishes."""
    off = matrix[p, q]
    xp = namespace(off)
    half_gap = 0.5 * (matrix[q, q] - matrix[p, p])
    tangent = xp.where(half_gap < 0, -off, off) / (xp.abs(half_gap) + xp.sqrt(half_gap**2 + off**2 + TINY))
    cosine = 1 / xp.sqrt(1 + tangent**2)

    def turned(first: Array, second: Array) -> tuple[Array, Array]:
        return cosine * (first - tangent * second), cosine * (second + tangent * first)

    matrix[p, p] = matrix[p, p] - tangent * off
    matrix[q, q] = matrix[q, q] + tangent * off
    matrix[p, q] = xp.zeros_like(off)
    for third in set(range(len(vectors))) - {p, q}:
        with_p = (min(third, p), max(third, p))
        with_q = (min(third, q), max(third, q))
        matrix[with_p], matrix[with_q] = turned(matrix[with_p], matrix[with_q])
    for row in vectors:
        row[p], row[q] = turned(row[p], row[q])
