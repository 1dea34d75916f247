"""The equivalence theorem as a bound on the optimum."""

import itertools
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
"""Below this least information, ranks need care and tiny shares make the sensitivity erratic."""
_SINGULAR = 1e-15
_LEAST_RIDGE = 1e-22
"""With less information than this in some direction, the sensitivity is all rounding error."""
_TINY_SHARE = 1e-4
_SPECKS = (1e-9, 2e-9, 4e-9, 8e-9, 2e-8)
_NOT_CONCAVE = 1e-6
"""A value so far above its own upper bound is no rounding error."""


class UpperBound(NamedTuple):
    """No allowed design has a value above this one, as the sensitivity function shows."""

    value: float
    sensitivity: StackSensitivity | None
    hint: Design | None = None
    """The design whose sensitivity this is, if it was hinted at."""


class EquivalenceBound(NamedTuple):
    """A design's value, and a sensitivity function which shows that none exceeds `upper_bound`."""

    value: float
    upper_bound: float
    sensitivity: StackSensitivity | None
    borrowed: bool = False
    """Whether the design has a sensitivity of its own, but needed another's."""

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

    The sensitivity at any design gives a true bound. A poor choice can only make the bound weaker;
    it cannot make it wrong. So several are tried in turn, until one is sharp enough.
    """
    if objective.rivalry is not None:
        others = itertools.chain(hints, _lazily(more_hints))
        return certify_against_rivals(objective, design, tolerance, hints, others)
    evaluation = objective.arms(np.array(design.doses)).evaluate(design.shares)
    least, shares = evaluation.least_information, design.shares
    value = math.exp(evaluation.log_value) if least > _NEARLY_SINGULAR else objective.value(design)
    if value == 0:
        return EquivalenceBound(0.0, math.inf, None)
    erratic = least < _NEARLY_SINGULAR and (
        least < _SINGULAR or shares[shares > 0].min() < _TINY_SHARE
    )
    smooth, attempt = objective.smooth and not erratic, _Attempts(objective, tolerance)
    if smooth:
        # The hints of a search on few doses say nothing of the optimum on any number.
        usable = hints if objective.space.at_most is None else ()
        attempts = [attempt.own(evaluation), attempt.at_hints(lambda: usable)]
    else:
        attempts = [
            attempt.at_hints(lambda: hints),
            attempt.at_hints(more_hints),
            attempt.under_the_least_ridge(design),
            attempt.mixed_around_the_best_hint(),
        ]
    best, tried = UpperBound(math.inf, None), 0
    for bound in itertools.chain(*attempts):
        best, tried = min(best, bound, key=lambda each: each.value), tried + 1
        if value >= best.value * (1 - tolerance) or (not smooth and attempt.nearly_reached(bound)):
            break
    limited = objective.space.limited or objective.space.averaged
    if not limited and value > best.value * (1 + _NOT_CONCAVE):
        raise PluginError(
            "the criterion is not concave and homogeneous, so no design can be certified for it; "
            "run `dosedesign check` on it"
        )
    return EquivalenceBound(value, best.value, best.sensitivity, borrowed=smooth and tried > 1)


def certify_against_rivals(
    objective: StackObjective,
    design: Design,
    tolerance: float,
    hints: Sequence[Hint],
    others: Iterable[Hint] = (),
) -> EquivalenceBound:
    """No design is further from all rivals than from one that is held fixed.

    So any fit gives a true bound. The design's own is tried, and then those of `others`.
    """
    assert objective.rivalry is not None
    best, tried = EquivalenceBound(objective.value(design), math.inf, None), set()
    for at, smoothing, ridge in itertools.chain([Hint(design, 0, 0)], others) if best.value else ():
        if at in tried or not objective.value(at):
            continue
        tried.add(leaning := at)
        own = [*hints, Hint(at, smoothing or tolerance / 10, ridge)]
        undecided = objective.rivalry.is_undecided(at)
        for speck in _SPECKS if undecided else _SPECKS[:1]:
            found = certify(objective.at(leaning, frozen=True), at, tolerance / 3, own)
            best = min(best, found._replace(value=best.value), key=lambda each: each.upper_bound)
            if best.efficiency_bound >= 1 - tolerance:
                return best
            if found.sensitivity is not None and undecided:
                leaning = _with_specks(leaning, found.sensitivity, speck)
    return best


def _with_specks(design: Design, sensitivity: StackSensitivity, speck: float) -> Design:
    """Among fits that are all nearest, a speck of patients picks one that suits these doses too."""
    doses = sensitivity.peaks(_TINY_SHARE, above=1 + _NOT_CONCAVE)[0]
    weights = np.append(design.weights, np.full(len(doses), speck))
    return sensitivity.objective.space.design(
        np.append(design.doses, doses), np.append(weights, design.shares[len(design.doses) :])
    )


def _lazily(hints: Callable[[], Iterable[Hint]]) -> Iterator[Hint]:
    yield from hints()


class _Attempts:
    """The attempts at a bound. Each is a generator, so that it costs nothing until it is needed."""

    def __init__(self, objective: StackObjective, tolerance: float) -> None:
        self._objective, self._tolerance = objective, tolerance
        self._smoothed: list[Hint] = []

    def own(self, evaluation: StackEvaluation) -> Iterator[UpperBound]:
        yield self._bound(math.exp(evaluation.log_value), evaluation.majorant)

    def at_hints(self, hints: Callable[[], Iterable[Hint]]) -> Iterator[UpperBound]:
        for hint in hints():
            hint = hint._replace(ridge=max(hint.ridge, _LEAST_RIDGE))
            if 0 < hint.smoothing < self._tolerance:
                self._smoothed.append(hint)
            [bound] = self.own(self._evaluated(hint))
            yield bound._replace(hint=hint.design)

    def under_the_least_ridge(self, design: Design) -> Iterator[UpperBound]:
        yield from self.own(self._evaluated(Hint(design, 0.0, _LEAST_RIDGE)))

    def mixed_around_the_best_hint(self) -> Iterator[UpperBound]:
        if self._smoothed and not self._objective.smooth:
            hint = max(self._smoothed, key=lambda each: self._objective.value(each.design))
            yield self._bound(*mixed_majorant(self._objective, hint, self._tolerance))

    def nearly_reached(self, bound: UpperBound) -> bool:
        """Whether an allowed design nearly attains it, so that no other attempt can tighten it."""
        kept = bound.hint and self._objective.space.kept(bound.hint)
        least = bound.value * (1 - self._tolerance / 2)
        return kept is not None and self._objective.value(kept) >= least

    def _evaluated(self, hint: Hint) -> StackEvaluation:
        design, smoothing, ridge = hint
        return self._objective.arms(np.array(design.doses)).evaluate(
            design.shares, smoothing, ridge
        )

    def _bound(self, level: float, majorant: StackSensitivity) -> UpperBound:
        highest = majorant.maximum(min(1e-9, self._tolerance / 100))
        value = level * highest * (1 + 4 * self._objective.noise)
        return UpperBound(value if value > 0 else math.inf, majorant)
