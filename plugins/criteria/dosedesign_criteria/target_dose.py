"""The precision of one estimated dose. Its gradient comes from the implicit function theorem."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Literal, NamedTuple

import numpy as np

from dosedesign.plugin import Array, Fits, InputError, Quantity, Scenario
from dosedesign_criteria.calculus import derivative, first_crossing, summit, unless_cancelled
from dosedesign_criteria.fitted_doses import first_crossings, slopes, summits
from dosedesign_criteria.kiefer import Kiefer, OwnTargets
from dosedesign_criteria.utility import best_utility

_NO_EFFECT = 1e-6
"""An effect below this part of the largest is too small to set a direction."""
_AT_THE_PEAK = 1e-7
"""A goal within this part of the curve's rise from a peak has no slope to speak of."""
_BESIDE = 1e-6
"""The part of the range, each side of a peak, at which it shows whether that is a corner."""
_NEAR_THE_TOP = 0.1
"""Between two doses of a scenario, the curve rises by no more than this part of its rise."""


@dataclass(frozen=True, kw_only=True)
class TargetDose(OwnTargets, Kiefer):
    """The smallest variance of an estimated target dose."""

    name = "target-dose"
    power = -1.0
    estimates_quantities = True
    sample_keys = {"outcome": "efficacy", "fraction": 0.5}

    outcome: str | None = None
    """The outcome that defines the dose. It may be left out if there is only one."""

    delta: float | None = None
    """The smallest dose whose effect over dose 0 reaches this, rising or falling."""

    fraction: float | None = None
    """The smallest dose with this fraction of the largest effect in range."""

    match: Literal["control"] | None = None
    """The smallest dose whose mean is the control's."""

    utility: Mapping[str, float] | str | None = None
    """The dose that maximizes this formula in the outcomes' means, or their sum so weighted."""

    direction: Literal["rising", "falling"] | None = None
    """For `fraction`: the way in which the effect counts. Default: that of the first effect."""

    level: float | None = None
    """The smallest dose at which the mean reaches this."""

    scale: Literal["mean", "link"] = "mean"
    """Whether means count as they are, or as the curves on the scale of their links."""

    def check(self) -> None:
        if [self.delta, self.fraction, self.level, self.match, self.utility].count(None) != 4:
            raise InputError(
                "give exactly one of 'delta', 'fraction', 'level', 'match' and 'utility'"
            )
        if self.delta == 0:
            raise InputError("must not be 0: it is the effect over dose 0 to be reached", "delta")
        if self.fraction is not None and not 0 < self.fraction < 1:
            raise InputError(
                f"must lie strictly between 0 and 1, not {self.fraction:g}", "fraction"
            )
        if self.direction is not None and self.fraction is None:
            raise InputError("goes only with 'fraction'; leave it out", "direction")
        if self.utility is not None and self.outcome is not None:
            raise InputError("leave it out: 'utility' names its own outcomes", "outcome")
        if isinstance(self.utility, Mapping) and not any(self.utility.values()):
            raise InputError("give at least one outcome a coefficient other than 0", "utility")

    def quantities(self, scenario: Scenario) -> Sequence[Quantity]:
        if scenario.low == scenario.high:
            raise InputError("needs a range of doses, but there is only one level")
        if self.utility is not None:
            return [best_utility(scenario, self.utility, self.scale)]
        if self.outcome is None and len(scenario.curves) > 1:
            raise InputError(f"is missing; name one of {', '.join(scenario.curves)}", "outcome")
        outcome = scenario.outcome(self.outcome or next(iter(scenario.curves)))
        # The dose that matches the control is the same on either scale.
        curve = _Curve(scenario, outcome, "mean" if self.match else self.scale)
        if self.match is not None:
            return [_matching_control(curve)]
        if self.level is not None:
            goal = curve.towards("level", self.level, np.zeros(len(scenario.parameters)))
            return [goal.reached(curve, f"dose at which {curve.name} reaches {self.level:g}")]
        level, gradient = curve.at(0.0)
        if not np.isfinite([level, *gradient]).all():
            raise InputError(
                f"effects are measured from dose 0, where {outcome} has no finite mean"
            )
        if self.delta is not None:
            goal = _Goal("delta", level + self.delta, gradient, np.sign(self.delta))
            return [goal.reached(curve, f"dose with an effect of {self.delta:g} on {curve.name}")]
        fraction = self.fraction or 0.0
        direction = self._direction(curve.mean(scenario.doses) - level)
        top, top_gradient = curve.extreme(direction)
        gradient = gradient + fraction * (top_gradient - gradient)
        goal = _Goal("fraction", level + fraction * (top - level), gradient, direction)
        return [goal.reached(curve, f"ED{100 * fraction:g} of {curve.name}")]

    @np.errstate(all="ignore")
    def fitted_quantities(self, fits: Fits) -> Sequence[tuple[Array, Array]]:
        truth = fits.truth
        kinked = self.fraction and any(each.model.may_kink for each in truth.curves.values())
        if self.utility is not None or kinked or not fits.stacked:
            return super().fitted_quantities(fits)
        try:
            self.quantities(truth)
        except InputError:
            return []
        outcome = truth.outcome(self.outcome or next(iter(truth.curves)))
        scale = "mean" if self.match else self.scale
        mean, gradient = (
            partial(each, outcome, scale=scale) for each in (fits.mean, fits.gradient)
        )
        zero = np.zeros((len(fits), 1))
        if self.match is not None:
            level = zero + np.reshape(fits.values.get(f"control.{outcome}", np.nan), (-1, 1))
            pull = np.eye(len(truth.parameters))[truth.index(f"control.{outcome}")]
        elif self.level is not None:
            level, pull = zero + self.level, zero
        else:
            level, pull = mean(zero) + (self.delta or 0), gradient(zero)
        direction = np.sign(self.delta or level - mean(zero + truth.low))
        if self.fraction is not None:
            direction = self._directions(mean(truth.doses) - level)
            top = summits(lambda doses: direction * mean(doses), truth.doses)
            direction = np.where(direction * (mean(top) - level) > 0, direction, np.nan)
            level = level + self.fraction * (mean(top) - level)
            pull = pull + self.fraction * (gradient(top) - pull)
        doses = first_crossings(lambda doses: direction * (mean(doses) - level), truth.doses)
        return [
            (doses[:, 0], (pull - gradient(doses)) / slopes(mean, doses, truth.low, truth.high))
        ]

    def _directions(self, effects: Array) -> Array:
        """As a column, for one row of effects a curve."""
        if self.direction is not None:
            return np.full((len(effects), 1), 1.0 if self.direction == "rising" else -1.0)
        real = np.abs(effects) > _NO_EFFECT * np.abs(effects).max(axis=1, keepdims=True)
        return np.asarray(np.sign(np.take_along_axis(effects, real.argmax(axis=1)[:, None], 1)))

    def _direction(self, effects: Array) -> float:
        direction = float(self._directions(effects[None])[0, 0])
        if self.direction and not (direction * effects > _NO_EFFECT * np.abs(effects).max()).any():
            raise InputError(f"the curve has no {self.direction} effect in range", "direction")
        return direction


class _Curve(NamedTuple):
    """One outcome on one scale."""

    scenario: Scenario
    outcome: str
    scale: Literal["mean", "link"]

    @property
    def name(self) -> str:
        return self.outcome if self.scale == "mean" else f"the link of {self.outcome}"

    def mean(self, doses: Array) -> Array:
        return self.scenario.mean(self.outcome, doses, self.scale)

    def gradient(self, doses: Array) -> Array:
        return self.scenario.gradient(self.outcome, doses, self.scale)

    def at(self, dose: float) -> tuple[float, Array]:
        doses = np.array([dose])
        return float(self.mean(doses)[0]), self.gradient(doses)[0]

    def extreme(self, direction: float) -> tuple[float, Array]:
        """The furthest that the mean goes, and the gradient of that."""
        scenario = self.scenario
        dose = summit(lambda doses: direction * self.mean(doses), scenario.doses)
        doses = dose + _BESIDE * (scenario.high - scenario.low) * np.array([-2, -1, 1, 2])
        inside = scenario.low <= doses[0] and doses[-1] <= scenario.high
        if not inside or not scenario.curves[self.outcome].model.may_kink:
            return self.at(dose)
        rows = np.column_stack([self.mean(doses), self.gradient(doses)])
        left, right = rows[1] - rows[0], rows[3] - rows[2]
        corner = np.abs(rows[2] - rows[1]) > 100 * (np.abs(left) + np.abs(right))
        if not corner[1:].any() or left[0] == right[0]:
            return self.at(dose)
        # A corner moves with the parameters, so its sides are mixed until their slopes cancel.
        past = (rows[2, 0] - 2 * right[0] - rows[1, 0]) / (left[0] - right[0])
        sides = rows[1] + past * left, rows[2] + (past - 2) * right
        top = (right[0] * sides[0] - left[0] * sides[1]) / (right[0] - left[0])
        return float(top[0]), top[1:]

    def towards(self, key: str, level: float, gradient: Array) -> "_Goal":
        """A level that is approached from wherever the curve starts."""
        start = self.mean(np.array([self.scenario.low]))[0]
        return _Goal(key, level, gradient, np.sign(level - start) or 1.0)


@dataclass(frozen=True)
class _Goal:
    """A mean to be reached from below (direction 1) or above (-1), and its gradient."""

    key: str
    level: float
    gradient: Array
    direction: float

    def reached(self, curve: _Curve, name: str) -> Quantity:
        scenario = curve.scenario

        def excess(doses: Array) -> Array:
            return self.direction * (curve.mean(doses) - self.level)

        doses = scenario.doses
        heights = excess(doses)
        rise = heights.max() - heights.min()
        if abs(heights.max()) < _NEAR_THE_TOP * rise:
            peak = summit(excess, doses)
            doses = np.sort(np.append(doses, peak))
            heights = excess(doses)
            flat_top = (
                peak < scenario.high
                or abs(derivative(excess, peak, doses)) * (peak - scenario.low) < _NO_EFFECT * rise
            )
            if abs(heights.max()) <= _AT_THE_PEAK * rise and peak > scenario.low and flat_top:
                raise InputError(
                    f"the {name} is at the very peak of the curve. The curve is flat there, so the "
                    "dose has no usable standard error; ask for a smaller effect",
                    self.key,
                )
        dose = first_crossing(excess, doses)
        if heights[0] > 0:
            raise InputError(
                f"the {name} is below the dose range: it needs a mean of {self.level:.4g}, which "
                f"is reached at the lowest dose already, where the mean is "
                f"{curve.mean(doses[:1])[0]:.4g}. Ask for more, or start the range below "
                f"{scenario.low:g}",
                self.key,
            )
        if dose is None or not self.direction:
            means = curve.mean(doses)
            raise InputError(
                f"the {name} is outside the dose range: it needs a mean of {self.level:.4g}, "
                "and from "
                f"dose {scenario.low:g} to {scenario.high:g} the mean lies between "
                f"{means.min():.4g} "
                f"and {means.max():.4g}. Change the target or widen the range",
                self.key,
            )
        slope = derivative(curve.mean, dose, scenario.doses)
        gradients = curve.gradient(np.append(dose, doses[::8]))
        shift = unless_cancelled(self.gradient - gradients[0], gradients)
        with np.errstate(all="ignore"):
            return Quantity(name, dose, shift / slope, is_dose=True)


def _matching_control(curve: _Curve) -> Quantity:
    scenario, outcome, _ = curve
    if outcome not in scenario.control_mean:
        raise InputError(
            f"needs the control's mean: set mean = {{ {outcome} = ... }} in [control]", "match"
        )
    gradient = np.eye(len(scenario.parameters))[scenario.index(f"control.{outcome}")]
    goal = curve.towards("match", scenario.control_mean[outcome], gradient)
    return goal.reached(curve, f"dose that matches the control's {outcome}")
