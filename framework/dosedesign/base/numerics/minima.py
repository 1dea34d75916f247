"""The least of several smooth functions of a matrix, with its kinks rounded off."""

import math
from collections.abc import Callable
from functools import cached_property, partial

import numpy as np

from dosedesign.base.arrays import TINY, Array, transposed
from dosedesign.base.errors import PluginError
from dosedesign.base.numerics.matrix_differences import SLOPE_STEP, NumericExpansion
from dosedesign.base.numerics.means import power_mean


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
