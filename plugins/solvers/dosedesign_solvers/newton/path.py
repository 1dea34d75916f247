"""Reaching kinks and singular optima along the optima of ever less softened objectives."""

import math
from collections.abc import Iterator

from dosedesign.plugin import Design, Monitor, Objective
from dosedesign_solvers.newton.ascent import MAIN_SHARE, Ascent
from dosedesign_solvers.newton.point import Point, Softening

FIRST_LEVEL = 0.03
"""The first smoothing. Under it, Newton's method converges from a rough start."""
_RIDGE = 0.1
"""The ridge beside a smoothing of 1. It tilts a design more than smoothing does."""
_SAFE_STRIDE = 0.05
"""What is left of the softening after a stage, if a bolder stride does not work out."""
_BOLDEST_STRIDE = 1e-3
_NUDGE = 1e-4
"""The relative change of the softening by which the path's tangent is found."""
_ON_THE_PATH = 0.3
"""A predicted point with a smaller gap than this is near enough for Newton's method."""
_NEARLY_SINGULAR = 1e-4
_FEW_STEPS = 12
"""From a good start, Newton's method needs fewer."""
_EXACT = 1e-11
"""The gap at which a smooth problem is done: the doses then have about six digits."""
_SHORT_STEP = 1e-4
"""In shares and positions. A longer last step runs along a flat ridge, and may overshoot."""
_DOUBLES = 1e-15
"""Under a smoothing s, rounding leaves a gap of about this over s."""
_SHARPEST_SLOPE = 1e-8
"""So the slope under about this smoothing gives the best certificate, and the path stops there."""
_SHARPEST_POWER = -10
"""A criterion of lower order is nearly E, and needs smoothing as E does."""


class Path(Ascent):
    def __init__(
        self, objective: Objective, monitor: Monitor, most_doses: float = math.inf
    ) -> None:
        super().__init__(objective, monitor, most_doses)
        # Several curves seldom share a singular optimum on levels. If they do, the path follows.
        regular = objective.regular or (
            not objective.space.continuous and len(objective.weights) > 1
        )
        self.direct = regular and objective.power > _SHARPEST_POWER
        """Whether the optimum is within reach without softening."""
        self._last = max(monitor.tolerance / 100, _EXACT)

    @property
    def first_softening(self) -> Softening:
        if self.direct:
            return Softening()
        needs_ridge = self.objective.smooth or not self.objective.regular
        return Softening(FIRST_LEVEL, _RIDGE * FIRST_LEVEL if needs_ridge else 0.0)

    def design_from(self, point: Point) -> Design:
        """The optimum, from a point under `first_softening`."""
        if not self.direct:
            *_, last = self.stages(point)
            return self.finished(last)
        goal = self.monitor.tolerance / 5
        point, done = (
            self.climb(point, goal) if self.objective.regular else self._if_regular(point, goal)
        )
        design = self._polished(point) if done else point.design()
        if done and point.evaluation.least_information < _SHARPEST_SLOPE:
            done = self.objective.value(design) > 0
        if self.monitor.expired or (done and min(design.weights, default=1) > _SHARPEST_SLOPE):
            return design
        # The climb stalled, or its slope hangs on a share so tiny that rounding tilts it.
        *_, last = self.stages(
            point.under(Softening(FIRST_LEVEL, _RIDGE * FIRST_LEVEL)), exact=not done
        )
        return design if done else max(self.finished(last), design, key=self.objective.value)

    def _if_regular(self, start: Point, goal: float) -> tuple[Point, bool]:
        point, done = self.steps(start, goal, most=_FEW_STEPS)
        return (
            (point, True)
            if done and point.evaluation.least_information > _NEARLY_SINGULAR
            else (start, False)
        )

    def stages(self, point: Point, *, exact: bool = True) -> Iterator[Point]:
        """Predictor and corrector, until the softening costs a hundredth of the tolerance.

        If `exact`, the last stage is the unsoftened optimum as soon as that is within reach.
        """
        point, done = self.climb(point, self._goal(point))
        while True:
            if self.most_doses == math.inf:
                self.monitor.hint(design := point.design(), *point.softening)
                self.monitor.report(design)
            yield point
            arrived = point.softening.smoothing <= self._last
            may_be_regular = exact and (self.objective.regular or not arrived)
            if self.objective.smooth and may_be_regular and (end := self._unsoftened(point)):
                yield end
                return
            if arrived or self.monitor.expired:
                return
            point, done = self._next_stage(point, bold=done)

    def finished(self, point: Point) -> Design:
        """The design of the last stage."""
        if point.softening.ridge:
            return self.objective.settle(point.design(), self.monitor.tolerance)
        return point.design() if point.softening.smoothing else self._polished(point)

    def _polished(self, point: Point) -> Design:
        """The last digits of a smooth optimum."""
        if not _EXACT < point.gap < self.monitor.tolerance:
            self.monitor.hint(point.design())
            return point.design()
        inner = point.shares.min() > MAIN_SHARE and all(h.down < h.up for h in point.slopes.hills)
        if inner and abs(point.newton_step).max() < _SHORT_STEP:
            # Convergence is quadratic by now, so the last step need not be checked.
            return self.objective.space.design(*point.after(point.newton_step))
        self.monitor.hint(point.design())
        further = self.steps(point, _EXACT, most=_FEW_STEPS)[0]
        return min(further, point, key=lambda each: each.gap).design()

    def _goal(self, point: Point) -> float:
        """On the way, the next prediction makes up for what is left of the gap."""
        level = point.softening.smoothing
        return (
            max(level / 3, _DOUBLES / level)
            if level <= max(self._last, _SHARPEST_SLOPE)
            else math.sqrt(level) / 10
        )

    def _next_stage(self, point: Point, *, bold: bool) -> tuple[Point, bool]:
        """A step along the tangent, and a climb. If the path turns, a shorter step instead."""
        gradient = point.slopes.gradient
        softening = point.softening
        level = point.softening.smoothing
        drift = (point.under(softening.times(1 - _NUDGE)).slopes.gradient - gradient) / _NUDGE

        # A barrier of weight s lifts the log value by up to about s log(1 / s).
        least_value = point.log_value - 2 * level * (1 - math.log(level))

        def predicted(stride: float) -> Point:
            step = point.step(gradient + (1 - stride) * drift, keep=stride / 2)
            return point.moved(step, softening.times(stride))

        # The path is straight but for the square of the softening. The strides left are made equal.
        ending = max(self._last, _SHARPEST_SLOPE) if level > _SHARPEST_SLOPE else self._last
        shortest, longest = 0.999 * ending / level, max(_BOLDEST_STRIDE, level / 2)
        stride = max(longest, shortest ** (1 / math.ceil(math.log(shortest, _BOLDEST_STRIDE))))
        if bold and stride < _SAFE_STRIDE:
            ahead = predicted(stride)
            if ahead.main_gap < 1 and ahead.log_value > least_value:
                ahead, done = self.steps(ahead, self._goal(ahead), most=_FEW_STEPS)
                if done:
                    return ahead, done
        ahead = predicted(max(_SAFE_STRIDE, shortest))
        if ahead.main_gap > _ON_THE_PATH or ahead.log_value < least_value:
            ahead = max(ahead, point.under(ahead.softening), key=lambda each: each.log_value)
        return self.climb(ahead, self._goal(ahead))

    def _unsoftened(self, point: Point) -> Point | None:
        """The exact optimum, if the point is regular enough to climb to it without softening."""
        objective, ridge = self.objective, point.softening.ridge
        # Information no larger than the ridge was is its product, and goes with it.
        if not objective.regular and point.evaluation.least_information < 3 * ridge:
            return None
        exact = point.under(Softening())
        singular = not objective.regular and exact.evaluation.least_information < min(
            _NEARLY_SINGULAR, 100 * ridge
        )
        if singular or max(abs(exact.log_value - point.log_value), exact.gap) > _ON_THE_PATH:
            return None
        highest = exact.evaluation.sensitivity.everywhere.max()
        if highest > 2 * point.slopes.sensitivity.max() and not self.is_full(point):
            return None
        exact, done = self.steps(exact, self.monitor.tolerance / 50, most=_FEW_STEPS)
        regular = exact.evaluation.least_information > _NEARLY_SINGULAR
        return exact if done and (regular or objective.value(exact.design())) else None
