"""Finding the bumps and kinks of a curve that are too narrow for a grid to show."""

from collections.abc import Callable
from typing import TypeAlias

import numpy as np

from dosedesign.base.arrays import TINY, Array, distinct
from dosedesign.base.numerics.line import zoomed

Rows: TypeAlias = Callable[[Array], Array]
"""Some functions of the dose, as an array (functions, doses)."""

EVEN_DOSES = 1025
_VISIBLE = 1e-7
"""A feature below this part of a function's size is taken for noise."""
_MOST_PLACES = 200
_MOST_SPIKES = 12
_BLOCK = 256
"""Neighbouring doses whose median second difference is the usual one there."""
_UNUSUAL = 10
_FINER_SCAN = 16
"""A mean alone is cheap, so it is scanned at this many times as many doses as are kept."""
_ZOOMS = 10
"""Each narrows a bracket 32 times, so these reach the last digit."""
_LADDER = np.concatenate([-(3.0 ** -np.arange(19)), [0], 3.0 ** -np.arange(18, -1, -1)])
"""Offsets from a place, from one spacing of the even doses down to 1e-12 of the range."""


def scanned_landmarks(mean: Rows, low: float, high: float, hints: Array, count: int) -> Array:
    """`count` even doses, and more around the `hints` and where a finer scan shows a spike."""
    even = np.linspace(low, high, _FINER_SCAN * count)
    near_low = low + (high - low) * np.geomspace(1e-7, 0.1, 2 * count)
    places = np.concatenate([hints, spikes(mean, even), spikes(mean, near_low)])
    return np.append(np.linspace(low, high, count), close_ups(mean, places, low, high))


def along_the_curve(doses: Array, means: Array, count: int) -> Array:
    """About `count` of the ascending doses, spread evenly over the mean's rise and fall."""
    climbs = np.nan_to_num(np.abs(np.diff(means)), nan=0.0, posinf=0.0)
    # A quarter go by the dose alone, so that flat stretches are seen too.
    lengths = 3 * climbs / (climbs.sum() + TINY) + np.diff(doses) / (np.ptp(doses) + TINY)
    travelled = np.concatenate([[0], np.cumsum(lengths)])
    places = np.searchsorted(travelled, np.linspace(0, travelled[-1], count))
    return distinct(doses.take(places, mode="clip"))


def turning_points(rows: Rows, doses: Array) -> Array:
    """The doses at which some function is 0, or largest or smallest in size, to the last digit."""
    sizes = np.abs(rows(doses))
    left, middle, right = sizes[:, :-2], sizes[:, 1:-1], sizes[:, 2:]
    turns = (np.sign(middle - left) == np.sign(middle - right)) | (middle == right)
    row, place = (turns & (np.abs(middle - left) > 1e-12 * middle)).nonzero()
    row, place = row[:_MOST_PLACES], place[:_MOST_PLACES]
    signs = np.sign(middle - left)[row, place, None]

    def heights(trials: Array) -> Array:
        values = rows(trials.ravel()).reshape(-1, *trials.shape)[row, np.arange(len(row))]
        return np.asarray(signs * np.abs(values))

    return zoomed(heights, doses[place], doses[place + 2], _ZOOMS)


def spikes(mean: Rows, doses: Array) -> Array:
    """The doses at which a function bends far more than nearby, on a smoothly spaced grid."""
    [values] = mean(doses)
    curvatures = np.abs(np.diff(values, 2))
    blocks = np.resize(curvatures, (-(-len(curvatures) // _BLOCK), _BLOCK))
    usual = np.repeat(np.sort(blocks)[:, _BLOCK // 2], _BLOCK)[: len(curvatures)]
    excess = (
        curvatures - _UNUSUAL * usual - _VISIBLE * np.ptp(values) - 1e-14 * np.abs(values[1:-1])
    )
    highest = (excess[1:-1] > np.maximum(excess[:-2], 0)) & (excess[1:-1] >= excess[2:])
    place = 1 + highest.nonzero()[0]
    place = place[np.argsort(-excess[place])[:_MOST_SPIKES], None]
    left, right = doses[place], doses[place + 2]
    slopes = (values[place + 2] - values[place]) / (right - left)

    def heights(trials: Array) -> Array:
        chords = values[place] + slopes * (trials - left)
        return np.asarray(np.abs(mean(trials.ravel()).reshape(trials.shape) - chords))

    return zoomed(heights, left[:, 0], right[:, 0], _ZOOMS)


def close_ups(rows: Rows, places: Array, low: float, high: float) -> Array:
    """Ever closer doses around each place at which a parabola does not describe the functions."""
    places = distinct(places[(places > low) & (places < high)])
    if not len(places):
        return places
    widths = np.minimum((high - low) / EVEN_DOSES, np.minimum(places - low, high - places) / 50)
    ladders = places[:, None] + widths[:, None] * _LADDER
    values = rows(np.concatenate([np.linspace(low, high, 9), ladders.ravel()]))
    sizes = np.abs(values).max(axis=1)[:, None, None]
    values = values[:, 9:].reshape(-1, *ladders.shape)
    left, middle, right = (values[..., [rung]] for rung in (0, len(_LADDER) // 2, -1))
    parabolas = middle + _LADDER * ((right - left) + _LADDER * (right - 2 * middle + left)) / 2
    plain = (np.abs(values - parabolas) <= _VISIBLE * sizes).all(axis=(0, 2))
    return np.asarray(ladders[~plain].ravel())
