"""Limits on averages, by the method of multipliers (Hestenes 1969, Powell 1969)."""

from collections.abc import Callable

import numpy as np

from dosedesign.plugin import Design, Monitor, Objective

_MOST_ROUNDS = 30
_FIRST_STIFFNESS, _STIFFEST = 10.0, 1e7
_PROGRESS = 0.05
"""Unless a round leaves this part of the miss, the charge is made ten times as stiff."""
_FAR, _ROUGH = 1e-2, 1e-1
"""A miss from which a round is solved only to this tolerance."""

Climb = Callable[[Objective, Monitor, Design | None, float], Design]
"""An objective's optimum: from a start if there is one, which is about so far from it."""


def within_averages(objective: Objective, monitor: Monitor, best: Climb) -> Design:
    space, penalty = objective.space, _FIRST_STIFFNESS
    prices = np.zeros(len(space.excess(space.doses[:1])))
    own_monitor = _paced(objective, monitor, 1.0)
    design = best(objective.priced(prices, 1e-300), own_monitor, None, 1.0)
    answer, value, last = design, -1.0, np.inf
    for rounds in range(_MOST_ROUNDS):
        excess = space.excess(np.array(design.doses)) @ design.shares
        miss = np.abs(np.maximum(excess, -prices / penalty)).max()
        settled = miss < monitor.tolerance / 500 and own_monitor is monitor
        kept = space.kept(design)
        # The last design also has the slope that certifies it.
        if kept and (own := objective.value(kept)) > value * (1 - settled * monitor.tolerance / 20):
            answer, value = kept, own
            monitor.report(answer)
        if (settled and kept) or monitor.expired:
            break
        if rounds:
            prices = np.maximum(0, prices + penalty * excess)
            penalty = min(_STIFFEST, 10 * penalty) if miss > _PROGRESS * last else penalty
            last = miss
        start = design if rounds or not kept or not own else kept
        distance = miss if rounds or not miss else 1.0
        own_monitor = _paced(objective, monitor, distance)
        design = best(objective.priced(prices, penalty), own_monitor, start, distance)
    return answer


def _paced(objective: Objective, monitor: Monitor, distance: float) -> Monitor:
    """While the prices are far off, the last digits at a kink are not worth their long path."""
    if objective.smooth or distance < _FAR or monitor.tolerance >= _ROUGH:
        return monitor
    return Monitor(monitor.seed, _ROUGH, monitor.remaining)
