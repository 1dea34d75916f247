"""Where a fit looks for each parameter, and on which scale."""

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from dosedesign.base.arrays import Array
from dosedesign.contracts.curve import Curve
from dosedesign.contracts.laws import ANY_NUMBER, Nuisance
from dosedesign.contracts.model import Model

_WIDE = 250
"""A parameter with a typical value is searched up to this many times that value."""
_NARROW = 1e-3
"""And down to this part of it, or further if the data's doses lie closer together."""
_ENDLESS = 1e40
"""Stands in for no limit on a ratio, and leaves room to square it."""
_NUISANCE_RATIO = 1e5
"""A dispersion this far below the stated one is 0 for every purpose."""
_MARGIN = 5e-4
"""Of an interval such as a correlation's, at whose ends the law breaks down."""

_LINEAR: dict[tuple[type, tuple[str, ...]], tuple[str, ...]] = {}


class Parameter(NamedTuple):
    """With a `sign` it is searched by the log of its distance from `origin`, else as it is."""

    stated: float
    least: float = -math.inf
    most: float = math.inf
    linear: bool = False
    """Whether it is solved for, and not searched."""
    typical: float | None = None
    shapes: bool = True
    """False for a linear one that only its bounds keep from being solved for."""
    sign: int = 0
    origin: float = 0.0

    @classmethod
    def between(
        cls, stated: float, box: tuple[float, float], valid: tuple[float, float]
    ) -> "Parameter":
        least, most = box
        own = cls(min(max(stated, least), most), least, most)
        if valid[0] > -math.inf and valid[1] == math.inf:
            return own._replace(sign=1, origin=valid[0])
        if valid == ANY_NUMBER and least * most > 0:
            return own._replace(sign=1 if least > 0 else -1)
        return own

    def coordinate(self, value: Array | float) -> Array:
        return np.log(self.sign * (value - self.origin)) if self.sign else np.asarray(value)

    def value(self, coordinate: Array) -> Array:
        return self.origin + self.sign * np.exp(coordinate) if self.sign else coordinate

    def slope(self, value: Array) -> Array | float:
        """Of the value in the coordinate."""
        return value - self.origin if self.sign else 1.0

    @property
    def box(self) -> list[float]:
        """In coordinates."""
        if not self.sign:
            return [self.least, self.most]
        return sorted(math.log(abs(end - self.origin)) for end in (self.least, self.most))

    def draws(self, random: np.random.Generator, count: int, low: float, high: float) -> Array:
        """Coordinates at every scale that it may have: its own, a dose's, a rate's or none."""
        size, (lower, upper) = max(abs(low), abs(high)) or 1, self.box
        scales = [self.typical] if self.typical else [self.stated or 1, size, 1 / size, 1]
        decades = random.uniform(-1, 1, count) * random.choice([0.4, 0.7, 1.5, 4], count)
        signs = random.choice([1, 1, 1, 1, -1], count)
        values = random.choice(scales, count) * 10**decades * signs
        doses = random.uniform(low, high, count)
        points = self.coordinate(np.where(random.random(count) < 0.2, doses, values))
        if upper - lower == math.inf:
            return np.clip(points, lower, upper)
        inside = (points > lower) & (points < upper)
        return np.where(inside, points, random.uniform(lower, upper, count))


def curve_parameters(
    curve: Curve, bounds: Mapping[str, tuple[float, float]], finest: float
) -> dict[str, Parameter]:
    """`finest` is the least distance of two doses in the data, as a part of the range."""
    model, parameters = curve.model, {}
    typical = model.typical(curve.low, curve.high)
    usual = model.usual_bounds(curve.low, curve.high, curve.values)
    linear = _linear(curve, typical)
    for name in curve.estimated:
        stated, valid = curve.values[name], model.ranges.get(name, ANY_NUMBER)
        if name in linear and name not in bounds and name not in usual:
            parameters[name] = Parameter(stated, linear=True)
            continue
        least, most = usual.get(name) or _around(typical.get(name), valid, finest)
        # A function's defaults, or a stated value far outside, may be in other units.
        inside = least - _MARGIN * abs(least) <= stated <= most + _MARGIN * abs(most)
        if not model.tested or not inside:
            reach = [stated / 10, 10 * stated] if model.tested else _around(stated, valid, finest)
            least, most = min(least, *reach), max(most, *reach)
        least, most = bounds.get(name) or (min(least, stated), max(most, stated))
        inner = _inside(valid, stated)
        box = max(least, inner[0]), min(most, inner[1])
        parameters[name] = Parameter.between(stated, box, valid)._replace(
            typical=typical.get(name), shapes=name not in linear
        )
    return parameters


def nuisance_parameter(label: str, nuisance: Nuisance) -> Parameter:
    stated, (least, most) = nuisance
    box = _inside(nuisance.valid, stated)
    if most - least < math.inf:
        box = least + _MARGIN * (most - least), most - _MARGIN * (most - least)
    elif least > -math.inf and not label.endswith(".sd"):  # An sd has units, and may be anywhere.
        box = least + (stated - least) / _NUISANCE_RATIO, least + (stated - least) * _NUISANCE_RATIO
    return Parameter.between(stated, box, nuisance.valid)


def _around(
    typical: float | None, valid: tuple[float, float], finest: float
) -> tuple[float, float]:
    least, most = valid
    if not typical:
        return valid
    if least > -math.inf and most == math.inf:
        distance = typical - least
        return least + distance * _NARROW * min(1, 10 * finest), least + distance * _WIDE
    return -_WIDE * abs(typical), _WIDE * abs(typical)


def _inside(valid: tuple[float, float], stated: float) -> tuple[float, float]:
    """A closed interval within an open one."""
    least, most = valid
    if least > -math.inf and most == math.inf:
        nearest = max((stated - least) / _ENDLESS, 1e-12 * abs(least))
        return least + nearest, least + (stated - least) * _ENDLESS
    if most == math.inf:
        return valid
    margin = 1e-9 * min(most - least, abs(most) + abs(stated))
    return least + margin, most - margin


def _linear(curve: Curve, typical: Mapping[str, float]) -> tuple[str, ...]:
    """Judged at typical values, since the stated ones may flatten the curve."""
    model: Model = curve.model
    if not model.tested or vars(model):
        return replace(curve, values={**curve.values, **typical}).linear_in(far=True)
    key = type(model), curve.estimated
    if key not in _LINEAR:
        plain = dict.fromkeys((n for n in curve.estimated if n not in model.ranges), 1.0)
        low, high = curve.low, curve.high
        _LINEAR[key] = Curve(model, {**curve.values, **plain, **typical}, key[1], low, high).linear
    return _LINEAR[key]
