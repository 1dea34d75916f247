"""The dose at which a function of the outcomes' means is greatest."""

from collections.abc import Mapping
from typing import Literal

import numpy as np

from dosedesign.plugin import Array, InputError, Quantity, Scenario, parse_formula
from dosedesign_criteria.calculus import derivative, summit, unless_cancelled


def best_utility(
    scenario: Scenario, stated: Mapping[str, float] | str, scale: Literal["mean", "link"]
) -> Quantity:
    if isinstance(stated, str):
        outcomes = list(scenario.curves)
        try:
            formula = parse_formula(stated, outcomes)
        except InputError as error:
            raise InputError(error.message, "utility") from None
    else:
        outcomes = [scenario.outcome(name) for name in stated]

    @np.errstate(all="ignore")
    def with_slopes(doses: Array) -> tuple[Array, list[Array]]:
        """The utility, and its derivative in each outcome's mean."""
        means = {name: scenario.mean(name, doses, scale) for name in outcomes}
        if isinstance(stated, str):
            value, slopes = formula.mean(doses, **means), formula.gradient(doses, **means)
        else:
            slopes = list(stated.values())
            value = sum(slope * means[name] for slope, name in zip(slopes, outcomes, strict=True))
        return value + 0 * doses, [slope + 0 * doses for slope in slopes]

    def utility(doses: Array) -> Array:
        return with_slopes(doses)[0]

    def gradient(doses: Array) -> Array:
        pairs = zip(outcomes, with_slopes(doses)[1], strict=True)
        return np.asarray(
            sum(s[:, None] * scenario.gradient(name, doses, scale) for name, s in pairs)
        )

    if np.isnan(broken := utility(scenario.doses)).any():
        raise InputError(f"has no value at dose {scenario.doses[np.isnan(broken)][0]:g}", "utility")
    dose = summit(utility, scenario.doses)
    if dose in (scenario.low, scenario.high):
        raise InputError(
            f"is greatest at dose {dose:g}, on the boundary of the range, where there is no best "
            "dose to estimate. Change it or widen the range",
            "utility",
        )
    curvature = derivative(utility, dose, scenario.doses, order=2)
    span = scenario.high - scenario.low
    tilt = derivative(gradient, dose, scenario.doses)
    tilt = unless_cancelled(
        tilt, 100 * np.nan_to_num(gradient(scenario.doses), posinf=0, neginf=0) / span
    )
    return Quantity("dose of best utility", dose, -tilt / curvature, is_dose=True)
