"""The steps to try from a point, the most promising first."""

from collections.abc import Iterator

import numpy as np

from dosedesign.plugin import Array
from dosedesign_solvers.newton.point import Point
from dosedesign_solvers.newton.start import reweighted

_LENGTHS = np.concatenate([0.1 * 0.3 ** np.arange(4, 0, -1), np.linspace(0.1, 0.9, 9), [0.97, 1]])
_BETWEEN = np.linspace(0, 1, 17)
_SHORTER = 0.3
_MOST_TRIES = 10
_STRAIGHT = 0.1
"""Moves below this times the root of the softening stay inside its valley."""


def trial_steps(point: Point) -> Iterator[Array]:
    sensitivity = point.slopes.sensitivity
    if point.gap > 1 and point.objective.smooth and sensitivity[point.shares > 0].max() > 2:
        # Newton's method can at best double a share that is far too small.
        step = np.zeros(len(point.slopes.gradient))
        shares = reweighted(point.objective, point.doses, point.shares, sensitivity)
        step[: len(shares)] = shares - point.shares
        yield step
    yield (step := point.newton_step)
    arc, longest = 0 * step, np.abs(step[len(point.shares) :]).max(initial=0)
    if any(point.softening) and longest > _STRAIGHT * point.softening.smoothing**0.5:
        arc = point.corrected(step) - step
    length = _best_length(point, step, arc)
    for _ in range(_MOST_TRIES):
        yield length * step + length**2 * arc
        length *= _SHORTER


def _best_length(point: Point, step: Array, arc: Array) -> float:
    """By two calls for many lengths each. Near a kink, the best is right before a cliff."""
    objective, size = point.objective, len(point.shares)
    units = np.zeros((len(point.stencils), len(point.doses)))
    for row, stencil in enumerate(point.stencils):
        units[row, stencil.slot] = stencil.unit

    def best(lengths: Array) -> int:
        steps = lengths[:, None] * step + lengths[:, None] ** 2 * arc
        doses = point.doses + steps[:, size:] @ units if len(units) else point.doses
        doses = np.clip(doses, objective.space.low, objective.space.high)
        shares = np.maximum(point.shares + steps[:, :size], 0)
        return int(objective.log_values(doses, shares, *point.softening).argmax())

    index = best(_LENGTHS)
    if objective.smooth:
        return float(_LENGTHS[index])
    low, high = _LENGTHS.take([index - 1, index + 1], mode="clip")
    lengths = low + (high - low) * _BETWEEN
    return float(lengths[best(lengths)])
