"""The local maxima of a function, from doses that show each of its hills."""

from collections.abc import Callable
from functools import cache

import numpy as np

from dosedesign.base.arrays import Array, local_maxima

_MOST_ZOOMS = 40
_NEIGHBOURS = np.array([-1, 0, 1])
_LAST_DIGITS = 16
"""A bracket of this many doubles is closed. At a jump its heights never come together."""


def peaks(
    function: Callable[[Array], Array],
    doses: Array,
    heights: Array,
    *,
    accuracy: float,
    above: float = -np.inf,
    guesses: Array | None = None,
    trials: int = 32,
) -> tuple[Array, Array]:
    """The doses and heights of the maxima. A height is too high rather than too low.

    Each hill that `heights` show `above` a level is narrowed down, with `trials` on each side in
    one call, until its top is known to `accuracy`. Trials crowd at any `guesses`.
    """
    tops = np.flatnonzero(local_maxima(heights) & (heights > above))
    around = tops[:, None] + _NEIGHBOURS
    brackets, values = doses.take(around, mode="clip"), heights.take(around, mode="clip")
    sampled = values[:, 1].copy()
    slack = accuracy * np.maximum(sampled, 1)
    for zoom in range(_MOST_ZOOMS):
        unsure = values[:, 1] - np.minimum(values[:, 0], values[:, 2]) > slack
        if zoom > 1:
            width = brackets[:, 2] - brackets[:, 0]
            unsure &= width > _LAST_DIGITS * np.spacing(np.abs(brackets[:, 1]))
        if not unsure.any():
            break
        wide = brackets[unsure]
        if zoom == 0 and guesses is not None:
            nearest = guesses[np.abs(guesses - wide[:, 1:2]).argmin(axis=1)]
            inside = (wide[:, 0] < nearest) & (nearest < wide[:, 2])
            wide[inside, 1] = nearest[inside]
        brackets[unsure], values[unsure] = _narrowed(function, wide, trials)
    # A concave peak rises above its best sample by no more than that rises above the next.
    best = np.maximum(values[:, 1], sampled)
    return brackets[:, 1], best + np.minimum(best - np.minimum(values[:, 0], values[:, 2]), slack)


def _narrowed(
    function: Callable[[Array], Array], brackets: Array, count: int
) -> tuple[Array, Array]:
    """Narrower brackets (peaks, 3) around the best of many trials, and their heights."""
    middle = brackets[:, 1:2]
    trials = middle + (brackets[:, ::2] - middle) @ _trial_steps(count)
    trials = np.minimum(np.maximum(trials, brackets[:, :1]), brackets[:, 2:])
    heights = function(trials.ravel()).reshape(trials.shape)
    rows, best, last = np.arange(len(trials)), heights.argmax(axis=1), trials.shape[1] - 1
    best[trials[rows, best] == middle[:, 0]] = last // 2  # At an end, one side is all ties.
    around = rows[:, None], np.minimum(np.maximum(best[:, None] + _NEIGHBOURS, 0), last)
    return trials[around], heights[around]


@cache
def _trial_steps(count: int) -> Array:
    """Weights (2, trials) of a bracket's ends: even steps each way, and ever finer ones at 0."""
    finer = 0.3 ** np.arange(1, min(count, 10)) / count
    steps = np.concatenate([finer[::-1], np.arange(1, count + 1) / count])
    nothing = np.zeros(len(steps) + 1)
    return np.array([np.append(steps[::-1], nothing), np.append(nothing, steps)])
