"""What a design risks: its power under curves that nobody expected, and what its doses lack."""

from collections.abc import Callable, Iterator, Mapping

import numpy as np

from dosedesign.analysis.planning.arms import ArmSizes, without_rules
from dosedesign.analysis.planning.planned_test import PlannedTest
from dosedesign.base.arrays import Array
from dosedesign.base.table import dose_text
from dosedesign.contracts.scenario import Scale, Scenario
from dosedesign.design.presenting import equal_allocation
from dosedesign.trial.problem.problem import Problem

_SHAPES: Mapping[str, Callable[[Array], Array]] = {
    "straight line": lambda x: x,
    "early rise (Emax)": lambda x: 1.1 * x / (0.1 + x),
    "rise in the middle (sigmoid)": lambda x: 17 * x**4 / (1 + 16 * x**4),
    "late rise (exponential)": lambda x: np.expm1(4 * x) / np.expm1(4),
    "umbrella (quadratic)": lambda x: 3 * x * (1 - 0.75 * x),
}
"""Each takes the part of the dose range to the part of the largest effect."""
_FEWEST_ACTIVE = 3
_NEAR_THE_TOP = 0.02


def equal_arms(problem: Problem, cohort: ArmSizes, patients: int) -> ArmSizes:
    """They keep the block, and no other rule."""
    equal = equal_allocation(problem, cohort.design)
    return ArmSizes.rounded(without_rules(problem), equal, patients)


def standard_powers(test: PlannedTest, cohort: ArmSizes) -> dict[str, float]:
    """Under shapes on the scale of the link, with the start and largest effect of [outcomes]."""
    nominal = test.problem.nominal
    start, effect = start_and_effect(nominal, test.outcome, "link")
    if not effect or not np.isfinite(effect):
        return {}
    truth = test.truth(cohort, nominal)
    parts = np.clip(_way(nominal, truth.doses) / _way(nominal, nominal.doses).max(), 0, 1)
    if np.ptp(parts) < 1e-9:  # All arms have the same sum of factors, so every shape is flat there.
        return {}
    return {
        name: test.power(truth._replace(curve=start + effect * shape(parts)), quickly=True)
        for name, shape in _SHAPES.items()
    }


def start_and_effect(
    scenario: Scenario, outcome: str, scale: Scale = "mean"
) -> tuple[float, float]:
    """The curve at the lowest dose, and its largest move from there, up or down."""
    means = scenario.mean(outcome, scenario.doses, scale)
    start = means[lowest_dose(scenario)]
    return start, (means - start)[np.abs(means - start).argmax()]


def lowest_dose(scenario: Scenario) -> int:
    """Its place among the scenario's doses."""
    return int(_way(scenario, scenario.doses).argmin())


def _way(scenario: Scenario, doses: Array) -> Array:
    """From the lowest dose. Several factors add up, each as the part of its own range."""
    if (region := scenario.region) is None:
        return doses - scenario.low
    widths = np.ptp(region.box, axis=0)
    return np.asarray((region.points(doses) - region.box[0]) @ (1 / np.where(widths, widths, 1)))


def cautions(problem: Problem, cohort: ArmSizes) -> Iterator[str]:
    """Of the whole trial's doses, and of the rules that the cohort breaks."""
    doses, allowed = cohort.with_enrolled(problem).doses, problem.doses
    points = doses[:, None] if allowed.region is None else allowed.region.points(doses)
    factors = allowed.region.factors if allowed.region else [("", *allowed.extent, allowed.levels)]
    for (name, low, high, levels), most in zip(factors, points.max(axis=0), strict=True):
        if most < high - (levels is None) * _NEAR_THE_TOP * (high - low):
            yield (
                f"the top dose{name and f' of {name}'}, {high:g}, is untested: nobody gets more "
                f"than {dose_text(most)}, so an effect that comes later would be missed"
            )
    if points.any(axis=1).all() and any(o.placebo is not None for o in problem.outcomes.values()):
        yield "nobody gets placebo, so the test only compares the active doses with each other"
    curves = (curve for each in problem.listed for curve in each.scenario.curves.values())
    largest = max(curves, key=lambda curve: len(curve.estimated))
    if len(largest.estimated) > len(doses):
        yield (
            f"this design cannot fit the whole curve: {largest.model.name} has "
            f"{len(largest.estimated)} parameters, and there are only {len(doses)} doses. To fit "
            "it, mix in D with a compound criterion"
        )
    if (active := np.count_nonzero(points.any(axis=1))) < _FEWEST_ACTIVE:
        yield (
            f"there {'is only one active dose' if active == 1 else 'are only two active doses'}. "
            "With fewer than three active doses, the data say little about the curve's shape"
        )
    yield from broken_rules(problem, cohort, "this design breaks")


def broken_rules(problem: Problem, cohort: ArmSizes, who: str) -> Iterator[str]:
    if breaches := cohort.breaches(problem):
        yield f"{who} the problem's rules: {'; '.join(breaches)}"
