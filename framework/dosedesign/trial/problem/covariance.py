"""Correlations as users write them, and the covariance matrices that they stand for."""

from collections.abc import Sequence
from typing import TypeAlias

import numpy as np

from dosedesign.base.arrays import Array, identity
from dosedesign.base.errors import InputError

Correlation: TypeAlias = float | Sequence[Sequence[float]]

LEAST_EIGENVALUE = 1e-10
"""Below it, one outcome is a copy of the others as far as doubles can tell."""


def correlation_matrix(correlation: Correlation, outcomes: int) -> Array:
    """The matrix for one number or for rows of numbers; an error unless it is a valid one."""
    if not isinstance(correlation, Sequence):
        least = -1 / max(1, outcomes - 1)
        if not least + LEAST_EIGENVALUE < correlation < 1 - LEAST_EIGENVALUE:
            raise InputError(
                f"must lie strictly between {least:.4g} and 1 for the correlation matrix "
                f"to be positive definite, but is {correlation:g}",
                "correlation",
            )
        return correlation + (1 - correlation) * identity(outcomes)
    if len(correlation) != outcomes or any(len(row) != outcomes for row in correlation):
        raise InputError(f"must be one number or a {outcomes} by {outcomes} matrix", "correlation")
    matrix = np.array(correlation, dtype=float)
    if np.abs(matrix - matrix.T).max() > 1e-9 or np.abs(matrix.diagonal() - 1).max() > 1e-9:
        raise InputError("must be symmetric, with 1 on the diagonal", "correlation")
    if np.abs(matrix).max() > 1 + 1e-9 or np.linalg.eigvalsh(matrix)[0] < LEAST_EIGENVALUE:
        raise InputError(
            "is not positive definite, so no outcomes can have it; move the entries towards 0",
            "correlation",
        )
    return matrix


def covariance(sds: Sequence[float], correlation: Correlation) -> Array:
    spread = np.array(sds)
    matrix: Array = correlation_matrix(correlation, len(sds)) * spread * spread[:, None]
    return matrix
