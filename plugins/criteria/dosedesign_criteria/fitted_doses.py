"""Where many fitted curves reach a goal, all at once. A function gives one row a trial."""

from collections.abc import Callable
from typing import TypeAlias

import numpy as np

from dosedesign.plugin import Array

Curves: TypeAlias = Callable[[Array], Array]

_PARTS = np.linspace(0, 1, 9)
_CROSSING_ZOOMS, _SUMMIT_ZOOMS = 8, 7
"""Each narrows a bracket 8 or 4 times, to far below any standard error."""
_STEP = 1e-4
"""Of the difference for a slope, relative to the distance from the lowest dose."""


def first_crossings(excess: Curves, doses: Array) -> Array:
    """The least dose at which each rises to 0, as a column; NaN if it does not, or starts above."""
    heights = excess(doses)
    rows, trials = np.arange(len(heights)), np.broadcast_to(doses, heights.shape)
    found = (heights >= 0).any(axis=1) & (heights[:, 0] <= 0)
    for _ in range(_CROSSING_ZOOMS):
        index = np.maximum((heights >= 0).argmax(axis=1), 1)
        trials = _between(trials[rows, index - 1], trials[rows, index])
        heights = excess(trials)
    return np.where(found, trials[rows, (heights >= 0).argmax(axis=1)], np.nan)[:, None]


def summits(heights_at: Curves, doses: Array) -> Array:
    """The dose at which each is greatest, as a column."""
    heights = heights_at(doses)
    rows, trials = np.arange(len(heights)), np.broadcast_to(doses, heights.shape)
    for _ in range(_SUMMIT_ZOOMS):
        index = np.clip(heights.argmax(axis=1), 1, trials.shape[1] - 2)
        trials = _between(trials[rows, index - 1], trials[rows, index + 1])
        heights = heights_at(trials)
    return np.asarray(trials[rows, heights.argmax(axis=1), None])


def slopes(curves: Curves, at: Array, low: float, high: float) -> Array:
    step = _STEP * (at - low) + 1e-13 * (high - low)
    ends = np.clip(at + step * np.array([-1, 1]), low, high)
    return np.asarray(np.diff(curves(ends)) / np.diff(ends))


def _between(left: Array, right: Array) -> Array:
    return np.asarray(left[:, None] * (1 - _PARTS) + right[:, None] * _PARTS)
