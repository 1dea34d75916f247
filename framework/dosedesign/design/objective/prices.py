"""Limits on averages are linear in the shares, so each has a price."""

from typing import NamedTuple

import numpy as np

from dosedesign.base.arrays import Array
from dosedesign.base.errors import InputError
from dosedesign.contracts.objective import Space
from dosedesign.trial.problem.averages import Averages

_TIGHT = {"primal_feasibility_tolerance": 1e-10, "dual_feasibility_tolerance": 1e-10}
_DEAREST = 1e7
"""The price at which a program may break a limit, so that it always has an answer."""
_MET = 1e-9

_MAGNIFIED = 1e3
"""So that a difference of 1e-9 is above the tolerances of the linear program."""


class AugmentedLagrangian(NamedTuple):
    """The terms that an augmented Lagrangian takes off the log value."""

    prices: Array
    penalty: float

    def marginal(self, excess: Array) -> Array:
        """Its slope in each mean excess, which are on the last axis."""
        return np.asarray(np.maximum(0, self.prices + self.penalty * excess))

    def __call__(self, excess: Array) -> Array:
        charged = np.maximum(excess, -self.prices / self.penalty)
        return np.asarray((charged * (self.prices + self.penalty * charged / 2)).sum(axis=-1))


def best_under_averages(
    values: Array, excess: Array, bounds: tuple[Array, Array]
) -> tuple[float, Array]:
    """The greatest mean of the arms' values within all limits, and the prices that bound it."""
    from scipy.optimize import linprog

    count = len(excess)
    found = linprog(
        np.append(-values, [_DEAREST] * count),
        A_ub=np.hstack([excess, -np.eye(count)]),
        b_ub=np.zeros(count),
        A_eq=[np.append(np.ones(len(values)), np.zeros(count))],
        b_eq=[1],
        bounds=np.vstack([np.transpose(bounds), *[(0, np.inf)] * count]),
        options=_TIGHT,
    )
    if not found.success:
        return -np.inf, np.zeros(count)  # Any prices give a true bound.
    return -float(found.fun), np.maximum(-found.ineqlin.marginals, 0)


def least_favourable_mixture(
    values: Array, excess: Array, bounds: tuple[Array, Array]
) -> tuple[float, Array]:
    """Of the mixtures of rows near 1, that whose greatest allowed mean is least, and that mean."""
    from scipy.optimize import linprog

    count, arms = values.shape
    rows = np.vstack([_MAGNIFIED * (1 - values), excess])
    solved = linprog(
        np.append(np.zeros(arms), -1),
        A_ub=np.column_stack([rows, np.arange(len(rows)) < count]),
        b_ub=np.zeros(len(rows)),
        A_eq=np.append(np.ones(arms), 0)[None],
        b_eq=[1],
        bounds=[*zip(*bounds, strict=True), (None, None)],
    )
    if not solved.success:
        return np.inf, np.eye(count)[0]
    weights = np.maximum(-solved.ineqlin.marginals[:count], 0)
    return 1 - solved.fun / _MAGNIFIED, weights / weights.sum()


def require_attainable(space: Space, averages: Averages) -> None:
    """Each limit in turn, given the limits on shares and those before it."""
    excess, bounds = space.excess(space.doses), space.bounds(space.doses)
    alone = [-space.best_mean(space.doses, -row) for row in excess]
    for side in sorted(range(len(excess)), key=lambda side: alone[side] <= _MET):
        least, others = alone[side], []
        if least <= _MET and side:
            least = -best_under_averages(-excess[side], excess[:side], bounds)[0]
            others = [str(averages.limits[index]) for index, *_ in averages.sides[:side]]
        if least > _MET:
            index, sign, bound = averages.sides[side]
            others += ["the limits on shares"] if space.limited else []
            given = f" with {' and '.join(dict.fromkeys(others))}" if others else ""
            best = bound + sign * least * averages.units[side]
            raise InputError(
                f"{averages.limits[index]} cannot be met: the {'least' if sign > 0 else 'most'} "
                f"that can be had{given} is {best:.6g}",
                f"allocation.averages[{index}]",
            )
