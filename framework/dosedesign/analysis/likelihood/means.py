"""The curves' values in every group, for many points in the parameters at once."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from dosedesign.analysis.likelihood.parameters import Parameter
from dosedesign.analysis.likelihood.sample import CONTROL, Sample
from dosedesign.base.arrays import Array
from dosedesign.contracts.curve import Curve, fill_gradient, stacked_means, with_columns
from dosedesign.contracts.model import Model

_STEP = 1e-4
"""Of central differences, relative to a parameter: long enough for the noise of an ODE solver."""


class Means:
    """A point is a row of coordinates: the linear parameters, the searched ones, the nuisance.

    Values are shaped (points, columns, groups). The columns are the outcomes' curves on the scale
    of their links, and then each nuisance parameter as a curve that is constant.
    """

    def __init__(
        self,
        curves: Mapping[str, tuple[Curve, Sequence[str]]],
        parameters: Mapping[str, Parameter],
        nuisance: Sequence[str],
        sample: Sample,
    ) -> None:
        """`curves` come with the label of each estimated parameter."""
        self.columns = [*curves, *nuisance]
        self.shape = len(self.columns), len(sample.doses)
        self._drug, self._whitener = sample.drug, sample.whitener
        self._doses = sample.doses[self._drug]
        additive: dict[str, tuple[int, Array]] = {}
        for column, name in enumerate(curves):
            if f"control.{name}" in parameters:
                additive[f"control.{name}"] = column, sample.doses == CONTROL
            additive |= {f"{name}.{key}": (column, x) for key, x in sample.covariates.items()}
        own = dict.fromkeys(label for _, labels in curves.values() for label in labels)
        linear = [*(label for label in own if parameters[label].linear), *additive]
        self.labels = [*linear, *(label for label in own if label not in linear), *nuisance]
        self.parameters = [parameters[label] for label in self.labels]
        self.linear = len(linear)
        self.shaping = slice(len(linear), len(self.labels) - len(nuisance))
        self.box = np.array([each.box for each in self.parameters[self.linear :]]).reshape(-1, 2).T
        self._curves = [(c, list(map(self.labels.index, labels))) for c, labels in curves.values()]
        self._additive = [(self.labels.index(label), *each) for label, each in additive.items()]
        self._nuisance = [(self.labels.index(n), self.columns.index(n)) for n in nuisance]

    def values(self, points: Array) -> list[Array]:
        """For each parameter, a column."""
        return list(map(Parameter.value, self.parameters, points.T[..., None]))

    def point(self, values: Mapping[str, Array], count: int = 1) -> Array:
        """With the stated value for any parameter that is not given."""
        points = np.empty((count, len(self.labels)))
        for index, (label, each) in enumerate(zip(self.labels, self.parameters, strict=True)):
            points[:, index] = each.coordinate(values.get(label, each.stated))
        return self.clipped(points)

    def clipped(self, points: Array) -> Array:
        searched = points[:, self.linear :]
        np.minimum(np.maximum(searched, self.box[0], out=searched), self.box[1], out=searched)
        return points

    def __call__(self, points: Array) -> Array:
        values, means = self.values(points), np.zeros((len(points), *self.shape))
        for column, (curve, indices) in enumerate(self._curves):
            own = with_columns(curve, [values[index] for index in indices])
            means[:, column, self._drug] = stacked_means(curve.model, self._doses, own, len(points))
        for index, column, covariate in self._additive:
            means[:, column] += values[index] * covariate
        for index, column in self._nuisance:
            means[:, column] = values[index]
        return self._whitened(means)

    def jacobian(self, points: Array, count: int | None = None) -> Array:
        """In the first `count` coordinates: (count, points, columns, groups)."""
        values = self.values(points)
        jacobian = np.zeros((len(values), len(points), *self.shape))
        for column, (curve, indices) in enumerate(self._curves):
            rows = self._derivatives(curve, indices, values, count)
            for index, row in zip(indices, rows, strict=True):
                jacobian[index, :, column, self._drug] += row
        for index, column, covariate in self._additive:
            jacobian[index, :, column] = covariate
        for index, column in self._nuisance:
            jacobian[index, :, column] = 1
        for index in range(self.linear, len(values) if count is None else count):
            if self.parameters[index].sign:
                jacobian[index] *= self.parameters[index].slope(values[index][..., None])
        return self._whitened(jacobian[:count])

    def named(self, points: Array) -> list[tuple[Model, dict[str, Any]]]:
        """Each outcome's model, with a column of values for each estimated parameter."""
        values = self.values(points)
        return [
            (c.model, with_columns(c, [values[index] for index in own])) for c, own in self._curves
        ]

    def curves_at(self, points: Array, doses: Array) -> Array:
        """The drug's curves at other doses: (points, outcomes, doses)."""
        means = np.empty((len(points), len(self._curves), len(doses)))
        for column, (model, values) in enumerate(self.named(points)):
            means[:, column] = stacked_means(model, doses, values, len(points))
        return means

    def _whitened(self, values: Array) -> Array:
        if self._whitener is None:
            return values
        return np.reshape(values.reshape(-1, values.shape[-1]) @ self._whitener.T, values.shape)

    def _derivatives(
        self, curve: Curve, indices: Sequence[int], values: Sequence[Array], count: int | None
    ) -> Array:
        """A gradient that is not tested could be wrong, so then only the mean is used."""
        own, points = with_columns(curve, [values[index] for index in indices]), len(values[0])
        rows = np.zeros((len(indices), points, len(self._doses)))
        if curve.exact and curve.model.broadcasts:
            fill_gradient(rows, curve.model, curve.estimated, self._doses, own)
            return rows
        for row, name, index in zip(rows, curve.estimated, indices, strict=True):
            if count is None or index < count:
                ends = _ends(self.parameters[index], own[name])
                below, above = (
                    stacked_means(curve.model, self._doses, own | {name: x}, points) for x in ends
                )
                row[:] = (above - below) / (ends[1] - ends[0])
        return rows


def _ends(parameter: Parameter, value: Array) -> tuple[Array, Array]:
    """Between which a difference is taken."""
    size = np.where(value == parameter.origin, parameter.stated or 1, value - parameter.origin)
    if parameter.linear:
        return 0 * value, size
    step = _STEP * np.abs(size)
    return np.maximum(value - step, parameter.least), np.minimum(value + step, parameter.most)
