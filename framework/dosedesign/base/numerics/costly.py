"""A curve whose every value costs a computation, such as solving a differential equation."""

import time
from collections.abc import Callable
from functools import cached_property

import numpy as np

from dosedesign.base.arrays import Array, distinct
from dosedesign.base.numerics.gradients import Gradient, Tangent
from dosedesign.base.numerics.interpolation import Interpolant, Remembered, chebyshev_nodes

_COSTLY = 50e-6
"""Seconds a dose. Plain arithmetic takes a tenth of this, and an ODE solver ten times as much."""
_FEW = 64
"""Up to this many doses, calling the model is cheaper than interpolating it."""
SCANNED = 512
"""The even doses at which the mean is compared with its interpolant, so that bumps show."""
_OFF_THE_NODES = np.array([0.137, 0.771])
"""The parts of each piece at which the gradient is computed again, by the second method."""


def is_costly(mean: Callable[[Array], Array], low: float, high: float) -> bool:
    """Whether a mean is slow in each of three trials. The first may pay for imports."""
    for count in (4, 4, 32):
        doses, start = np.linspace(low, high, count), time.perf_counter()
        mean(doses)
        seconds = (time.perf_counter() - start) / count
        if seconds < _COSTLY:
            return False
    return True


class CostlyCurve:
    """Computes each dose once while there are few, and interpolates once there are many.

    `landmarks` are doses that the interpolant must also fit.
    """

    def __init__(
        self,
        mean: Callable[[Array], Array],
        gradient: Gradient,
        low: float,
        high: float,
        landmarks: Array,
    ) -> None:
        self._gradient, self._low, self._high, self._landmarks = gradient, low, high, landmarks
        self._means = Remembered(lambda doses: mean(doses)[None])
        self._tangents = Remembered(lambda doses: np.vstack(gradient(doses)))
        self._interpolating = False

    def mean(self, doses: Array) -> Array:
        rows = self._mean_pieces if self._wants_pieces(doses) else self._means
        return np.asarray(rows(doses)[0])

    def tangent(self, doses: Array) -> Tangent:
        rows = self._tangent_pieces if self._wants_pieces(doses) else self._tangents
        values = rows(doses)
        return values[:-1], values[-1] > 0.5

    def errors(self, doses: Array) -> Array:
        """Of the gradient, (parameters, doses). For many doses, that of each one's piece."""
        if len(doses) <= _FEW or not self._interpolating:
            return self._gradient.disagreement(doses, self.tangent(doses)[0])
        return self._piece_errors[:, self._tangent_pieces.indices(doses)]

    def nodes(self) -> Array:
        """Doses that show all that the interpolant does."""
        return distinct(
            np.array(self._tangent_pieces.breaks),
            *(
                chebyshev_nodes(piece.low, piece.high, len(piece.coefficients) - 1)
                for piece in self._tangent_pieces.pieces
                if piece.coefficients is not None
            ),
        )

    def _wants_pieces(self, doses: Array) -> bool:
        self._interpolating |= len(doses) > _FEW and self._low < self._high
        return self._interpolating

    @cached_property
    def _mean_pieces(self) -> Interpolant:
        checks = distinct(np.linspace(self._low, self._high, SCANNED), self._landmarks)
        noise = np.array([self._gradient.noise_of_mean])
        return Interpolant(self._means, [self._low, self._high], noise, checks)

    @cached_property
    def _tangent_pieces(self) -> Interpolant:
        # The mean is far cheaper than the gradient, so it finds the pieces.
        self._interpolating = True
        noise = np.append(self._gradient.usual_errors, 0)
        return Interpolant(self._tangents, self._mean_pieces.breaks, noise, np.empty(0))

    @cached_property
    def _piece_errors(self) -> Array:
        columns = []
        for piece in self._tangent_pieces.pieces:
            doses = piece.low + (piece.high - piece.low) * _OFF_THE_NODES
            columns.append(np.maximum(self.errors(doses).max(axis=1), piece.error[:-1]))
        return np.array(columns).T
