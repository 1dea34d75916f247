"""One set of assumptions about the truth, as criteria see it."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Literal, TypeAlias, cast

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
from dosedesign.contracts.region import Region
from dosedesign.contracts.response import Response
from dosedesign.contracts.surface import Surface, survey_of
from dosedesign.contracts.surveys import POINTS, Survey, quadrature

Scale: TypeAlias = Literal["mean", "link"]
_HIGHEST_ARMS = 20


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
    region: Region | None = None
    """With several factors. There is then no `low` and `high`, and doses are arrays of arms."""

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

    def factor(self, name: str) -> str:
        """The factor that `name` stands for."""
        return resolve(name, self.factors, "factor")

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

    @property
    def factors(self) -> tuple[str, ...]:
        """Their names; none if the arms have a single dose."""
        return self.region.names if self.region else ()

    @cached_property
    def doses(self) -> Array:
        """Ascending doses over the whole range, dense enough to show the curves' features."""
        if self.region:
            return self.region.arms(self.survey.points if self.survey else self.region.listed)
        landmarks = [curve.landmarks for curve in self.curves.values()]
        start = starting_doses(self.low, self.high, landmarks)
        return showing(lambda doses: self._profile(doses).T[None], start, self._links)

    @cached_property
    def survey(self) -> Survey | None:
        """Of factors that have ranges."""
        if not self.region or not self.region.has_ranges:
            return None
        return survey_of(
            self.region, [*self.curves.values()], self._links, self._profile, POINTS // 4
        )

    def along(self, factor: str, at: Mapping[str, float] | None = None) -> "Scenario":
        """The scenario whose dose is this factor. The others are 0, or as `at` says."""
        if not self.region:
            raise InputError("is for a problem with several factors; leave it out", "along")
        with under("along"):
            own = self.region.factors[self.factors.index(self.factor(factor))]
        others = dict.fromkeys((name for name in self.factors if name != own.name), 0.0)
        with under("at"):
            others |= {resolve(n, others, "other factor"): v for n, v in (at or {}).items()}
            for name, low, high, _ in self.region.factors:
                if name in others and not low <= others[name] <= high:
                    raise InputError(
                        f"must be from {low:g} to {high:g}, not {others[name]:g}", name
                    )
            if self.region.alone and any(others.values()):
                raise InputError("must be left out, since an arm has only one regimen")
        curves = {name: cast(Surface, c).along(own, others) for name, c in self.curves.items()}
        return replace(self, low=own.low, high=own.high, curves=curves, region=None)

    def mean_rule(self, cells: int, order: int) -> tuple[Array, Array]:
        """With several factors: arms and weights for a mean over all. Ranges get a Gauss rule."""
        assert self.region is not None
        if self.survey is None:
            return self.doses, np.full(len(self.doses), 1 / len(self.doses))
        points, weights = quadrature(self.survey, cells, order)
        return self.region.arms(points), weights

    def tops(self, function: Callable[[Array], Array], heights: Array, above: float) -> Array:
        """With several factors: the peaks of a function that has these `heights` on `doses`."""
        region = self.region
        assert region is not None
        if self.survey is None:
            high = np.flatnonzero(heights > above)
            return self.doses[high[np.argsort(-heights[high])[:_HIGHEST_ARMS]]]
        accuracy = 1e-11 * np.abs(heights).max()
        found = self.survey.peaks(lambda at: function(region.arms(at)), heights, accuracy, above)
        return region.arms(found[0])

    def ends(self, factor: str | None = None) -> tuple[float, float]:
        """The lowest and the highest dose; with factors, the values of one or of all."""
        if self.region is None:
            return self.low, self.high
        if factor is None:
            return self.region.extent
        return self.region.factors[self.factors.index(factor)][1:3]

    def dose_name(self, dose: Any) -> Any:
        """What messages format."""
        return next(iter(self.curves.values())).dose_name(dose)

    @property
    def _links(self) -> list[Callable[[Array], Array]]:
        return [self.curves[name].mean for name in self.linked]

    def _profile(self, doses: Array) -> Array:
        rows = []
        for name, curve in self.curves.items():
            with under(f"outcomes.{name}"):
                rows.append(curve.finite_profile(doses))
        return np.concatenate([*rows, *(self.mean(name, doses)[None] for name in self.linked)])
