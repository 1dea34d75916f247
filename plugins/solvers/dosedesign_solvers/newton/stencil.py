"""The slope and curvature of the sensitivity in a dose, from a parabola through its neighbours."""

from typing import NamedTuple

from dosedesign.plugin import Array, Objective

STEP = 3e-5
"""In position. The errors of truncation and of rounding are then both near 1e-10."""
REACH = 0.12
"""How far in position a dose may move in one step: about half the distance between two peaks."""
OFFSETS = ((-REACH,), (-STEP,), (STEP,), (REACH,))
_ROUNDING = 2e-13
"""Relative to the dose: a thousand units of its last digit, so that neighbours always differ."""
_AT_A_JUMP = 3e-11
"""Relative to the dose. So short a step means that position runs on while the dose stands still."""


class Stencil(NamedTuple):
    """A dose that may move. Moves are in units of position, as the scale is at this dose."""

    slot: int
    unit: float
    """The change of dose for a move of 1."""
    down: float
    up: float
    """The longest moves each way."""
    neighbours: tuple[float, float]
    first: float
    second: float
    """The moves to the two neighbours."""

    @property
    def slope_weights(self) -> tuple[float, float]:
        """Of the rises to the two neighbours."""
        a, b = self.first, self.second
        return b / (a * (b - a)), a / (b * (a - b))

    def derivatives(self, first_rise: float, second_rise: float) -> tuple[float, float]:
        a, b = self.first, self.second
        second_derivative = 2 * (second_rise / b - first_rise / a) / (b - a)
        return first_rise / a - second_derivative * a / 2, second_derivative


def stencils(
    objective: Objective, doses: Array, positions: Array, free: list[int]
) -> list[Stencil]:
    """For the doses at the `free` places, except those that sit at a jump of the information."""
    space, found = objective.space, []
    around, own = space.dose(positions + OFFSETS).T.tolist(), doses.tolist()
    for index in free:
        dose, (lowest, below, above, highest) = own[index], around[index]
        step = (above - below) / 2 + _ROUNDING * abs(dose)
        if step < _AT_A_JUMP * abs(dose) or not step:
            continue
        unit, to_low, to_high = step / STEP, dose - space.low, space.high - dose
        # Curves such as dose^hill have no derivatives at an end, so steps shrink towards it.
        step = min(step, max(min(to_low, to_high) / 8, step / 100))
        # At an end of the range, both neighbours lie inside.
        first = dose + 2 * step if to_low < step else dose - step
        second = dose - 2 * step if to_high < step else dose + step
        room = (lowest - dose) / unit, (highest - dose) / unit
        moves = (first - dose) / unit, (second - dose) / unit
        found.append(Stencil(index, unit, *room, (first, second), *moves))
    return found
