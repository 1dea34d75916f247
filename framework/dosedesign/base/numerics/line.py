"""Searches along the dose for a stack of functions at once.

A stack takes doses shaped (1 or functions, k) and gives (functions, k). The ascending `doses` of a
search must show every rise and fall. Each answer is a column, with one row a function.
"""

from collections.abc import Callable
from typing import TypeAlias

import numpy as np

from dosedesign.base.arrays import TINY, Array

Functions: TypeAlias = Callable[[Array], Array]

_REACH = np.append([1, 0.75, 0.5, 0.25], 10.0 ** -np.r_[1:4:0.5, 4:8, 8:15:2])
_AROUND_THE_SECANT = np.concatenate([-_REACH, [0], _REACH[::-1]])
_LAST_DIGITS = 1e-15
_TRIALS = np.linspace(0, 1, 65)
_PEAK_ZOOMS = 4
_ROUNDING = 1e-13
"""Relative to a function's size. Values that differ by less are equal."""
_NODES = np.linspace(-1, 1, 7)
_POWERS = np.arange(len(_NODES))
_FIT = np.linalg.inv(np.vander(_NODES, increasing=True))
_WIDTHS = 3.0 ** np.arange(6)


@np.errstate(all="ignore")
def first_crossings(functions: Functions, doses: Array) -> Array:
    """The least dose at which each is 0 or above, to the last digit; NaN if there is none."""
    values = functions(np.atleast_2d(doses))
    trials, rows = doses + np.zeros(values.shape), np.arange(len(values))[:, None]
    while True:
        first = (values >= 0).argmax(axis=1, keepdims=True)
        before = np.maximum(first - 1, 0)
        left, right = trials[rows, before], trials[rows, first]
        below, above = values[rows, before], values[rows, first]
        if not (right - left > _LAST_DIGITS * abs(right) + TINY).any():
            return np.where(above >= 0, right, np.nan)
        # Trials crowd where the secant crosses, which doubles the digits in each round.
        secant = np.fmax(below / (below - above), 0)
        parts = np.minimum(np.maximum(secant + _AROUND_THE_SECANT, 0), 1)
        trials = np.where(parts < 1, left + (right - left) * parts, right)
        values = functions(trials)


@np.errstate(all="ignore")
def highest(functions: Functions, doses: Array) -> Array:
    """The dose at which each is greatest. In a tie the highest dose wins, then the lowest."""
    values = functions(doses[None])
    slack = _ROUNDING * np.abs(np.where(np.isfinite(values), values, 0)).max(axis=1, keepdims=True)
    left, middle, right = values[:, :-2], values[:, 1:-1], values[:, 2:]
    # Doses crowd at the ends, where rounding alone would make peaks.
    hills = (middle > left) & (middle >= right) & (middle - np.minimum(left, right) > slack)
    indices = np.argsort(~hills, axis=1, kind="stable")[:, : hills.sum(axis=1).max()]
    rows = np.arange(len(values))[:, None]

    def on_each_hill(trials: Array) -> Array:
        return functions(trials.reshape(len(values), -1)).reshape(trials.shape)

    tops = zoomed(on_each_hill, doses[indices], doses[indices + 2], _PEAK_ZOOMS)
    ends = doses[[-1, 0]] + np.zeros((len(values), 1))
    candidates = np.hstack([ends, np.where(hills[rows, indices], tops, doses[-1])])
    heights = np.fmax(functions(candidates), -np.inf)
    best = (heights >= heights.max(axis=1, keepdims=True) - slack).argmax(axis=1, keepdims=True)
    top = candidates[rows, best]
    if not (best > 1).any():
        return np.asarray(top)
    # Values are flat at the top, so the last digits come from the slope.
    curvature = slopes(functions, top, doses, order=2)
    step = -slopes(functions, top, doses) / curvature
    hill = indices[rows, np.maximum(best - 2, 0)]
    smooth = (best > 1) & (curvature < 0) & (abs(step) < 0.1 * (doses[hill + 2] - doses[hill]))
    return np.asarray(np.where(smooth, top + step, top))


def zoomed(function: Functions, left: Array, right: Array, rounds: int) -> Array:
    """The best dose in each bracket, which a round narrows 32 times. Trials add a last axis."""
    for _ in range(rounds if left.size else 0):
        trials = left[..., None] + (right - left)[..., None] * _TRIALS
        best = function(trials).argmax(axis=-1).clip(1, len(_TRIALS) - 2)
        left, right = (left + (right - left) * _TRIALS[best + side] for side in (-1, 1))
    return np.asarray((left + right) / 2)


def slopes(functions: Functions, at: Array, doses: Array, order: int = 1) -> Array:
    """Each one's derivative at its own dose, by a polynomial through nearby doses in range.

    Of several widths, the one that agrees best with the next is taken. A second derivative on
    which no two agree, as at a kink, is NaN.
    """
    low, high = doses[0], doses[-1]
    cell = np.minimum(np.maximum(doses.searchsorted(at), 2), len(doses) - 2)
    least = 0.01 * (doses[cell + 1] - doses[cell - 2]) + 1e-7 * abs(at)
    reaches = np.minimum(least, (high - low) / 2 / _WIDTHS[-1]) * _WIDTHS
    centres = np.minimum(np.maximum(at, low + reaches), high - reaches)
    trials = np.minimum(np.maximum(centres[..., None] + reaches[..., None] * _NODES, low), high)
    values = functions(trials.reshape(len(at), -1)).reshape(-1, *trials.shape[1:])
    factors = _POWERS if order == 1 else _POWERS * (_POWERS - 1)
    powers = ((at - centres) / reaches)[..., None] ** np.maximum(_POWERS - order, 0)
    estimates = np.vecdot((factors * powers) @ _FIT, values - values[..., 3:4]) / reaches**order
    rounding = 1e-14 * np.abs(values).max(axis=(1, 2))[:, None] / reaches[:, :-1] ** order
    disagreement = np.abs(estimates[:, 1:] - estimates[:, :-1])
    best = np.arange(len(values))[:, None], (disagreement + rounding).argmin(1, keepdims=True)
    if order == 1:
        return np.asarray(estimates[best])
    return np.where(disagreement[best] <= 0.01 * abs(estimates[best]), estimates[best], np.nan)
