"""Gauss rules for the standard normal law, whole or cut off."""

import numpy as np

from dosedesign.base.arrays import Array

_REACH = 7.0
"""Beyond this many standard deviations lies a mass of 1e-12."""
_NEGLIGIBLE = 1e-12
_MOST_HERMITE_NODES = 100
"""Further nodes of Gauss-Hermite would mostly lie where there is no mass."""


def normal_rule(count: int, low: float, high: float) -> tuple[Array, Array]:
    """Nodes and weights for the standard normal law between `low` and `high`."""
    if low <= -_REACH and high >= _REACH and count <= _MOST_HERMITE_NODES:
        nodes, weights = np.polynomial.hermite_e.hermegauss(count)
    else:
        low, high = max(low, -_REACH), min(high, _REACH)
        angles = np.pi * (np.arange(20 * count + 2000) + 0.5) / (20 * count + 2000)
        points = (low + high) / 2 - (high - low) / 2 * np.cos(angles)
        nodes, weights = _gauss_rule(points, np.sin(angles) * np.exp(-points * points / 2), count)
    matters = weights > _NEGLIGIBLE * weights.sum()
    return nodes[matters], weights[matters]


def _gauss_rule(points: Array, masses: Array, count: int) -> tuple[Array, Array]:
    """Golub and Welsch's rule for a fine discrete measure, by Stieltjes' recurrence."""
    jacobi = np.zeros((count + 1, count + 1))
    previous, current = 0 * masses, np.sqrt(masses / masses.sum())
    for row in range(count):
        jacobi[row, row] = current @ (points * current)
        following = (points - jacobi[row, row]) * current - jacobi[row, row - 1] * previous
        jacobi[row + 1, row] = np.linalg.norm(following)
        previous, current = current, following / jacobi[row + 1, row]
    nodes, vectors = np.linalg.eigh(jacobi[:count, :count])
    return nodes, vectors[0] ** 2
