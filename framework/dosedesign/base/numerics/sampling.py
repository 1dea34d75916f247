"""Choosing doses so densely that nothing happens between them."""

from collections.abc import Callable, Sequence
from functools import cache
from typing import NamedTuple

import numpy as np

from dosedesign.base.arrays import EPSILON, TINY, Array, Mask, distinct
from dosedesign.base.errors import InputError

STEP = 0.1
"""How far a sampled vector may move between neighbouring doses, relative to its length."""
MOST_DOSES = 50_000
_MOST_PIECES = 16
"""Into which one round cuts a gap. A jump is pinned to the last digit in about a dozen rounds."""
_NEAREST = 1e-12
"""The part of the range at which the doses next to its ends lie."""
_LINK_WIDTH = 4
"""A logit or a probit tells most within this distance of 0."""
_IDLE = STEP / 1000
_EDGE = 1e-7
"""Relative to the dose. Rounding blurs the edge of a kink's stretch of zeros by about this."""


class Resolved(NamedTuple):
    doses: Array
    samples: Array
    moves: Array
    """From each dose to the next."""
    jumps: Mask
    """The moves that stay long, however close their doses are."""


def starting_doses(
    low: float, high: float, landmarks: Sequence[Array], *, dense: bool = True
) -> Array:
    """Evenly spaced doses, more of them towards both ends, and the landmarks in range.

    A dense start seldom needs refining; a sparse one is for when each dose is costly.
    """
    doses = low + (high - low) * _fractions(96 if dense else 32)
    doses[-1] = high
    if low == 0 and not any(len(each) for each in landmarks):
        return doses
    doses = distinct(doses, *landmarks)
    doses = doses[(doses >= low) & (doses <= high)]
    # Between two doses that nearly coincide, rounding would decide on which side a peak lies.
    gaps = np.concatenate([[0], doses[1:] - doses[:-1], [0]])
    room = np.minimum(doses[1:] - low, high - doses[1:])
    least = np.minimum(1e-5 * room, 0.01 * np.maximum(gaps[:-2], gaps[2:]) + 1e-14 * room)
    kept: Array = doses[np.append(True, gaps[1:-1] > least)]
    return kept


@cache
def _fractions(count: int) -> Array:
    """Even ones; a geometric run for small ED50s; and a decade apart from there to each end."""
    small = np.geomspace(3e-4, 0.15, count * 2 // 3)
    ends = np.geomspace(_NEAREST, 1e-4, 9), 1 - np.geomspace(_NEAREST, 1e-3, 5)
    return distinct(np.arange(count + 1) / count, small, *ends)


def chords(vectors: Array) -> Array:
    """The relative moves between neighbouring doses, of a stack (stack, doses, entries)."""
    squares = np.vecdot(vectors, vectors)
    moves = vectors[:, 1:] - vectors[:, :-1]
    usual = squares.sum(axis=1, keepdims=True) / squares.shape[1] + TINY
    size = np.maximum(squares[:, 1:], squares[:, :-1]) + usual
    lengths: Array = np.sqrt(2 * np.vecdot(moves, moves) / size)
    return lengths


def resolve_doses(
    doses: Array, sample: Callable[[Array], Array], scaled: Callable[[Array], Array]
) -> Resolved:
    """Subdivide until the samples, once `scaled`, move by less than `STEP` from dose to dose.

    Both functions give stacks (stack, doses, entries). Each dose is sampled once.
    """
    first, samples = doses, sample(doses)
    while True:
        moves = chords(scaled(samples)).max(axis=0)
        long = moves > STEP
        if not long.any():
            return Resolved(doses, samples, moves, long)
        widths = np.diff(doses)
        blind = ((samples == 0) & samples.any(axis=1, keepdims=True)).any(axis=(0, 2))
        finest = np.where(blind[1:] | blind[:-1], _EDGE, EPSILON) * np.abs(doses[1:])
        splittable = long & (widths > finest + 1e10 * TINY)
        if not splittable.any():
            return _thinned(Resolved(doses, samples, moves, long), first)
        # Half as many pieces again as an even pace would need, which mostly spares a round.
        wanted = np.ceil(1.5 * moves / STEP)
        new = _between(doses, np.where(splittable, wanted, 1))
        indices = np.searchsorted(doses, new)
        samples = np.insert(samples, indices, sample(new), axis=1)
        doses = np.insert(doses, indices, new)


def showing(
    sample: Callable[[Array], Array], start: Array, links: Sequence[Callable[[Array], Array]] = ()
) -> Array:
    """Doses that resolve each sampled function on its own scale, and each curve under a link."""

    def scaled(samples: Array) -> Array:
        return np.asarray(samples / (np.abs(samples).max(axis=1, keepdims=True) + TINY))

    for curves in links:
        start = through_the_link(start, curves)
    return resolve_doses(start, sample, scaled).doses


def through_the_link(doses: Array, curves: Callable[[Array], Array]) -> Array:
    """Subdivide until curves (..., doses) move by about 1 near 0, and by a quarter far from it."""
    while True:
        paced = np.arcsinh(np.atleast_2d(curves(doses)) / _LINK_WIDTH) * _LINK_WIDTH
        moves = np.nan_to_num(np.abs(np.diff(paced)).max(axis=0), nan=0, posinf=0)
        new = _between(doses, np.ceil(moves)) if moves.max(initial=0) > 1 else doses[:0]
        if not len(new):
            return doses
        doses = distinct(doses, new)


def _between(doses: Array, wanted: Array) -> Array:
    """The doses that cut each gap into about the wanted number of pieces."""
    pieces = np.clip(wanted, 1, _MOST_PIECES).astype(int)
    if pieces.sum() > MOST_DOSES:
        raise InputError(
            "the curves or their gradients are too rough to follow; look for a pole or "
            "noise, and tighten the tolerances of any numerical method inside a model",
            "outcomes",
        )
    gap = np.repeat(np.arange(len(pieces)), pieces)
    rank = np.arange(len(gap)) - np.repeat(np.cumsum(pieces) - pieces, pieces)
    new = doses[gap] + np.diff(doses)[gap] * (rank / pieces[gap])
    return distinct(new[(new > doses[gap]) & (new < doses[gap + 1])])


def _thinned(resolved: Resolved, first: Array) -> Resolved:
    """Without the doses that only served to close in on a jump, and show nothing new."""
    doses, samples, moves, jumps = resolved
    idle = np.append(False, moves[1:] + moves[:-1] < _IDLE)
    kept = np.flatnonzero(np.append(~idle, True) | np.isin(doses, first))
    return Resolved(
        doses[kept], samples[:, kept], np.add.reduceat(moves, kept[:-1]), jumps[kept[:-1]]
    )
