"""One outcome's curves as a stack: those of many fits, or that of one scenario."""

from collections.abc import Callable
from typing import Literal

import numpy as np

from dosedesign.plugin import Array, Fits, InputError, Scenario, highest

_CANCELLED = 1e-9
"""A difference below this part of its terms is within the error of a numerical gradient."""
_BESIDE = 1e-6
"""The part of the range, each side of a peak, at which it shows whether that is a corner."""


class Curves:
    """Doses and means have one row a curve. Gradients are shaped (curves, parameters)."""

    def __init__(self, fits: Fits, outcome: str, scale: Literal["mean", "link"]) -> None:
        self._fits, self.scenario, self.outcome, self.scale = fits, fits.truth, outcome, scale
        self.name = outcome if scale == "mean" else f"the link of {outcome}"
        self.zero = np.zeros((len(fits), 1))
        self.refused = self.zero > 0

    def column(self, value: float) -> Array:
        return self.zero + value

    def mean(self, doses: Array) -> Array:
        return self._fits.mean(self.outcome, doses, self.scale)

    def gradient(self, dose: Array) -> Array:
        return self._fits.gradient(self.outcome, dose, self.scale)

    def control_mean(self) -> Array:
        own = self._fits.values.get(f"control.{self.outcome}", np.nan)
        return np.asarray(self.zero + np.reshape(own, (-1, 1)))

    def extreme(self, direction: Array) -> tuple[Array, Array]:
        """The furthest that each mean goes, and the gradient of that."""
        return self._top(highest(lambda doses: direction * self.mean(doses), self.scenario.doses))

    def less_gradient(self, minuend: Array, dose: Array) -> Array:
        gradient = self.gradient(dose)
        return unless_cancelled(minuend - gradient, np.abs(gradient))

    def refuse(self, faulty: Array, reason: Callable[[], str], key: str = "") -> None:
        """Mark the curves that have no target. A `StatedCurve` raises an error instead."""
        self.refused |= faulty

    def _top(self, dose: Array) -> tuple[Array, Array]:
        return self.mean(dose), self.gradient(dose)


class StatedCurve(Curves):
    """A stack of one, of any model. If it has no target, the user is told why."""

    def __init__(self, scenario: Scenario, outcome: str, scale: Literal["mean", "link"]) -> None:
        control = np.array([scenario.control_mean.get(outcome, np.nan)])
        super().__init__(Fits(scenario, {f"control.{outcome}": control}), outcome, scale)

    def mean(self, doses: Array) -> Array:
        return self.scenario.mean(self.outcome, doses.ravel(), self.scale)[None]

    def gradient(self, dose: Array) -> Array:
        return self.scenario.gradient(self.outcome, dose.ravel(), self.scale)

    def less_gradient(self, minuend: Array, dose: Array) -> Array:
        # The error of a numerical gradient goes by its size over the whole range.
        gradients = self.gradient(np.append(dose, self.scenario.doses[::8]))
        return unless_cancelled(minuend - gradients[:1], np.abs(gradients).max(axis=0))

    def refuse(self, faulty: Array, reason: Callable[[], str], key: str = "") -> None:
        if faulty.any():
            raise InputError(reason(), key)

    def _top(self, dose: Array) -> tuple[Array, Array]:
        scenario = self.scenario
        doses = dose[0] + _BESIDE * (scenario.high - scenario.low) * np.array([-2, -1, 1, 2])
        inside = scenario.low <= doses[0] and doses[-1] <= scenario.high
        if not inside or not scenario.curves[self.outcome].model.may_kink:
            return super()._top(dose)
        rows = np.column_stack([self.mean(doses)[0], self.gradient(doses)])
        left, right = rows[1] - rows[0], rows[3] - rows[2]
        corner = np.abs(rows[2] - rows[1]) > 100 * (np.abs(left) + np.abs(right))
        if not corner[1:].any() or left[0] == right[0]:
            return super()._top(dose)
        # A corner moves with the parameters, so its sides are mixed until their slopes cancel.
        past = (rows[2, 0] - 2 * right[0] - rows[1, 0]) / (left[0] - right[0])
        sides = rows[1] + past * left, rows[2] + (past - 2) * right
        top = (right[0] * sides[0] - left[0] * sides[1]) / (right[0] - left[0])
        return top[None, :1], top[None, 1:]


def unless_cancelled(differences: Array, sizes: Array) -> Array:
    """With zeros for a row that is only the rounding error of gradients of these sizes."""
    real = (np.abs(differences) > _CANCELLED * sizes).any(axis=-1, keepdims=True)
    return np.where(real, differences, 0)
