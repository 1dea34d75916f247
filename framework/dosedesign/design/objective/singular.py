"""Designs with singular information, which estimate their target only at exact doses."""

import itertools
from collections.abc import Callable
from functools import partial
from typing import cast

import numpy as np

from dosedesign.base.arrays import Array, distinct, identity, transposed
from dosedesign.contracts.design import Design, shares_on
from dosedesign.contracts.objective import Objective
from dosedesign.design.objective.factor_space import FactorSpace
from dosedesign.design.objective.sensitivity import Factored
from dosedesign.design.objective.stack import Stack

_AT_THE_END = 1e-7
"""A position this close to an end of the range is that end."""
_NEAR_MISS = 0.2
"""A target further than this from what a design sees is no matter of a slightly wrong dose."""
_HIT = 1e-14
"""A miss that is rounding error."""
_MOST_STEPS = 8
_MOST_CUSHIONS = 10
_TINY_SHARES = 100
"""Shares below this many tolerances are taken to be the ridge's work."""


def settle(objective: Objective, stack: Stack, design: Design, tolerance: float) -> Design:
    """The best of the design, its main doses made exact, and a little of spanning doses added."""
    main = without_tiny_shares(objective, design, _TINY_SHARES * tolerance)
    values = {design: 0.0}

    def offer(candidate: Design) -> None:
        if (kept := objective.space.kept(candidate)) is not None:
            values[kept] = objective.value(kept)

    offer(design)
    offer(snap(objective, stack, main))
    softened = objective.arms(np.array(design.doses)).evaluate(design.shares, ridge=tolerance / 100)
    good_enough = max(values.values()) >= np.exp(softened.log_value) * (1 - tolerance / 10)
    for more in () if good_enough else _cushions(objective, design):
        arms = objective.arms(distinct(more, np.array(design.doses)))
        cushion, weights = np.ones(len(arms)), shares_on(arms.doses, design)
        cushion[: len(arms.doses)] = np.isin(arms.doses, more)
        for share in (tolerance / 50, tolerance / 5, 1e-4, 1e-2):
            offer(arms.design(arms.feasible(weights + share * cushion / cushion.sum())))
    return max(values, key=values.__getitem__)


def _cushions(objective: Objective, design: Design) -> list[Array]:
    """Sets of spanning doses that the design has room for."""
    spanning, at_most = objective.spanning_doses, objective.space.at_most
    if at_most is None or len(design.doses) > at_most:
        return [spanning] if at_most is None else []
    others = np.setdiff1d(spanning, design.doses)
    room = min(at_most - len(design.doses), len(others))
    sets = itertools.combinations(others, room) if room else ()
    return list(map(np.array, itertools.islice(sets, _MOST_CUSHIONS)))


def without_tiny_shares(objective: Objective, design: Design, least: float) -> Design:
    """The design without the shares below `least`, except as limits demand them."""
    space, doses, shares = objective.space, np.array(design.doses), design.shares
    lower, upper = space.bounds(doses)
    kept = (shares >= min(least, shares.max())) | (lower > 0)
    if upper[kept].sum() < 1:
        return design
    return space.design(doses, np.where(kept, space.feasible(doses, np.where(kept, shares, 0)), 0))


def snap(objective: Objective, stack: Stack, design: Design) -> Design:
    """Gauss-Newton steps on the part of the targets that the design does not see."""
    space = objective.space
    if not space.unlisted or objective.regular or not design.doses:
        return design
    if isinstance(space, FactorSpace):
        return _snap_arms(objective, space, stack, design)
    doses = np.array(design.doses)
    positions = space.position(doses)
    movable = (doses[:, None] != space.pinned).all(axis=1)
    doses[movable & (positions < _AT_THE_END)] = space.low
    doses[movable & (positions > 1 - _AT_THE_END)] = space.high
    free = np.flatnonzero(movable & (doses > space.low) & (doses < space.high))
    if not len(free):
        return Design(doses, design.weights, design.control)
    # A dose with a small share can move further at the same cost.
    freedom = 1 / np.sqrt(np.array(design.weights)[free] + _HIT)
    steps = space.dose(positions[free] + _AT_THE_END / 2) - space.dose(positions[free])
    nudges = np.vstack([0 * doses, np.eye(len(doses))[free] * steps[:, None]])
    misses = partial(_unseen, objective, stack, control=bool(design.control))
    best = _closest(misses, doses, nudges, freedom, space.low, space.high)
    return Design(best, design.weights, design.control)


def _snap_arms(objective: Objective, space: FactorSpace, stack: Stack, design: Design) -> Design:
    region, keys = space.region, np.array(design.doses)
    points, movable = region.points(keys).copy(), np.zeros((len(keys), space.factors), dtype=bool)
    np.put_along_axis(movable, region.free_of(points), True, axis=1)
    movable &= (region.in_a_box(points) & ~np.isin(keys, space.pinned))[:, None]
    arms, factors = np.nonzero(movable & (region.box[0] < points) & (points < region.box[1]))
    nudges = np.zeros((1 + len(arms), *points.shape))
    nudges[1 + np.arange(len(arms)), arms, factors] = (
        _AT_THE_END * (points - region.box[0])[arms, factors]
    )
    freedom = 1 / np.sqrt(np.array(design.weights)[arms] + _HIT)

    def misses(trials: Array) -> Array:
        return _unseen(objective, stack, region.arms(trials), control=bool(design.control))

    best = _closest(misses, points, nudges, freedom, *region.box) if len(arms) else points
    return Design(region.keys(best), design.weights, design.control)


def _closest(
    misses_of: Callable[[Array], Array],
    doses: Array,
    nudges: Array,
    freedom: Array,
    low: Array | float,
    high: Array | float,
) -> Array:
    """The first of the `nudges` is none, and each other moves one coordinate."""
    best, least_miss = doses, _NEAR_MISS
    for _ in range(_MOST_STEPS + 1):
        misses = misses_of(np.minimum(doses + nudges, high))
        miss = np.abs(misses[0]).max()
        if not miss < least_miss:
            break
        best, least_miss = doses, miss
        if miss < _HIT:
            break
        jacobian = (misses[1:] - misses[0]).T
        moves = freedom * np.linalg.lstsq(jacobian * freedom, -misses[0], rcond=1e-6)[0]
        doses = np.clip(doses + np.tensordot(moves, nudges[1:], 1), low, high)
    return best


def _unseen(objective: Objective, stack: Stack, trials: Array, *, control: bool) -> Array:
    """For each row of doses, the part of the targets outside the range of its information."""
    factors = cast(Factored, objective.arms(trials.ravel())).stacked
    indices = np.arange(trials.size).reshape(trials.shape)
    if control:
        indices = np.hstack([indices, np.full((len(trials), 1), trials.size)])
    rows = np.array([stack.support_rows(factors[:, own]) for own in indices])
    _, sizes, axes = np.linalg.svd(rows, full_matrices=False)
    axes[sizes <= stack.rank_tolerance[:, None]] = 0
    outside = identity(stack.size) - transposed(axes) @ axes
    pairs = zip(stack.terms, stack.spans, strict=True)
    return np.hstack(
        [outside[:, span, :, -t.targets :].reshape(len(trials), -1) for t, span in pairs]
    )
