"""The equivalence theorem as a bound on the optimum."""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from dosedesign.base.errors import PluginError
from dosedesign.contracts.design import Design
from dosedesign.contracts.solver import Hint
from dosedesign.design.certificate.mixture import mixed_majorant
from dosedesign.design.objective.evaluation import StackEvaluation
from dosedesign.design.objective.objective import StackObjective
from dosedesign.design.objective.sensitivity import StackSensitivity

_NEARLY_SINGULAR = 1e-4
"""Below this least information, ranks need care and tiny shares make the slope erratic."""
_SINGULAR = 1e-15
_LEAST_RIDGE = 1e-22
"""With less information than this in some direction, the slope is all rounding error."""
_TINY_SHARE = 1e-4
_NOT_CONCAVE = 1e-6
"""A value so far above its own upper bound is no rounding error."""


class UpperBound(NamedTuple):
    """No allowed design has a value above this one, as the sensitivity function shows."""

    value: float
    sensitivity: StackSensitivity | None


class EquivalenceBound(NamedTuple):
    """A design's value, and a sensitivity function which shows that none exceeds `upper_bound`."""

    value: float
    upper_bound: float
    sensitivity: StackSensitivity | None
    borrowed: bool = False
    """Whether the design has a slope of its own, but needed another's."""

    @property
    def efficiency_bound(self) -> float:
        return min(1.0, self.value / self.upper_bound)


def certify(
    objective: StackObjective,
    design: Design,
    tolerance: float,
    hints: Sequence[Hint] = (),
    more_hints: Callable[[], Iterable[Hint]] = tuple,
) -> EquivalenceBound:
    """Bound the design's efficiency from below, over all doses and under the limits.

    The slope at any design gives a true bound, so a poor choice loses sharpness and never truth.
    Where the objective is smooth at the design, its own slope comes first. Elsewhere that is not
    unique: the slopes at the `hints` are tried, and then those at `more_hints`.
    """
    evaluation = objective.arms(np.array(design.doses)).evaluate(design.shares)
    least, shares = evaluation.least_information, design.shares
    value = math.exp(evaluation.log_value) if least > _NEARLY_SINGULAR else objective.value(design)
    if value == 0:
        return EquivalenceBound(0.0, math.inf, None)
    erratic = least < _NEARLY_SINGULAR and (
        least < _SINGULAR or shares[shares > 0].min() < _TINY_SHARE
    )

    def upper_bounds() -> Iterator[UpperBound]:
        if objective.smooth and not erratic:
            yield _own_upper_bound(objective, evaluation, tolerance)
            if objective.space.at_most is None:
                yield from (_hinted(objective, hint, tolerance) for hint in hints)
            return
        smoothed = []
        for source in (lambda: hints, more_hints):
            for hint in source():
                smoothed += [hint] if 0 < hint.smoothing < tolerance else []
                yield (upper_bound := _hinted(objective, hint, tolerance))
                kept = objective.space.kept(hint.design)
                if kept and objective.value(kept) >= upper_bound.value * (1 - tolerance / 2):
                    return  # No ceiling is lower than one that some design nearly reaches.
        yield _hinted(objective, Hint(design, 0.0, 0.0), tolerance)
        if smoothed and not objective.smooth:
            hint = max(smoothed, key=lambda each: objective.value(each.design))
            hint = hint._replace(ridge=max(hint.ridge, _LEAST_RIDGE))
            yield _upper_bound(objective, *mixed_majorant(objective, hint, tolerance), tolerance)

    best, tried = UpperBound(math.inf, None), 0
    for upper_bound in upper_bounds():
        tried += 1
        best = min(best, upper_bound, key=lambda each: each.value)
        if value >= best.value * (1 - tolerance):
            break
    limited = objective.space.limited or objective.space.averaged
    if not limited and value > best.value * (1 + _NOT_CONCAVE):
        raise PluginError(
            "the criterion is not concave and homogeneous, so no design can be certified for it; "
            "run `dosedesign check` on it"
        )
    return EquivalenceBound(
        value, best.value, best.sensitivity, tried > 1 and objective.smooth and not erratic
    )


def _hinted(objective: StackObjective, hint: Hint, tolerance: float) -> UpperBound:
    design, smoothing, ridge = hint
    arms = objective.arms(np.array(design.doses))
    return _own_upper_bound(
        objective, arms.evaluate(design.shares, smoothing, max(ridge, _LEAST_RIDGE)), tolerance
    )


def _own_upper_bound(
    objective: StackObjective, evaluation: StackEvaluation, tolerance: float
) -> UpperBound:
    return _upper_bound(objective, math.exp(evaluation.log_value), evaluation.majorant, tolerance)


def _upper_bound(
    objective: StackObjective, level: float, majorant: StackSensitivity, tolerance: float
) -> UpperBound:
    value = level * majorant.maximum(min(1e-9, tolerance / 100)) * (1 + 4 * objective.noise)
    return UpperBound(value if value > 0 else math.inf, majorant)
