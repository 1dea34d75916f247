"""Least squares for stacks of small problems, where a call of LAPACK for each would be slow."""

from collections.abc import Iterable, Sequence

import numpy as np

from dosedesign.base.arrays import Array

DEPENDENT = 1e-24
"""A column with less of its squared length outside the others is one of them."""


class Basis:
    """Modified Gram-Schmidt on columns shaped (..., rows). Those that add nothing get 0."""

    def __init__(self, columns: Iterable[Array]) -> None:
        self._axes: list[Array] = []
        self._triangle: list[tuple[list[Array], Array]] = []
        for column in columns:
            parts, rest = self.split(column)
            square = np.vecdot(rest, rest)[..., None]
            whole = np.vecdot(column, column)[..., None] if parts else square
            scale = np.where(square > DEPENDENT * whole, square**-0.5, 0)
            self._axes.append(rest * scale)
            self._triangle.append((parts, scale))

    def split(self, vectors: Array) -> tuple[list[Array], Array]:
        """Their part along each axis, and what is left of them."""
        parts = []
        for axis in self._axes:
            parts.append(np.vecdot(axis, vectors)[..., None])
            vectors = vectors - parts[-1] * axis
        return parts, vectors

    def coefficients(self, parts: Sequence[Array]) -> list[Array]:
        """Of the columns, for a vector with these parts. Each is shaped (..., 1)."""
        left = list(parts)
        for index in reversed(range(len(left))):
            above, scale = self._triangle[index]
            left[index] = left[index] * scale
            for row, entry in enumerate(above):
                left[row] = left[row] - entry * left[index]
        return left
