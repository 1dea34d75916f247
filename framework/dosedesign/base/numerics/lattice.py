"""The local minima of a costly function on the unit cube, asked for many points at once."""

import itertools
from collections.abc import Callable
from typing import TypeAlias

import numpy as np

from dosedesign.base.arrays import Array, local_maxima

Heights: TypeAlias = Callable[[Array], Array]
"""From points (count, dimensions) to their heights."""

_CELLS = {0: 1, 1: 32, 2: 16, 3: 6, 4: 4}
"""Along each axis, by the number of axes: a few hundred points at most. Beyond that, two."""
_MOST_POINTS = 729
_MOST_STARTS = 16
_MOST_WITH_EDGES = 3
_MOST_STEPS = 24
_FINEST = 2.0**-14


def cell_width(dimensions: int) -> float:
    return 1 / _CELLS.get(dimensions, 2)


def lattice(dimensions: int) -> Array:
    """Even points with the corners, shaped (count, dimensions). If too many, a sample of them."""
    axis = np.linspace(0, 1, _CELLS.get(dimensions, 2) + 1)
    if len(axis) ** dimensions > _MOST_POINTS:
        return np.random.default_rng(0).choice(axis, (_MOST_POINTS, dimensions))
    return np.array(list(itertools.product(axis, repeat=dimensions)))


def lowest_among_neighbours(points: Array, heights: Array) -> Array:
    """The places of the lattice's local minima, lowest first."""
    order = np.argsort(heights, kind="stable")
    adjacent = np.ones((len(points), len(points)), dtype=bool)
    for column in points[order].T:
        adjacent &= np.abs(column[:, None] - column) < 1.5 * cell_width(points.shape[1])
    return order[~np.tril(adjacent, -1).any(axis=1)][:_MOST_STARTS]


def along_lines(function: Heights, through: Array, cells: int) -> tuple[Array, Array]:
    """The local minima, with their heights, on each axis through these points and the corners."""
    dimensions, parts, lines = through.shape[1], np.linspace(0, 1, cells + 1), []
    if dimensions <= _MOST_WITH_EDGES:
        through = np.vstack([through, list(itertools.product((0, 1), repeat=dimensions))])
    for axis, unit in enumerate(np.eye(dimensions)):
        bases = np.unique(np.where(np.arange(dimensions) == axis, 0, through), axis=0)
        lines += list(bases[:, None] + parts[:, None] * unit)
    heights = function(np.concatenate(lines)).reshape(len(lines), -1)
    lowest = local_maxima(-heights)
    return np.array(lines)[lowest], heights[lowest]


def descend(
    function: Heights, points: Array, heights: Array, level: float, accuracy: float, width: float
) -> tuple[Array, Array]:
    """Pattern search from points `width` apart, until each is a minimum to within `accuracy`.

    A search is given up once its neighbours show that it cannot get below `level`. Steps are
    halves of cells, so that a later search of a similar function asks for the same points.
    """
    points, heights, dimensions = points.copy(), heights.copy(), points.shape[1]
    moves = np.vstack([np.eye(dimensions), -np.eye(dimensions)])
    if dimensions == 2:
        moves = np.vstack([moves, [[1, 1], [1, -1], [-1, 1], [-1, -1]]])
    steps, last_move = np.full(len(points), width / 2), np.full(len(points), -1)
    active = np.flatnonzero(np.isfinite(heights)) if dimensions else np.arange(0)
    for _ in range(_MOST_STEPS):
        if not len(active):
            break
        wanted = points[active, None] + steps[active, None, None] * moves
        trials = np.clip(wanted, 0, 1)
        rises = (
            function(trials.reshape(-1, dimensions)).reshape(len(active), -1)
            - heights[active, None]
        )
        best = rises.argmin(axis=1)
        fell = rises.min(axis=1) < -accuracy / 10
        points[active[fell]] = trials[fell, best[fell]]
        heights[active[fell]] += rises[fell, best[fell]]
        # Between two neighbours, even a V falls by no more than half the rise to the higher one.
        # At a face of the cube the rise inwards says nothing of that.
        two_sided = (
            np.abs(points[active, None] - 0.5) + steps[active, None, None] * np.abs(moves)
            <= 0.5 + _FINEST / 4
        ).all(axis=2)
        may_fall = np.where(two_sided, rises, 0).max(axis=1) / 2
        hopeful = (may_fall > accuracy) & (heights[active] - may_fall < level)
        going = hopeful | (steps[active] > width / 2)
        # A search that keeps falling the same way is on a long slope, and lengthens its stride.
        steps[active] *= np.where(fell, np.where(best == last_move[active], 2, 1), 0.5)
        last_move[active] = np.where(fell, best, -1)
        active = active[(fell & np.isfinite(heights[active])) | (going & (steps[active] > _FINEST))]
    return points, heights
