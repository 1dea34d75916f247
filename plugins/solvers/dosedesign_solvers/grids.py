"""What the grid solvers share: a first grid, and its refinement around the support."""

import math
from dataclasses import dataclass
from typing import Annotated, NamedTuple

import numpy as np
from numpy.typing import NDArray

from dosedesign.plugin import (
    MAX_GRID_SIZE,
    Arms,
    Array,
    Between,
    Design,
    InputError,
    Monitor,
    Objective,
    Solver,
)

Indices = NDArray[np.intp]
GridSize = Annotated[int, Between(2, MAX_GRID_SIZE)]

_ZOOM = 4
"""By how much each round of refinement narrows the spacing."""
_AROUND = np.array([-3, -2, -1, 0, 1, 2, 3])


class Round(NamedTuple):
    """One grid to be weighted."""

    arms: Arms
    start: Array | None
    """Shares carried over from the grid before."""
    goal: float
    """The gap on this grid beyond which more work is wasted."""


@dataclass(frozen=True)
class GridSolver(Solver):
    """An algorithm for the shares of fixed doses."""

    grid_size: GridSize = 101
    """Doses in the first grid of a range."""

    refine: bool = True
    """Refine the grid around the support. Off, it is the textbook method on one even grid."""

    def weigh(self, task: Round, monitor: Monitor) -> Array:
        """The best shares for the task's arms."""
        raise NotImplementedError

    def decline(self, objective: Objective) -> str | None:
        space = objective.space
        if space.at_most is not None and (space.continuous or space.at_most < len(space.doses)):
            return "weighting a grid cannot restrict the number of doses"
        return None

    def solve(self, objective: Objective, monitor: Monitor) -> Design:
        space, tolerance = objective.space, monitor.tolerance
        if not space.continuous or not self.refine:
            even = self._even_grid(objective) if space.continuous else None
            arms = objective.everywhere if even is None else objective.arms(even)
            shares = self.weigh(Round(arms, None, tolerance / 2), monitor)
            design = self._finished(arms, shares, monitor)
            return self._condensed(objective, design, monitor) if self.refine else design
        spacing = max(1 / (self.grid_size - 1), 0.01)
        doses = np.union1d(space.grid(self.grid_size), objective.spanning_doses)
        task = Round(objective.arms(doses), None, max(10 * spacing**2, tolerance / 2))
        best, best_value = None, -1.0
        for _ in range(12):
            shares = self.weigh(task, monitor)
            design = self._finished(task.arms, shares, monitor)
            if (value := _value(objective, design)) > best_value:
                best, best_value = design, value
                monitor.report(design)
            # A dose that is off by the spacing costs about its square.
            if monitor.expired or (spacing**2 < tolerance / 100 and task.goal <= tolerance):
                break
            spacing /= _ZOOM
            task = _refined(task.arms, shares, spacing, max(10 * spacing**2, tolerance / 2))
        assert best is not None
        return self._condensed(objective, best, monitor)

    def _condensed(self, objective: Objective, design: Design, monitor: Monitor) -> Design:
        """The main doses weighted alone, if that is as good: neighbours blur the shares."""
        arms, space = objective.arms(np.array(design.doses)), objective.space
        if space.continuous:
            centres = _hills(arms, design.shares, monitor.tolerance, least=0)[1]
            doses = space.dose(
                np.where(centres < 1e-4, 0, np.where(centres > 1 - 1e-4, 1, centres))
            )
        else:
            doses = arms.doses[np.array(design.weights) > 5e-3 * max(design.weights, default=0)]
        doses = np.union1d(doses, space.pinned)
        holds_everyone = space.bounds(doses)[1].sum() > 1
        if monitor.expired or len(doses) in (0, len(design.doses)) or not holds_everyone:
            return design
        task = _carried_over(arms, design.shares, doses, monitor.tolerance / 10)
        if not objective.value(task.arms.design(np.ones(len(task.arms)))):
            return design
        fewer = self._finished(task.arms, self.weigh(task, monitor), monitor)
        as_good = _value(objective, fewer) >= objective.value(design) * (
            1 - monitor.tolerance / 100
        )
        return fewer if as_good else design

    def _even_grid(self, objective: Objective) -> Array:
        space = objective.space
        doses = np.union1d(np.linspace(space.low, space.high, self.grid_size), space.pinned)
        few = len(doses) < 1000
        if few and not objective.value(
            space.design(doses, np.ones(len(doses) + space.has_control))
        ):
            raise InputError("is too small to estimate the parameters; raise it", "grid_size")
        return doses

    @staticmethod
    def _finished(arms: Arms, shares: Array, monitor: Monitor) -> Design:
        objective = arms.objective
        design = objective.space.kept(arms.design(shares)) or arms.design(shares)
        return design if objective.regular else objective.settle(design, monitor.tolerance)


def _value(objective: Objective, design: Design) -> float:
    """0 if it breaks a limit on averages."""
    return objective.value(design) if objective.space.kept(design) is design else 0.0


def softening(objective: Objective, level: float) -> tuple[float, float]:
    """The smoothing and the ridge that give the objective a slope everywhere."""
    return level * (not objective.smooth), level * (not objective.regular)


def exponent(objective: Objective, smoothing: float) -> float:
    """The largest exponent for which multiplicative updates are known to ascend: 1 / (1 - p)."""
    if objective.power == -math.inf:
        return smoothing
    # A subset of the parameters bends like A, whatever the criterion.
    return 1 / (1 - min(objective.power, 0 if objective.regular else -1))


def _refined(arms: Arms, shares: Array, spacing: float, goal: float) -> Round:
    """Finer doses around each cluster of the support, and the peaks of the sensitivity."""
    objective, space = arms.objective, arms.objective.space
    peaks, centres = _hills(arms, shares, goal)
    heavy = np.argsort(-shares[: len(arms.doses)])[: 2 * len(centres) + 4]
    around = space.dose((centres[:, None] + spacing * _AROUND).ravel())
    if not objective.smooth:
        # At a kink the hills can mislead, so the heavy doses get neighbours of their own.
        beside = space.position(arms.doses[heavy])[:, None] + spacing * np.array([-2, 2])
        around = np.append(around, space.dose(beside.ravel()))
    doses = np.concatenate(
        [around, arms.doses[heavy], peaks, space.grid(9), objective.spanning_doses]
    )
    return _carried_over(arms, shares, doses, goal)


def _hills(arms: Arms, shares: Array, goal: float, least: float = 1e-5) -> tuple[Array, Array]:
    """The high peaks of the sensitivity, and the mean position of the shares on each hill."""
    objective, space = arms.objective, arms.objective.space
    positions, weights = space.position(arms.doses), shares[: len(arms.doses)]
    evaluation = arms.evaluate(shares, *softening(objective, max(goal, 1e-4)))
    peaks, heights = evaluation.sensitivity.net().peaks(goal)
    tops = space.position(peaks)
    hill = _nearest(tops[np.append(True, np.diff(tops) > 1e-6)], positions)
    masses, moments = np.bincount(hill, weights), np.bincount(hill, weights * positions)
    return peaks[heights > 0.9], moments[masses > least] / masses[masses > least]


def _carried_over(arms: Arms, shares: Array, doses: Array, goal: float) -> Round:
    space, count = arms.objective.space, len(arms.doses)
    new = arms.objective.arms(np.unique(doses))
    nearest = _nearest(space.position(new.doses), space.position(arms.doses))
    start = np.append(np.bincount(nearest, shares[:count], len(new.doses)), shares[count:])
    return Round(new, new.feasible(start), goal)


def _nearest(ascending: Array, positions: Array) -> Indices:
    return np.searchsorted((ascending[1:] + ascending[:-1]) / 2, positions)
