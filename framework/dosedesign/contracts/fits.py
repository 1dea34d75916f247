"""Many fits of one scenario's curves, as a criterion sees them."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from dosedesign.base.arrays import Array
from dosedesign.contracts.curve import fill_gradient, stacked_means, with_columns
from dosedesign.contracts.scenario import Scale, Scenario


@dataclass(frozen=True, eq=False)
class Fits:
    truth: Scenario
    values: Mapping[str, Array]
    """For each of the truth's parameters that was fitted, one estimate a trial."""

    def __len__(self) -> int:
        return len(next(iter(self.values.values())))

    @property
    def stacked(self) -> bool:
        """Whether `mean` and `gradient` can be used."""
        return all(each.exact and each.model.broadcasts for each in self.truth.curves.values())

    def scenario(self, trial: int) -> Scenario:
        truth, own = self.truth, {label: float(v[trial]) for label, v in self.values.items()}
        curves = {n: replace(c, values=self._named(n, own)) for n, c in truth.curves.items()}
        means = {n: own.get(f"control.{n}", mean) for n, mean in truth.control_mean.items()}
        return replace(truth, curves=curves, control_mean=means)

    def mean(self, outcome: str, doses: Array, scale: Scale = "mean") -> Array:
        """For one row of doses, or one row a trial: (trials, doses)."""
        model, values = self.truth.curves[outcome].model, self._columns(outcome)
        curve = np.zeros((len(self), doses.shape[-1]))
        curve += stacked_means(model, doses, values, len(self))
        return np.asarray(curve if scale == "link" else self.truth.family(outcome).mean(curve))

    def gradient(self, outcome: str, doses: Array, scale: Scale = "mean") -> Array:
        """At one dose a trial, shaped (trials, 1): (trials, parameters)."""
        curve, parameters = self.truth.curves[outcome], self.truth.parameters
        rows = np.empty((len(curve.estimated), len(self), 1))
        fill_gradient(rows, curve.model, curve.estimated, doses, self._columns(outcome))
        gradient = np.zeros((len(self), len(parameters)))
        for label, row in zip(self.truth.labels(outcome), rows, strict=True):
            gradient[:, parameters.index(label)] += row[:, 0]
        if scale == "mean":
            link = self.mean(outcome, doses, "link")
            gradient *= np.exp(self.truth.family(outcome).log_slope(link))
        return gradient

    def _columns(self, outcome: str) -> dict[str, Any]:
        return self._named(outcome, {label: v[:, None] for label, v in self.values.items()})

    def _named(self, outcome: str, values: Mapping[str, Any]) -> dict[str, Any]:
        return with_columns(
            self.truth.curves[outcome], map(values.__getitem__, self.truth.labels(outcome))
        )
