"""Designs with a dose on an estimated kink, which are optimal only on paper.

The information is largest right beside such a kink, but only if its place is known exactly: the
least error puts the dose on the other side. So the best value is approached and never reached.
"""

import itertools

import numpy as np

from dosedesign.base.arrays import Array, distinct
from dosedesign.base.numerics.sampling import STEP
from dosedesign.contracts.design import Design
from dosedesign.design.objective.objective import StackObjective

_SAME_KINK = 1e-5
"""Relative to the range: doses within this of a kink are at it, whatever else the design has."""
_ON_THE_KINK = 0.01
"""The part of the way from a kink to the next dose within which a dose counts as on it."""
_LEVELS = 41
CLEARANCE = 0.05
"""The part of that way to which such a dose is moved."""


def estimated_kinks(objective: StackObjective, least_weight: float) -> Array:
    """The doses of a range at which scenarios with that much weight have no gradient."""
    space = objective.space
    if not space.continuous or not objective.features.may_kink:
        return np.empty(0)
    weights = objective.weights @ objective.features.kinked(space.doses)
    doses = space.doses[(weights > 0) & (weights >= least_weight)]
    starts = np.flatnonzero(np.diff(doses) > _SAME_KINK * (space.high - space.low)) + 1
    return np.array([(run[0] + run[-1]) / 2 for run in np.split(doses, starts) if len(run)])


def clear_of(objective: StackObjective, design: Design, kinks: Array) -> tuple[Design, list[float]]:
    """The design with its doses moved off the kinks and jumps, and those that it was on."""
    space, doses = objective.space, np.array(design.doses)
    near = _SAME_KINK * (space.high - space.low)
    straddled = [
        at for at in _straddled_jumps(objective, doses) if not (abs(kinks - at) < near).any()
    ]
    places = distinct(kinks, np.array(straddled))
    moved, touched = doses.copy(), []
    for place, dose in enumerate(doses.tolist() if len(places) else ()):
        kink = float(places[np.abs(places - dose).argmin()])
        side = 1 if dose > kink else -1
        ahead = side * (np.concatenate([doses, places, [space.low, space.high]]) - kink)
        way = ahead[ahead > max(near, abs(dose - kink))].min(initial=np.inf)
        if abs(dose - kink) < _ON_THE_KINK * way < np.inf and dose not in space.pinned:
            moved[place] = kink + side * CLEARANCE * way
            touched.append(kink)
    cleared = Design(moved, design.weights, design.control)
    return (space.kept(cleared) if touched else None) or design, sorted(set(touched))


def clear_levels(
    objective: StackObjective, cleared: Design, kinks: list[float], wanted: list[float]
) -> Array:
    """Doses over the range that come no nearer to the kinks than a cleared design does."""
    space, own = objective.space, np.array(cleared.doses)
    others = distinct(np.linspace(space.low, space.high, _LEVELS), np.array(wanted))
    reach = np.abs(own[:, None] - kinks).min(axis=0)
    clear = (np.abs(others[:, None] - kinks) >= reach).all(axis=1)
    return distinct(
        others[clear & (others >= space.low) & (others <= space.high)], own, space.pinned
    )


def _straddled_jumps(objective: StackObjective, doses: Array) -> list[float]:
    """The jumps in the information with a dose right on each side. Those two differ by rounding."""
    space = objective.space
    if not space.continuous or not objective.features.may_kink:
        return []
    near, jumps = _SAME_KINK * (space.high - space.low), space.doses[:-1][space.moves > STEP]
    return [
        float(left + right) / 2 if left < (left + right) / 2 < right else float(left)
        for left, right in itertools.pairwise(doses)
        if right - left < near and ((left <= jumps) & (jumps < right)).any()
    ]
