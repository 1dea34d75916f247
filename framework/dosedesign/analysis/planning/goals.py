"""What a number of patients is to achieve."""

from collections.abc import Mapping
from contextlib import suppress
from typing import Any, Literal, Protocol

import numpy as np
from scipy.special import ndtri

from dosedesign.analysis.planning.arms import ArmSizes
from dosedesign.analysis.planning.power import Test
from dosedesign.base.arrays import Array
from dosedesign.base.errors import InputError, under
from dosedesign.base.names import canonical
from dosedesign.contracts.registry import find_criterion
from dosedesign.contracts.scenario import Scenario
from dosedesign.design.objective.precision import Precision
from dosedesign.trial.problem.problem import Problem

Combine = Literal["min", "mean"]

_ANY_TARGET = ("target", "target-dose", "dose")


class Goal(Protocol):
    words: str

    def need(self, arms: ArmSizes) -> float:
        """About how many times as many patients it takes. At most 1 just if it is reached."""

    def reached(self, arms: ArmSizes) -> dict[str, Any]:
        """The keys of a `Size` that say so."""


class PowerGoal:
    def __init__(self, test: Test, power: float, combine: Combine) -> None:
        if not test.alpha < power < 1:
            raise InputError(f"must lie above alpha and below 1, not {power:g}", "power")
        self._test, self._power, self._combine = test, power, combine
        over = {"min": " under every scenario", "mean": " on average"}[combine]
        self.words = f"a power of {power:g}{over if len(test.scenarios) > 1 else ''}"

    def need(self, arms: ArmSizes) -> float:
        """A power's normal score grows with the root of the number of patients."""
        powers = self._test.powers(arms)
        own = powers.min() if self._combine == "min" else self._test.weights @ powers
        wanted, had = ndtri([self._power, np.clip(own, 1e-9, 1 - 1e-12)]) - ndtri(self._test.alpha)
        return float((wanted / max(had, 1e-3 * wanted)) ** 2)

    def reached(self, arms: ArmSizes) -> dict[str, Any]:
        test = self._test.result(arms)
        own = test.min_power if self._combine == "min" else test.mean_power
        return {
            "power": own,
            "min_power": test.min_power,
            "mean_power": test.mean_power,
            "test": test,
        }


class PrecisionGoal:
    """For each name, over the listed scenarios that have it."""

    def __init__(self, problem: Problem, wanted: Mapping[str, float], combine: Combine) -> None:
        self._problem, self._wanted, self._combine = problem, wanted, combine
        self._parts: dict[str, list[tuple[float, Precision, Array]]] = {name: [] for name in wanted}
        bare, faults = problem.replace(allocation={}), {}
        for scenario in (each.scenario for each in problem.listed):
            precision = Precision(bare, scenario)
            for name, parts in self._parts.items():
                try:
                    parts.append((scenario.weight, precision, _gradient(problem, scenario, name)))
                except InputError as error:
                    faults[name] = error
        for name, limit in wanted.items():
            with under("standard_error"):
                if not self._parts[name]:
                    raise faults[name]
                if limit <= 0:
                    raise InputError(f"must be above 0, not {limit:g}", name)
        self.words = " and ".join(f"a standard error of {v:g} for {n}" for n, v in wanted.items())

    def need(self, arms: ArmSizes) -> float:
        return max((error / self._wanted[name]) ** 2 for name, error in self._errors(arms).items())

    def reached(self, arms: ArmSizes) -> dict[str, Any]:
        return {"standard_errors": self._errors(arms)}

    def _errors(self, cohort: ArmSizes) -> dict[str, float]:
        arms, errors = cohort.with_enrolled(self._problem), {}
        for name, parts in self._parts.items():
            own = np.sqrt([p.variances(arms.design, g[None])[0] / arms.total for _, p, g in parts])
            mean = np.average(own, weights=[weight for weight, *_ in parts])
            errors[name] = float(own.max() if self._combine == "min" else mean)
        return errors


def _gradient(problem: Problem, scenario: Scenario, name: str) -> Array:
    """Of a parameter, or of the target whose name has these words."""
    labels = map(canonical, (*scenario.parameters, *scenario.shared))
    if canonical(name) not in labels and "." not in name.strip("0123456789."):
        quantities = find_criterion(problem.criterion).quantities(scenario)
        own = [q for q in quantities if canonical(name) in (*_ANY_TARGET, canonical(q.name))]
        own = own or [q for q in quantities if canonical(name) in canonical(q.name)]
        if len(own) == 1:
            return own[0].gradient
        if quantities:
            choices = "; ".join(q.name for q in quantities)
            raise InputError(f"'{name}' must name a parameter, or just one of: {choices}")
        if canonical(name) in _ANY_TARGET:
            raise InputError("the criterion has no target dose; name a parameter, or set one")
    with suppress(InputError):
        for each in find_criterion(problem.criterion).quantities(scenario):
            if canonical(each.name) == canonical(name):
                return each.gradient
    if (index := scenario.index(name)) >= len(scenario.parameters):
        raise InputError(f"'{name}' is a nuisance parameter; name one of the curves'")
    return np.asarray(np.eye(len(scenario.parameters))[index])
