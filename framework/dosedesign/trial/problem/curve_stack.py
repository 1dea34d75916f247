"""One outcome's curves in many scenarios."""

from collections.abc import Sequence

import numpy as np

from dosedesign.base.arrays import Array
from dosedesign.base.numerics.gradients import Tangent
from dosedesign.contracts.curve import Curve, call, exact_tangent


class CurveStack:
    """One outcome's curves across the scenarios, in as few calls as its model allows."""

    def __init__(self, curves: Sequence[Curve]) -> None:
        first = curves[0]
        self.model, self.estimated = first.model, first.estimated
        self._curves = [first] if all(c.values == first.values for c in curves) else curves
        self._together = first.exact and (len(self._curves) == 1 or first.model.broadcasts)
        self.smooth = self._together and not first.model.may_kink
        self.values: dict[str, Array | float] = dict(first.values)
        if self._together and len(self._curves) > 1:
            self.values = {n: np.array([c.values[n] for c in curves])[:, None] for n in self.values}

    def mean(self, doses: Array) -> Array:
        """Shaped (scenarios or 1, doses)."""
        means = np.empty((len(self._curves), len(doses)))
        if self._together:
            means[:] = call(self.model, self.model.mean, doses, self.values)
        else:
            means[:] = [curve.mean(doses) for curve in self._curves]
        return means

    def tangent(self, doses: Array) -> Tangent:
        """Shaped (parameters, scenarios or 1, doses) and (scenarios or 1, doses)."""
        if self._together and len(self._curves) > 1 and self.estimated:
            return exact_tangent(self._curves[0], doses, self.values)
        gradients, kinks = zip(*(curve.tangent(doses) for curve in self._curves), strict=True)
        return np.stack(gradients, axis=1), np.array(kinks)

    def errors(self, doses: Array) -> Array:
        return np.stack([curve.gradient_errors(doses) for curve in self._curves], axis=1)
