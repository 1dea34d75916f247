"""The slope and curvature of a function of a matrix, or of the least of several, by differences."""

import math
from collections.abc import Callable
from functools import cached_property, partial

import numpy as np

from dosedesign.base.arrays import TINY, Array, transposed
from dosedesign.base.errors import PluginError
from dosedesign.base.numerics.means import power_mean

SLOPE_STEP = 2e-5
"""Balances truncation against rounding in a central difference of a log value."""
CURVATURE_STEP = 1e-3
"""Larger, since second differences divide rounding errors by its square."""
_SPANNED = 1e-9
"""A singular value of unit directions below this is rounding error."""


class NumericExpansion:
    """The `Expansion` of a criterion that gives only its value, and perhaps its slope."""

    def __init__(
        self, root: Array, value: Callable[[Array], float], slope: Callable[[Array], Array] | None
    ) -> None:
        self._shape = root.shape
        self._roots = root.reshape(-1, *root.shape[-2:])
        self._identity = np.eye(root.shape[-1])
        self._value = value
        self._slope = slope

    @cached_property
    def log_value(self) -> Array:
        return self._logs(transposed(self._roots)[:, None]).reshape(self._shape[:-2])

    @cached_property
    def slope(self) -> Array:
        if self._slope is None:
            return self._differences[0]
        slopes = [root.T @ np.asarray(self._slope(root @ root.T)) @ root for root in self._roots]
        return np.reshape(slopes, self._shape) / np.exp(self.log_value)[..., None, None]

    @property
    def majorant(self) -> Array:
        """From values alone, so that a wrong slope can slow a solver but never certify."""
        slope, doubt = self._differences
        return slope + doubt[..., None, None] * self._identity

    def curvature(self, directions: Array) -> Array:
        flat = directions.reshape(*directions.shape[:2], -1)
        lengths = np.linalg.norm(flat, axis=-1, keepdims=True) + TINY
        # Information matrices span few dimensions, however many directions there are.
        _, spread, axes = np.linalg.svd(flat / lengths, full_matrices=False)
        axes = axes[:, : max(1, int((spread > _SPANNED).sum(axis=-1).max()))]
        count = axes.shape[1]
        first, second = np.triu_indices(count)
        steps = (axes[:, first] + axes[:, second]).reshape(len(axes), -1, *self._shape[-2:])
        second_differences = self._sides(CURVATURE_STEP * steps).sum(axis=0) / CURVATURE_STEP**2
        pure = second_differences[:, first == second] / 4
        hessian = np.empty((len(axes), count, count))
        mixed = (second_differences - pure[:, first] - pure[:, second]) / 2
        hessian[:, first, second] = hessian[:, second, first] = mixed
        eigenvalues, vectors = np.linalg.eigh(hessian)
        loadings = flat @ transposed(axes) @ vectors
        concave: Array = (loadings * -np.abs(eigenvalues)[:, None]) @ transposed(loadings)
        return concave

    @cached_property
    def _differences(self) -> tuple[Array, Array]:
        """The slope by differences, and a bound on its error that grows large near a kink."""
        size = self._shape[-1]
        rows, columns = np.triu_indices(size)
        steps = np.zeros((1, len(rows), size, size))
        steps[0, np.arange(len(rows)), rows, columns] = SLOPE_STEP / 2
        steps = steps + transposed(steps)
        near, far = self._sides(steps), self._sides(2 * steps)
        fine, coarse = (near[0] - near[1]) / (2 * SLOPE_STEP), (far[0] - far[1]) / (4 * SLOPE_STEP)
        kink = np.abs(4 * near.sum(axis=0) - far.sum(axis=0)) / SLOPE_STEP
        slope = np.empty_like(self._roots)
        slope[:, rows, columns] = slope[:, columns, rows] = (4 * fine - coarse) / 3
        doubt = 2 * np.linalg.norm(kink + 4 * np.abs(fine - coarse), axis=-1)
        return slope.reshape(self._shape), doubt.reshape(self._shape[:-2])

    def _sides(self, steps: Array) -> Array:
        """The change of the log value a step ahead and a step behind: (2, stack, steps)."""
        roots = transposed(self._roots)[:, None]
        centre = self.log_value.reshape(-1, 1)
        moved = (self._identity + steps, self._identity - steps)
        return np.array([self._logs(side @ roots) - centre for side in moved])

    def _logs(self, right_factors: Array) -> Array:
        matrices = self._roots[:, None] @ right_factors
        matrices = (matrices + transposed(matrices)) / 2
        with np.errstate(all="ignore"):
            try:
                values = np.array([[self._try(each) for each in row] for row in matrices], float)
            except (TypeError, ValueError) as error:
                raise PluginError(f"a criterion's value must be one number: {error}") from error
            # Rounding can take the value of a nearly singular matrix below 0, or to NaN.
            return np.log(np.where((values > TINY) & (values < np.inf), values, TINY))

    def _try(self, information: Array) -> float:
        try:
            return self._value(information)
        except np.linalg.LinAlgError:
            return 0.0


class MinimumExpansion:
    """The `Expansion` of a criterion that gives only the values of its pieces.

    Their geometric mean, weighted by the rounded minimum's gradient, is smooth and lies above the
    minimum. So differences of that mean give the slope and the certificate.
    """

    def __init__(self, root: Array, pieces: Callable[[Array], Array], smoothing: float) -> None:
        self._shape, self._pieces = root.shape, pieces
        self._roots = root.reshape(-1, *root.shape[-2:])
        logs = np.array([self._logs(each @ each.T) for each in self._roots])
        self._mean = power_mean(logs, -math.inf, smoothing)
        self.log_value = self._mean.log_value.reshape(root.shape[:-2])

    @cached_property
    def slope(self) -> Array:
        return np.concatenate([each.slope for each in self._means]).reshape(self._shape)

    @property
    def majorant(self) -> Array:
        levels = np.exp(self._mean.log_level - self._mean.log_value)[:, None, None]
        slopes: Array = levels * np.concatenate([each.majorant for each in self._means])
        return slopes.reshape(self._shape)

    def curvature(self, directions: Array) -> Array:
        hessians = []
        for mean, root, own, stiffness in zip(
            self._means, self._roots, directions, self._mean.stiffness, strict=True
        ):
            # The rounded minimum adds minus a covariance of the pieces' slopes.
            moves = own.reshape(len(own), -1) @ self._slopes(root)
            centred = moves - (moves @ stiffness / (stiffness.sum() or 1))[:, None]
            hessians.append(mean.curvature(own[None])[0] - (centred * stiffness) @ centred.T)
        return np.array(hessians)

    @cached_property
    def _means(self) -> list[NumericExpansion]:
        def mean(shares: Array, information: Array) -> float:
            return math.exp(shares @ self._logs(information))

        return [
            NumericExpansion(root[None], partial(mean, shares), None)
            for root, shares in zip(self._roots, self._mean.shares, strict=True)
        ]

    def _slopes(self, root: Array) -> Array:
        """Of the log of each piece: (m * m, pieces)."""
        size = len(root)
        slopes = np.empty((size, size, self._mean.shares.shape[-1]))
        for row, column in zip(*np.triu_indices(size), strict=True):
            step = np.outer(root[:, row], root[:, column]) * SLOPE_STEP / 2
            ahead, behind = (
                self._logs(root @ root.T + sign * (step + transposed(step))) for sign in (1, -1)
            )
            slopes[row, column] = slopes[column, row] = (ahead - behind) / (2 * SLOPE_STEP)
        return slopes.reshape(size * size, -1)

    def _logs(self, information: Array) -> Array:
        try:
            with np.errstate(all="ignore"):
                values = np.asarray(self._pieces(information), dtype=float)
        except np.linalg.LinAlgError:
            values = 0 * np.asarray(self._pieces(np.eye(len(information))), dtype=float)
        if values.ndim != 1 or not len(values):
            raise PluginError("the function that pieces() returns must give a list of numbers")
        # Rounding can take a piece of a nearly singular matrix below 0, or to NaN.
        return np.log(np.where(values > TINY, np.minimum(values, 1 / TINY), TINY))
