"""A model of several factors as a curve over a region's arms, and along one factor."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np

from dosedesign.base.arrays import TINY, Array
from dosedesign.base.numerics.gradients import Gradient, Tangent
from dosedesign.base.numerics.lines import Sample
from dosedesign.contracts.curve import Curve, call
from dosedesign.contracts.model import Model
from dosedesign.contracts.region import Factor, Region
from dosedesign.contracts.surveys import POINTS, Survey, Watched, surveyed

_PROBES = 64


class _OfFactors(Model):
    """It gives a model of factors the one argument that every curve has."""

    def __init__(self, inner: Model) -> None:
        self.inner, self.name, self.__doc__ = inner, inner.name, inner.__doc__
        self.parameters, self.fixed, self.ranges = inner.parameters, inner.fixed, inner.ranges
        self.broadcasts, self.tested, self.costly = inner.broadcasts, inner.tested, False

    def columns(self, doses: Array) -> list[Array]:
        """The values of the inner model's factors."""
        raise NotImplementedError

    def mean(self, doses: Array, /, **values: Any) -> Any:
        return self.inner.mean(*self.columns(doses), **values)

    @property
    def gradient(self) -> Any:  # type: ignore[override]
        return None if self.inner.gradient is None else self._gradient

    @property
    def may_kink(self) -> bool:
        return self.inner.may_kink

    def fault(self, low: float, high: float, values: Mapping[str, float]) -> str | None:
        return self.inner.fault(low, high, values)

    def typical(self, low: float, high: float) -> Mapping[str, float]:
        return self.inner.typical(low, high)

    def usual_bounds(
        self, low: float, high: float, values: Mapping[str, float]
    ) -> Mapping[str, tuple[float, float]]:
        return self.inner.usual_bounds(low, high, values)

    def _gradient(self, doses: Array, /, **values: Any) -> Any:
        assert self.inner.gradient is not None
        return self.inner.gradient(*self.columns(doses), **values)

    def _linear_in(self, candidates: Sequence[str]) -> tuple[str, ...] | None:
        return self.inner._linear_in(candidates)

    def _watched(self, /, *doses: Array, **values: Any) -> list[Any]:
        return self.inner._watched(*self.columns(doses[0]), **values)


class OverArms(_OfFactors):
    def __init__(self, inner: Model, region: Region) -> None:
        super().__init__(inner)
        self.region, self._places = region, [region.names.index(name) for name in inner.factors]

    def columns(self, doses: Array) -> list[Array]:
        points = self.region.points(np.asarray(doses))
        return [points[..., place] for place in self._places]

    def _curve(self, values: Mapping[str, float], estimated: tuple[str, ...], *_: float) -> Curve:
        return Surface(self, values, estimated, *self.region.extent)


class Along(_OfFactors):
    """Its dose is one factor, and the others stay `at` their values."""

    def __init__(self, inner: Model, factor: str, at: Mapping[str, float]) -> None:
        super().__init__(inner)
        self._factor, self._at = factor, dict(at)

    def columns(self, doses: Array) -> list[Array]:
        doses = np.asarray(doses)
        own = {self._factor: doses} | {n: np.full(doses.shape, v) for n, v in self._at.items()}
        return [own[name] for name in self.inner.factors]


@dataclass(frozen=True, eq=False)
class Surface(Curve):
    """A curve over arms. `low` and `high` only tell a fit the size of the factors."""

    model: OverArms

    def tangent(self, doses: Array) -> Tangent:
        return super().tangent(self.model.region.arms(self.model.region.points(doses)))

    @property
    def spread_doses(self) -> Array:
        return self.model.region.arms(self.model.region.scattered(_PROBES // 4))

    @property
    def placebo(self) -> Array:
        return self.model.region.placebo

    @cached_property
    def scan(self) -> Array:
        region = self.model.region
        return region.arms(self._survey.points if region.has_ranges else region.listed)

    def tops(self, heights: Callable[[Array], Array], accuracy: float, above: float) -> Array:
        region, own = self.model.region, heights(self.scan)
        if not region.has_ranges:
            return self.scan[[own.argmax()]]
        points = self._survey.peaks(lambda at: heights(region.arms(at)), own, accuracy, above)[0]
        return np.append(self.scan[[own.argmax()]], region.arms(points))

    def along(self, factor: Factor, at: Mapping[str, float]) -> Curve:
        model = Along(self.model.inner, factor.name, at)
        return Curve(model, self.values, self.estimated, factor.low, factor.high)

    def columns(self, doses: Array) -> list[Array]:
        return self.model.columns(doses)

    def dose_name(self, dose: Any) -> Any:
        return self.model.region.combinations(np.array([dose]))[0]

    @cached_property
    def _survey(self) -> Survey:
        return survey_of(
            self.model.region, [self], [], lambda arms: self.mean(arms)[None], POINTS // 10
        )

    @cached_property
    def _gradient(self) -> Gradient:
        probes = self.model.region.arms(self.model.region.scattered(_PROBES))
        return Gradient(self._mean, self._supplied, self.values, self._ranges, probes)


def survey_of(
    region: Region,
    curves: Sequence[Curve],
    links: Sequence[Callable[[Array], Array]],
    profile: Callable[[Array], Array],
    budget: int = POINTS,
) -> Survey:
    """That resolves each row of the `profile` (rows, arms) by its own size."""

    @np.errstate(all="ignore")
    def scaled(first: Array) -> Sample:
        rows = np.nan_to_num(profile(region.arms(first)), posinf=0, neginf=0)
        centres = rows.mean(axis=1)
        sizes = rows.std(axis=1) + 1e-9 * np.abs(rows).max(axis=1) + TINY
        return lambda at: np.nan_to_num((profile(region.arms(at)).T - centres) / sizes).clip(
            -1e9, 1e9
        )[:, None]

    return surveyed(region, scaled, watched(region, curves, links), budget)


def watched(
    region: Region, curves: Sequence[Curve], links: Sequence[Callable[[Array], Array]]
) -> Watched:
    """`links` give curves on the scale of a link, for one scenario or a stack of them."""
    arguments = [partial(call, c.model, c.model._watched, values=c.values) for c in curves]

    def columns(functions: Sequence[Callable[[Array], Any]], points: Array) -> Array:
        arms = region.arms(points)
        rows = [np.reshape(function(arms), (-1, len(points))) for function in functions]
        return np.concatenate([np.empty((0, len(points))), *rows]).T

    return Watched(partial(columns, links), partial(columns, arguments))
