"""Better arms for whole patients, where factors have ranges."""

import numpy as np

from dosedesign.plugin import Array, Cohort, Counts, Monitor
from dosedesign_solvers.kl.doses import WORTHWHILE

_FIRST_STRIDE, _LAST_STRIDE = 0.125, 1e-4
_MOST_STEPS, _GAIN = 200, 1e-9
_MOST_ARMS = 100
_SAME_PEAK = 0.05
"""In coordinates. No trial would run two arms as close as this, if one does as well."""


def best_arms(cohort: Cohort, start: Counts, optimum: float, monitor: Monitor) -> Counts:
    space, best = cohort.objective.space, _pooled(cohort, *start)
    if len(best.doses) > _MOST_ARMS:
        return best
    if (value := cohort.value(best)) < optimum * (1 - WORTHWHILE) and not space.averaged:
        moved = _at(cohort, best, _climbed(cohort, best, monitor))
        if cohort.allows(*moved) and cohort.value(moved) > value * (1 + WORTHWHILE):
            best = moved
    while merged := _with_two_merged(cohort, best):
        best = merged
    return best


def _climbed(cohort: Cohort, counts: Counts, monitor: Monitor) -> Array:
    """Compass search: every arm tries a stride each way along each coordinate."""
    space, count = cohort.objective.space, len(counts.doses)
    directions = np.vstack([np.eye(space.dimensions), -np.eye(space.dimensions)])
    movable, alone = ~np.isin(counts.doses, space.pinned), np.eye(count)[:, None, :, None]

    def logs(trials: Array) -> Array:
        rows = np.tile(counts.blocks, (len(trials), 1))
        smoothing = 1e-4 * (not cohort.objective.smooth)
        return cohort.log_values(space.at(trials), rows, smoothing)

    places, stride = space.coordinates(counts.doses), _FIRST_STRIDE
    [reached] = logs(places[None])
    for _ in range(_MOST_STEPS):
        trials = (places + alone * stride * directions[:, None]).clip(0, 1)
        gains = logs(trials.reshape(-1, *places.shape)).reshape(count, -1) - reached
        gaining = movable & (gains.max(axis=1) > _GAIN)
        if gaining.any():
            together = stride * directions[gains.argmax(axis=1)] * gaining[:, None]
            first = np.arange(count) == np.where(gaining, gains.max(axis=1), 0).argmax()
            moves = (places + np.array([together, together * first[:, None]])).clip(0, 1)
            values = logs(moves)
            places, reached = moves[values.argmax()], values.max()
        else:
            stride /= 2
        if stride < _LAST_STRIDE or monitor.expired:
            break
    return places


def _with_two_merged(cohort: Cohort, counts: Counts) -> Counts | None:
    """None if every merge of near arms has a cost that matters."""
    places, least = cohort.objective.space.coordinates(counts.doses), cohort.value(counts)
    near = np.abs(places[:, None] - places).max(axis=2) < _SAME_PEAK
    for pair in np.argwhere(np.triu(near, 1)):
        for place in (np.average(places[pair], axis=0, weights=counts.blocks[pair]), *places[pair]):
            moved = places.copy()
            moved[pair] = place
            merged = _at(cohort, counts, moved)
            fewer = len(merged.doses) < len(counts.doses) and cohort.allows(*merged)
            if fewer and cohort.value(merged) > least * (1 - 3 * WORTHWHILE):
                return merged
    return None


def _at(cohort: Cohort, counts: Counts, places: Array) -> Counts:
    """With the arms at these coordinates. Those with limits stay, and so do those not moved."""
    space = cohort.objective.space
    stays = np.isin(counts.doses, space.pinned) | (places == space.coordinates(counts.doses)).all(
        axis=1
    )
    doses = counts.doses.copy()
    doses[~stays] = [
        space.design(space.at(each[None]), np.ones(1)).doses[0] for each in places[~stays]
    ]
    return _pooled(cohort, doses, counts.blocks)


def _pooled(cohort: Cohort, doses: Array, blocks: Array) -> Counts:
    design = cohort.objective.space.design(doses, blocks)
    return Counts(np.array(design.doses), np.rint(design.shares * cohort.total))
