"""The gradient of a target dose, by the implicit function theorem at an enclosed root."""

from collections.abc import Mapping
from typing import Any, NamedTuple

from flint import arb

from dosedesign.design.proof import intervals
from dosedesign.design.proof.enclosures import Functions
from dosedesign.design.proof.expressions import DOSE, Node, from_steps, gradient, total
from dosedesign.design.proof.intervals import Interval, around
from dosedesign.design.proof.refusals import NotProved
from dosedesign.design.proof.searches import span, zeros
from dosedesign.design.proof.trial import Trial
from dosedesign.trial.formulas.formula import parse_formula

_NO_EFFECT = 1e-6
"""As the criterion has it: an effect below this part of the largest sets no direction."""
_WIDENED = 1e-12


class _Point(NamedTuple):
    doses: Interval
    value: Interval
    gradient: list[arb]


class _Curve:
    def __init__(self, trial: Trial, function: Node) -> None:
        self._trial, self._function = trial, function
        [self.slope] = gradient(function, [DOSE])
        self._tangent = self.functions(function, *gradient(function, trial.parameters))

    def functions(self, *outputs: Node) -> Functions:
        return Functions(outputs, self._trial.budget)

    def at(self, doses: Interval) -> _Point:
        value, *derivatives = self._tangent.over(doses)
        return _Point(doses, value, [each.ball for each in derivatives])

    def turning_points(self) -> list[_Point]:
        """Ascending, with both ends. Every extreme is among them."""
        low, high = self._trial.whole
        pieces = [(low, low), *zeros(self.functions(self.slope), (low, high)), (high, high)]
        return [self.at(span(piece)) for piece in pieces]

    def first_dose(self, level: arb) -> tuple[_Point, arb]:
        """Where it first reaches the level, and its slope there."""
        excess, slope = self.functions(self._function - level), self.functions(self.slope)
        low, high = next(zeros(excess, self._trial.whole), (None, None))
        if low is not None and high is not None:
            # There is no root before this piece. If Newton's step stays inside, there is just one.
            margin = _WIDENED * abs(high) + (high - low)
            piece = span((low - margin, high + margin))
            step = excess.over(around(arb(low)))[0].ball / slope.over(piece)[0].ball
            root = around(low - step)
            if piece.low < root.low and root.high < piece.high:
                return self.at(root), slope.over(root)[0].ball
        raise NotProved("the curve could not be shown to cross the target at a slope")


def target_gradient(trial: Trial, criterion: Any) -> list[arb]:
    scenario = trial.scenario
    means = trial.curves if criterion.scale == "link" and not criterion.match else trial.means
    if criterion.utility is not None:
        return _best_dose(trial, criterion.utility, means)
    outcome = scenario.outcome(criterion.outcome or next(iter(means)))
    curve = _Curve(trial, means[outcome])
    if criterion.match:
        level = arb(scenario.control_mean[outcome])
        pull = [arb(int(label == f"control.{outcome}")) for label in scenario.parameters]
    elif criterion.level is not None:
        level, pull = arb(criterion.level), [arb(0)] * len(trial.parameters)
    else:
        placebo = curve.at(around(arb(0)))
        level, pull = placebo.value.ball + (criterion.delta or 0), placebo.gradient
    if criterion.fraction is not None:
        # A link keeps the order of the means, and far in a tail only the curves still differ.
        points = _Curve(trial, trial.curves[outcome]).turning_points()
        direction = _direction(criterion.direction, [curve.at(p.doses) for p in points], level)
        top = _hull([curve.at(each.doses) for each in _highest(points, direction)])
        level += criterion.fraction * (top.value.ball - level)
        pull = [x + criterion.fraction * (y - x) for x, y in zip(pull, top.gradient, strict=True)]
    target, slope = curve.first_dose(level)
    return [(x - y) / slope for x, y in zip(pull, target.gradient, strict=True)]


def _direction(stated: str | None, points: list[_Point], placebo: arb) -> int:
    if stated is not None:
        return 1 if stated == "rising" else -1
    effects = [float(point.value.ball - placebo) for point in points]
    least = _NO_EFFECT * max(map(abs, effects))
    return next((1 if effect > 0 else -1 for effect in effects if abs(effect) > least), 1)


def _highest(points: list[_Point], direction: int) -> list[_Point]:
    """All that may be the highest, or for a direction of -1 the lowest."""
    heights = [intervals.multiply(each.value, around(arb(direction))) for each in points]
    reached = max(each.low for each in heights)
    return [point for point, own in zip(points, heights, strict=True) if own.high >= reached]


def _hull(tops: list[_Point]) -> _Point:
    columns = zip(*(each.gradient for each in tops), strict=True)
    return _Point(
        intervals.hull(*(each.doses for each in tops)),
        intervals.hull(*(each.value for each in tops)),
        [around(*column).ball for column in columns],
    )


def _best_dose(trial: Trial, stated: Any, means: Mapping[str, Node]) -> list[arb]:
    if isinstance(stated, str):
        utility = from_steps(parse_formula(stated, list(means)).steps, {**means, "dose": DOSE})
    else:
        utility = total(means[trial.scenario.outcome(name)] * by for name, by in stated.items())
    curve = _Curve(trial, utility)
    doses = _hull(_highest(curve.turning_points(), 1)).doses
    if not (trial.whole[0] < doses.low and doses.high < trial.whole[1]):
        raise NotProved("the best dose could not be shown to lie inside the range")
    bend, *tilts = curve.functions(*gradient(curve.slope, [DOSE, *trial.parameters])).over(doses)
    return [-tilt.ball / bend.ball for tilt in tilts]
