"""One set of assumptions about the truth, as criteria see it."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Literal, TypeAlias

import numpy as np

from dosedesign.base.arrays import Array
from dosedesign.base.errors import InputError, under
from dosedesign.base.names import canonical, resolve
from dosedesign.base.numerics.sampling import (
    showing,
    starting_doses,
)
from dosedesign.contracts.curve import Curve
from dosedesign.contracts.laws import Family
from dosedesign.contracts.response import Response

Scale: TypeAlias = Literal["mean", "link"]


@dataclass(frozen=True, eq=False)
class Scenario:
    """A curve for every outcome on the doses from `low` to `high`, and how outcomes scatter."""

    name: str
    weight: float
    low: float
    high: float
    curves: Mapping[str, Curve]
    """On the scale of each outcome's link."""
    covariance: Array
    """Of normal outcomes with a constant sd. Any other counts as having an sd of 1."""
    control_covariance: Array | None
    control_mean: Mapping[str, float]
    normal: bool = True
    """Whether the curves are the means of normal outcomes with just that covariance."""
    responses: Callable[[], tuple[Response, ...]] = tuple
    """The drug's, and then the control's. Made late, as normal outcomes seldom need them."""
    shared: Mapping[str, str] = field(default_factory=dict)
    """For a parameter that is another one, the name that both go by."""

    @cached_property
    def parameters(self) -> tuple[str, ...]:
        """The estimated parameters, such as `efficacy.ed50`. The control's come last."""
        drug = [f"{name}.{each}" for name, curve in self.curves.items() for each in curve.estimated]
        control = [] if self.control_covariance is None else self.curves
        own = (label for label in drug if label not in self.shared)
        return (*own, *(f"control.{name}" for name in control))

    @property
    def nuisance(self) -> tuple[str, ...]:
        """Those that are estimated too, but are of interest only if a criterion names them."""
        return self.responses()[0].nuisance

    def index(self, parameter: str) -> int:
        """A parameter's place in `parameters` and then `nuisance`, however its name is spelled."""
        if parameter in self.parameters:
            return self.parameters.index(parameter)
        names = (*self.parameters, *self.nuisance)
        for name, curve in self.curves.items():
            for each in (*curve.values, *self.family(name).nuisance):
                known = f"{name}.{each}" not in names and each not in curve.estimated
                if known and canonical(parameter) == canonical(f"{name}.{each}"):
                    raise InputError(f"'{parameter}' is known, not estimated; leave it out")
        label = resolve(parameter, (*names, *self.shared), "parameter")
        return names.index(self.shared.get(label, label))

    def outcome(self, name: str) -> str:
        """The outcome that `name` stands for."""
        return resolve(name, self.curves, "outcome")

    def family(self, outcome: str) -> Family:
        return self.responses()[0].families[outcome]

    def labels(self, outcome: str) -> list[str]:
        """The names in `parameters` of an outcome's estimated parameters."""
        own = (f"{outcome}.{name}" for name in self.curves[outcome].estimated)
        return [self.shared.get(label, label) for label in own]

    def mean(self, outcome: str, doses: Array, scale: Scale = "mean") -> Array:
        """An outcome's mean at each dose, or with `scale="link"` its curve."""
        outcome = self.outcome(outcome)
        curve = self.curves[outcome].mean(doses)
        return curve if self.normal or scale == "link" else self.family(outcome).mean(curve)

    def gradient(self, outcome: str, doses: Array, scale: Scale = "mean") -> Array:
        """The gradient of that mean in all parameters, shaped (doses, parameters)."""
        outcome = self.outcome(outcome)
        curve = self.curves[outcome]
        gradient = np.zeros((len(self.parameters), len(doses)))
        for label, row in zip(self.labels(outcome), curve.gradient(doses), strict=True):
            gradient[self.parameters.index(label)] += row
        if not self.normal and scale == "mean":
            gradient *= np.exp(self.family(outcome).log_slope(curve.mean(doses)))
        return gradient.T

    @cached_property
    def linked(self) -> list[str]:
        """The outcomes whose mean is not their curve."""
        return [] if self.normal else [n for n in self.curves if self.family(n).link != "identity"]

    @cached_property
    def doses(self) -> Array:
        """Ascending doses over the whole range, dense enough to show the curves' features."""

        def profiles(doses: Array) -> Array:
            rows = []
            for name, curve in self.curves.items():
                with under(f"outcomes.{name}"):
                    rows.append(curve.finite_profile(doses))
            rows += [self.mean(name, doses)[None] for name in self.linked]
            return np.concatenate(rows).T[None]

        landmarks = [curve.landmarks for curve in self.curves.values()]
        links = [self.curves[name].mean for name in self.linked]
        return showing(profiles, starting_doses(self.low, self.high, landmarks), links)
