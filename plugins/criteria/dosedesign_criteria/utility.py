"""The dose at which a function of the outcomes' means is greatest."""

from collections.abc import Mapping
from typing import Literal

import numpy as np

from dosedesign.plugin import (
    Array,
    Fits,
    InputError,
    Quantity,
    Scenario,
    highest,
    parse_formula,
    slopes,
)
from dosedesign_criteria.curves import unless_cancelled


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
    def with_pulls(doses: Array) -> tuple[Array, list[Array]]:
        """The utility, and its derivative in each outcome's mean."""
        means = {name: scenario.mean(name, doses, scale) for name in outcomes}
        if isinstance(stated, str):
            value, pulls = formula.mean(doses, **means), formula.gradient(doses, **means)
        else:
            pulls = list(stated.values())
            value = sum(pull * means[name] for pull, name in zip(pulls, outcomes, strict=True))
        return value + 0 * doses, [pull + 0 * doses for pull in pulls]

    def utility(doses: Array) -> Array:
        return with_pulls(doses.ravel())[0][None]

    def gradient(doses: Array) -> Array:
        """One row a parameter."""
        pairs = zip(outcomes, with_pulls(doses.ravel())[1], strict=True)
        return np.asarray(sum(p * scenario.gradient(n, doses.ravel(), scale).T for n, p in pairs))

    doses = scenario.doses
    if (broken := np.isnan(utility(doses)[0])).any():
        raise InputError(f"has no value at dose {doses[broken][0]:g}", "utility")
    best = highest(utility, doses)
    if best.item() in (scenario.low, scenario.high):
        raise InputError(
            f"is greatest at dose {best.item():g}, on the boundary of the range, where there is no "
            "best dose to estimate. Change it or widen the range",
            "utility",
        )
    sizes = np.abs(np.nan_to_num(gradient(doses), posinf=0, neginf=0)).max(axis=1)
    tilt = unless_cancelled(slopes(gradient, best, doses)[:, 0], 100 * sizes / np.ptp(doses))
    curvature = slopes(utility, best, doses, order=2).item()
    return Quantity("dose of best utility", best.item(), -tilt / curvature, is_dose=True)


def best_at_the_lowest_dose(
    fits: Fits, stated: Mapping[str, float] | str, scale: Literal["mean", "link"]
) -> Array:
    truth = fits.truth
    means = {name: fits.mean(name, truth.doses, scale) for name in truth.curves}
    if isinstance(stated, str):
        utilities = parse_formula(stated, list(means)).mean(truth.doses, **means)
    else:
        utilities = sum(weight * means[truth.outcome(name)] for name, weight in stated.items())
    # Doses crowd at the ends, where rounding alone would decide.
    return np.asarray(
        truth.doses[np.argmax(utilities, axis=-1)] - truth.low < 1e-6 * np.ptp(truth.doses)
    )
