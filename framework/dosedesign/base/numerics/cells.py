"""What follows from the probabilities of a discrete law's cells."""

from collections.abc import Sequence

import numpy as np

from dosedesign.base.arrays import TINY, Array

STEP = 1e-3
"""Relative to a coordinate's room. Fourth-order differences then have about twelve digits."""


def room(value: Array | float, valid: tuple[float, float], size: Array | float = 1.0) -> Array:
    """The scale on which a coordinate acts: `size`, or its distance to an end of its interval."""
    return np.asarray(np.minimum(size, np.minimum(value - valid[0], valid[1] - value)))


def nuisance_room(value: float, valid: tuple[float, float]) -> Array:
    """One that must be positive acts by its ratios."""
    return room(value, valid, abs(value) if 0 in valid else max(abs(value), 1))


def information_root(probabilities: Array, derivatives: Sequence[Array]) -> Array:
    """One row a cell: its probability's derivatives over its root. (cells, coordinates, ...)."""
    roots = np.sqrt(np.maximum(probabilities, TINY))
    return np.stack(
        [np.where(probabilities > TINY, each / roots, 0) for each in derivatives], axis=1
    )


def matches(cells: Array, values: Array) -> Array:
    """Which cells (cells, outcomes) each row of values can be. NaN on either side fits anything."""
    fits: Array = ~(np.abs(cells[:, None] - values) > 0).any(axis=2)
    return fits


def log_density(cells: Array, log_probabilities: Array, values: Array) -> Array:
    possible = np.where(matches(cells, values), log_probabilities, -np.inf)
    return np.asarray(np.logaddexp.reduce(possible, axis=0))


def draw(cells: Array, probabilities: Array, random: "np.random.Generator") -> Array:
    below = np.cumsum(probabilities[:-1], axis=0)
    drawn: Array = cells[(random.random(probabilities.shape[1]) >= below).sum(axis=0)]
    return drawn
