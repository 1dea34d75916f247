"""The operating characteristics of analysed trials, each with its Monte Carlo error."""

import math
from collections.abc import Sequence
from contextlib import suppress
from typing import Any

import numpy as np

from dosedesign.analysis.planning.arms import ArmSizes
from dosedesign.analysis.results.fit import interval
from dosedesign.analysis.results.simulation import Spread, TargetSpread
from dosedesign.analysis.simulation.analysis import Analysed
from dosedesign.base.arrays import Array
from dosedesign.base.errors import InputError
from dosedesign.contracts.criterion import Quantity
from dosedesign.contracts.registry import find_criterion
from dosedesign.contracts.scenario import Scenario
from dosedesign.design.objective.precision import Precision
from dosedesign.trial.problem.problem import Problem


class Truth:
    """A scenario's own values, and the spread that large-sample theory predicts for them."""

    def __init__(self, problem: Problem, scenario: Scenario, arms: ArmSizes) -> None:
        self._scenario, curves = scenario, scenario.curves
        values = {f"{name}.{key}": v for name, c in curves.items() for key, v in c.values.items()}
        values |= {f"control.{name}": mean for name, mean in scenario.control_mean.items()}
        precision = Precision(problem.replace(allocation={}), scenario)
        sds = np.sqrt(precision.variances(arms.design) / arms.total)
        self._parameters = {
            label: (index, values[label], sd)
            for index, (label, sd) in enumerate(zip(scenario.parameters, sds, strict=True))
            if label in values and (arms.control or not label.startswith("control."))
        }
        self.lost = [label for label, (*_, sd) in self._parameters.items() if sd == math.inf]
        self._targets: list[tuple[Quantity, float]] = []
        for _, criterion in find_criterion(problem.criterion).components():
            with suppress(InputError):
                for each in criterion.quantities(scenario):
                    [variance] = precision.variances(arms.design, each.gradient[None])
                    self._targets.append((each, math.sqrt(variance / arms.total)))

    def characteristics(self, trials: Analysed, *, planned: bool) -> dict[str, Any]:
        """The keys of a `Simulation`. Only a design that is `planned` has predictions."""
        good = trials.fitted
        parameters = {
            label: Spread(truth=value, **_spread(trials.parameters[good, index], sd, planned))
            for label, (index, value, sd) in self._parameters.items()
        }
        targets = [
            self._target(*each, trials.targets[good, index], trials.errors[good, index], planned)
            for index, each in enumerate(self._targets)
        ]
        power, error = _share(trials.rejected[~np.isnan(trials.rejected)])
        return {
            "failed": int((~good).sum()),
            "on_bound": int(trials.on_bound[good].sum()),
            "parameters": parameters,
            "targets": targets,
            "power": power,
            "power_error": error,
        }

    def _target(
        self, truth: Quantity, predicted: float, values: Array, errors: Array, planned: bool
    ) -> TargetSpread:
        inside = ~np.isnan(values)
        keys, own = _spread(values, predicted, planned), values[inside]
        lower, upper = interval(truth, own, errors[inside], self._scenario.low)
        slack = 1e-7 * (self._scenario.high - self._scenario.low) * truth.is_dose
        coverage = _share((lower - slack <= truth.value) & (truth.value <= upper + slack))
        sd, sd_error = keys["observed_sd"], None
        if sd:
            sd_error = float(np.std((own - own.mean()) ** 2)) / (2 * sd * len(own) ** 0.5)
        return TargetSpread(
            name=truth.name,
            truth=truth.value,
            bias=own.mean() - truth.value if len(own) else None,
            bias_error=sd and sd / len(own) ** 0.5,
            observed_sd_error=sd_error,
            coverage=coverage[0],
            coverage_error=coverage[1],
            out_of_range=_share(~inside)[0],
            out_of_range_error=_share(~inside)[1],
            **keys,
        )


def _spread(values: Array, predicted: float, planned: bool) -> dict[str, Any]:
    own = values[np.isfinite(values)]
    return {
        "mean": own.mean() if len(own) else None,
        "median": np.median(own) if len(own) else None,
        "observed_sd": own.std(ddof=1) if len(own) > 1 else None,
        "predicted_sd": predicted if planned and predicted < math.inf else None,
    }


def _share(events: Sequence[bool] | Array) -> tuple[float | None, float | None]:
    if not len(events):
        return None, None
    share = float(np.mean(events))
    return share, math.sqrt(share * (1 - share) / len(events))
