"""The gradient of a mean in its parameters: by the best method at hand, and by a second one."""

import warnings
from collections.abc import Callable, Mapping, Sequence
from functools import cached_property
from typing import Any, TypeAlias

import numpy as np

from dosedesign.base.arrays import Array, Mask
from dosedesign.base.errors import InputError, PluginError, UnsoundGradient
from dosedesign.base.numerics.differences import Differences, Estimate

Values: TypeAlias = Mapping[str, Any]
Function: TypeAlias = Callable[[Array, Values], Array]
"""Of doses and parameter values: a mean, or a gradient shaped (parameters, ..., doses)."""
Tangent: TypeAlias = tuple[Array, Mask]
"""A gradient, and the doses at which the mean has none. There the gradient holds zeros."""

NOISE_AT_MOST = 1e-4
"""A numerical gradient with a larger relative error could not support a useful certificate."""
_NUDGE = 1e-12
"""Relative to the parameters. A dose that so small a change takes across a kink lies on it."""
_NUDGE_OF_ZERO = 1e-40
_LEAST_JUMP = 1e-6
"""Relative to the size of a derivative. A smaller jump could not show in a certificate."""
_OTHER_STRIDE = (5**0.5 - 1) / 2
"""Irrational, so that the second method shares no node with the first."""
_IMAGINARY = 1e-20
"""A complex step subtracts nothing, so it can be far too short for any truncation error."""
_AGREEMENT = 10
"""An exact derivative is confirmed if it lies within this many errors of the differences."""


def across_kinks(
    gradient: Function, doses: Array, values: Values, names: Sequence[str], probes: Array
) -> Tangent:
    """The gradient, if it is the same on both sides of the parameters' values.

    On a kink a formula gives the derivative of whichever side its spelling favours, and neither
    is information. `probes` are doses that show the gradient's usual size.
    """

    def sides(doses: Array, nudge: float) -> Array:
        # Unlike factors, so that a kink at a ratio or a product of two parameters moves too.
        shifts = {
            name: nudge * (2 + index) ** 0.5 * (abs(values[name]) + _NUDGE_OF_ZERO)
            for index, name in enumerate(names)
        }
        moved = [{**values, **{n: values[n] + sign * shifts[n] for n in names}} for sign in (-1, 1)]
        return np.array([gradient(doses, each) for each in moved])

    with np.errstate(all="ignore"):
        both = sides(np.concatenate([doses, probes]), _NUDGE)
        usual = np.fmax.reduce(np.abs(both[0]), axis=-1, keepdims=True)
        below, above = both[..., : len(doses)]
        jumps = np.abs(above - below)
        kinked = jumps > _LEAST_JUMP * usual
        if kinked.any():
            # A steep but smooth derivative changes in proportion to the nudge. A jump does not.
            far_below, far_above = sides(doses, 100 * _NUDGE)
            kinked &= jumps > np.abs(far_above - far_below) / 10
        on_kink = kinked.any(axis=0)
        return np.where(on_kink, 0.0, (below + above) / 2), on_kink


class Gradient:
    """The `supplied` gradient if there is one, else a complex step, else differences.

    A complex step is used where differences confirm it on `probes`: doses that show the curve.
    """

    def __init__(
        self,
        mean: Function,
        supplied: Function | None,
        values: Values,
        ranges: Mapping[str, tuple[float, float]],
        probes: Array,
    ) -> None:
        """`ranges` has the valid interval of each parameter to differentiate in."""
        self._mean, self._supplied, self._values = mean, supplied, values
        self._ranges, self._probes = ranges, probes
        self._names = list(ranges)

    def __call__(self, doses: Array) -> Tangent:
        if self._exact is None:
            return self._by_differences(doses)
        ends = self._probes[[0, len(self._probes) // 2, -1]]
        gradient, kinked = across_kinks(self._exact, doses, self._values, self._names, ends)
        broken = ~np.isfinite(gradient).all(axis=0)
        if self._supplied is None and broken.any():  # Such as a complex power of dose 0.
            gradient[:, broken], kinked[broken] = self._by_differences(doses[broken])
        return gradient, kinked

    def disagreement(self, doses: Array, gradient: Array) -> Array:
        """How far a gradient (parameters, doses) lies from what a second method gives."""
        second = self._estimates(doses, _OTHER_STRIDE)
        distance: Array = np.nan_to_num(np.abs(gradient - second.derivative), nan=0.0)
        if self._exact is None:
            return distance
        return np.where(distance <= self._allowance(second), 0.0, distance)

    @property
    def steps(self) -> dict[str, float]:
        """For each parameter, a small change that still shows in the mean."""
        return dict(zip(self._names, (each.step for each in self._differences), strict=True))

    @property
    def usual_errors(self) -> Array:
        """For each parameter, the noise to expect in its derivative."""
        return np.asarray([each.error * each.scale for each in self._differences])

    @property
    def noise_of_mean(self) -> float:
        return float(min(each.error * each.scale * each.step for each in self._differences))

    @cached_property
    def _differences(self) -> list[Differences]:
        def varied(name: str) -> Callable[[Array, float], Array]:
            return lambda doses, value: self._mean(doses, {**self._values, name: value})

        means = self._mean(self._probes, self._values)
        probes, means = self._probes[np.isfinite(means)], means[np.isfinite(means)]
        if not len(probes):
            raise InputError("the mean is not finite at any dose; change the parameters")
        return [
            Differences(varied(name), self._values[name], valid, probes, means)
            for name, valid in self._ranges.items()
        ]

    @cached_property
    def _exact(self) -> Function | None:
        if self._supplied is not None:
            return self._supplied
        for name, differences in zip(self._names, self._differences, strict=True):
            if differences.error > NOISE_AT_MOST:
                raise UnsoundGradient(
                    f"no step gives a steady derivative in '{name}': the mean is too noisy or "
                    "jumps. Tighten the tolerances of any numerical method inside the model to "
                    "1e-10, or give its gradient"
                )
        try:
            gradient = self._by_complex_step(self._probes, self._values)
        except (InputError, PluginError):
            return None
        second = self._estimates(self._probes, 1.0)
        compared = np.isfinite(gradient + second.derivative)
        wrong = compared & (np.abs(gradient - second.derivative) > self._allowance(second))
        return self._by_complex_step if compared.mean() > 0.5 and not wrong.any() else None

    def _allowance(self, estimate: Estimate) -> Array:
        # Where only the second derivative jumps, roughness shows but a tenth of the error.
        errors = self.usual_errors[:, None] + 10 * estimate.roughness
        allowance: Array = _AGREEMENT * (errors + 1e-13 * np.abs(estimate.derivative))
        return allowance

    def _by_complex_step(self, doses: Array, values: Values) -> Array:
        rows = []
        with warnings.catch_warnings():
            warnings.simplefilter("error")  # Discarding an imaginary part only warns.
            for name, differences in zip(self._names, self._differences, strict=True):
                step = _IMAGINARY * differences.step
                rows.append(
                    self._mean(doses, {**values, name: values[name] + 1j * step}).imag / step
                )
        return np.array(rows)

    def _by_differences(self, doses: Array) -> Tangent:
        derivatives, roughness = self._estimates(doses, 1.0)
        # Where even the shortest step gave no number, the gradient stays NaN and is refused.
        kinked = np.asarray(np.isnan(derivatives).any(axis=0) & np.isfinite(roughness).all(axis=0))
        return np.where(kinked, 0.0, derivatives), kinked

    def _estimates(self, doses: Array, stride: float) -> Estimate:
        means = self._mean(doses, self._values)
        estimates = np.array([each(doses, means, stride) for each in self._differences])
        return Estimate(estimates[:, 0], estimates[:, 1])


def linear_parameters(
    mean: Function, values: Values, candidates: Sequence[str], doses: Array, *, far: bool
) -> tuple[str, ...]:
    """As many of the candidates as the mean is jointly linear in: nearby, or also `far` away."""
    # A factor of 0 would make every parameter behind it look linear.
    generic = {name: value or float(name in candidates) for name, value in values.items()}

    def line(names: Sequence[str], reach: Sequence[float] = (0, 1, 2)) -> list[Array]:
        steps = {name: (0.3 + 0.1 * index) * generic[name] for index, name in enumerate(names)}
        return [
            mean(
                doses, {name: value + times * steps.get(name, 0) for name, value in generic.items()}
            )
            for times in reach
        ]

    def straight(first: Array, middle: Array, last: Array) -> bool:
        rounding = 1e-9 * np.abs(last - first).max() + 1e-14 * np.abs(last).max()
        return bool(np.abs(first - 2 * middle + last).max() <= rounding)

    linear: list[str] = []
    for name in candidates:
        alone = line([name])
        matters = np.abs(alone[2] - alone[0]).max() > 1e-12 * np.abs(alone[0]).max()
        if not (matters and straight(*alone) and straight(*line([*linear, name]))):
            continue
        # Only now far away, where a clipped curve bends.
        if not far or straight(*line([*linear, name], (-90, 10, 110))):
            linear.append(name)
    return tuple(linear)
