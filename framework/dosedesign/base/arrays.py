"""Array types, and the few matrix helpers that work on stacks."""

from functools import cache
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]
"""Of doubles, unless a name or docstring says otherwise."""
Indices: TypeAlias = NDArray[np.intp]
Mask: TypeAlias = NDArray[np.bool_]

EPSILON = float(np.finfo(float).eps)
TINY = 1e-300
"""Stands in for 0 where a logarithm or a quotient is taken."""


@cache
def identity(size: int) -> Array:
    matrix = np.eye(size)
    matrix.flags.writeable = False
    return matrix


def transposed(matrices: Array) -> Array:
    """Transpose each matrix of a stack."""
    return matrices.swapaxes(-1, -2)


def invert_lower(matrices: Array) -> Array:
    """Invert lower triangular matrices, accurately however their rows are scaled."""
    # An upper triangle gives LAPACK nothing to pivot on, so this is plain back substitution.
    return np.linalg.inv(matrices.swapaxes(-1, -2)).swapaxes(-1, -2)


def lower_root(rows: Array) -> Array:
    """A lower triangle L with L L' = rows' rows, found without squaring the condition number."""
    return np.asarray(np.linalg.qr(rows, mode="r")).swapaxes(-1, -2)


def distinct(*parts: Array) -> Array:
    """The sorted union of the parts. Unlike `numpy.unique` it does not import `numpy.ma`."""
    values = np.sort(np.concatenate(parts))
    keep = np.ones(len(values), dtype=bool)
    keep[1:] = values[1:] > values[:-1]
    return values[keep]


def local_maxima(heights: Array) -> Mask:
    """Along the last axis: above the left neighbour, and not below the right. Ends count too."""
    rises = heights[..., 1:] > heights[..., :-1]
    maxima = np.ones(heights.shape, dtype=bool)
    maxima[..., 1:] = rises
    maxima[..., :-1] &= ~rises
    return maxima
