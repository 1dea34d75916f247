"""The operating characteristics of analysed trials, each with its Monte Carlo error."""

import math
from collections.abc import Sequence
from contextlib import suppress
from typing import Any

import numpy as np

from dosedesign.analysis.mcpmod.models import distinct_models
from dosedesign.analysis.planning.arms import ArmSizes
from dosedesign.analysis.results.simulation import LevelShare, ModelShare, Spread, TargetSpread
from dosedesign.analysis.simulation.analysis import (
    Analysed,
    McpMod,
    deciding_criterion,
    true_targets,
)
from dosedesign.analysis.testing.candidates import Candidates
from dosedesign.base.arrays import Array
from dosedesign.contracts.criterion import Quantity
from dosedesign.contracts.scenario import Scenario
from dosedesign.design.objective.estimands import is_at_an_end
from dosedesign.design.objective.features import UnusableScenarios
from dosedesign.design.objective.precision import Precision
from dosedesign.trial.problem.problem import Problem


class TrueValues:
    """A scenario's own values, and the spread that large-sample theory predicts for them."""

    def __init__(self, problem: Problem, scenario: Scenario, arms: ArmSizes) -> None:
        self._scenario, curves = scenario, scenario.curves
        values = {f"{name}.{key}": v for name, c in curves.items() for key, v in c.values.items()}
        values |= {f"control.{name}": mean for name, mean in scenario.control_mean.items()}
        precision = None
        with suppress(UnusableScenarios):  # A truth in which a drug does nothing has no ED50.
            precision = Precision(problem.replace(allocation={}), scenario)

        def predicted(gradients: Array) -> Array:
            if precision is None:
                return np.full(len(gradients), math.inf)
            return np.sqrt(precision.variances(arms.design, gradients) / arms.total)

        sds = predicted(np.eye(len(scenario.parameters)))
        self._parameters = {
            label: (index, values[label], sd)
            for index, (label, sd) in enumerate(zip(scenario.parameters, sds, strict=True))
            if label in values and (arms.control or not label.startswith("control."))
        }
        self.lost = [label for label, (*_, sd) in self._parameters.items() if sd == math.inf]
        self._targets: list[tuple[Quantity, float]] = []
        for _, quantities in true_targets(problem, scenario):
            for each in quantities:
                sd = math.inf if is_at_an_end(each, scenario) else predicted(each.gradient[None])[0]
                self._targets.append((each, sd))

    def characteristics(
        self, trials: Analysed, mcpmod: McpMod | None, *, planned: bool
    ) -> dict[str, Any]:
        """The keys of a `Simulation`. Only a design that is `planned` has predictions."""
        good, (power, error) = trials.fitted, rejection_rate(trials)
        parameters = {
            label: Spread(truth=value, **_spread(trials.parameters[good, index], sd, planned))
            for label, (index, value, sd) in self._parameters.items()
            if mcpmod is None
        }
        intervals = mcpmod is None or mcpmod.resamples > 0
        targets = [
            self._target(*each, trials.targets[good, index], planned=planned, intervals=intervals)
            for index, each in enumerate(self._targets)
        ]
        return {
            "failed": int((~good).sum()),
            "on_bound": int(trials.on_bound[good].sum()),
            "untested": int(np.isnan(trials.rejected).sum()),
            "parameters": parameters,
            "targets": targets,
            "power": power,
            "power_error": error,
        }

    def _target(
        self, truth: Quantity, predicted: float, estimates: Array, *, planned: bool, intervals: bool
    ) -> TargetSpread:
        inside = ~np.isnan(estimates[:, 0])
        keys = _spread(estimates[:, 0], predicted, planned)
        own, lower, upper = estimates[inside].T
        slack = 1e-7 * np.ptp(self._scenario.ends(truth.along)) * truth.is_dose
        # An interval with no upper end goes beyond the highest dose.
        covered = (lower - slack <= truth.value) & ~(truth.value > upper + slack)
        coverage = _share(covered if intervals else ())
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
            estimates=len(own),
            **keys,
        )


def rejection_rate(trials: Analysed) -> tuple[float | None, float | None]:
    """A trial that allows no test does not reject."""
    return _share(() if np.isnan(trials.rejected).all() else trials.rejected == 1)


def choices(test: Candidates, trials: Analysed, mcpmod: McpMod) -> dict[str, Any]:
    """How often each model is selected, and each level or none is taken forward."""
    names = [model.name for model in distinct_models(test.problem, test.outcome)]
    shares = zip(names, trials.models.mean(axis=0), strict=True)
    models = [ModelShare(name=name, share=share) for name, share in shares]
    if deciding_criterion(test.problem) is None:
        return {"models": models, "selected": []}
    taken = np.where((trials.rejected == 1) | (0 not in mcpmod.levels), trials.level, np.nan)
    levels = [LevelShare(dose=d, share=np.mean(taken == d)) for d in mcpmod.levels if d]
    none = LevelShare(dose=None, share=np.mean(np.isnan(taken) | (taken == 0)))
    return {"models": models, "selected": [*levels, none]}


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
