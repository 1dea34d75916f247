"""Piecewise Chebyshev interpolation of functions that are costly to call."""

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from dosedesign.base.arrays import Array
from dosedesign.base.numerics.landmarks import Rows

_DEGREES = (8, 16, 32, 64)
"""Each has the nodes of the one before, so raising the degree wastes no call."""
_NARROWEST = 1e-4
"""Relative to the range. A narrower piece has a kink or a singularity, and is not interpolated."""
_ACCURACY = 1e-9
"""Relative to a function's size: three digits beyond the usual tolerance of a certificate."""
_PLATEAU = 1e-7
"""Coefficients that have stopped falling below this relative size are noise."""
_MISFIT = 100
"""A check that misses by this many times the piece's own error shows a feature between nodes."""


class Piece(NamedTuple):
    low: float
    high: float
    coefficients: Array | None
    """Shaped (degree + 1, functions). None where the functions must be called."""
    error: Array
    """For each function: the size of the last coefficients."""

    def at(self, doses: Array) -> Array:
        assert self.coefficients is not None
        centred = np.clip((2 * doses - self.low - self.high) / (self.high - self.low), -1, 1)
        polynomials = np.cos(np.arccos(centred)[:, None] * np.arange(len(self.coefficients)))
        return np.transpose(polynomials @ self.coefficients)


class Remembered:
    """Rows that are computed once for each dose."""

    def __init__(self, rows: Rows) -> None:
        self._rows = rows
        self._known: dict[float, Array] = {}

    def __call__(self, doses: Array) -> Array:
        if new := sorted(set(doses.tolist()) - self._known.keys()):
            self._known.update(zip(new, self._rows(np.array(new)).T, strict=True))
        return np.array([self._known[dose] for dose in doses.tolist()]).T


class Interpolant:
    """Pieces between `breaks` are split until polynomials fit within `noise`, also at `checks`."""

    def __init__(
        self, rows: Remembered, breaks: Sequence[float], noise: Array, checks: Array
    ) -> None:
        self._rows, self._noise, self._checks = rows, noise, checks
        self._low, self._high = breaks[0], breaks[-1]
        self._sizes = np.zeros(len(noise))
        self.pieces: list[Piece] = []
        for low, high in itertools.pairwise(breaks):
            self._cover(low, high)
        self.breaks = [self._low, *(piece.high for piece in self.pieces)]

    def __call__(self, doses: Array) -> Array:
        values = np.empty((len(self._noise), len(doses)))
        indices = self.indices(doses)
        for index in set(indices.tolist()):
            own = indices == index
            direct = index < 0 or self.pieces[index].coefficients is None
            values[:, own] = self._rows(doses[own]) if direct else self.pieces[index].at(doses[own])
        return values

    def indices(self, doses: Array) -> Array:
        """The piece of each dose, or -1 outside the range."""
        indices = np.searchsorted(self.breaks[1:-1], doses)
        return np.where((doses < self._low) | (doses > self._high), -1, indices)

    def _cover(self, low: float, high: float) -> None:
        if high - low < _NARROWEST * (self._high - self._low):
            self.pieces.append(Piece(low, high, None, np.zeros(len(self._noise))))
        elif (piece := self._fitted(low, high)) is not None:
            self.pieces.append(piece)
        else:
            # Curves change fastest near the lowest dose, often on a logarithmic scale.
            middle = low + (high - low) / (8 if low == self._low else 2)
            self._cover(low, middle)
            self._cover(middle, high)

    def _fitted(self, low: float, high: float) -> Piece | None:
        for degree in _DEGREES:
            values = self._rows(chebyshev_nodes(low, high, degree))
            if not np.isfinite(values).all():
                return Piece(low, high, None, np.zeros(len(values)))
            self._sizes = np.maximum(self._sizes, np.abs(values).max(axis=1))
            coefficients = _coefficients(values)
            quarter = degree // 4
            last = np.abs(coefficients[-max(2, quarter // 2) :]).max(axis=0)
            before = np.abs(coefficients[-2 * quarter : -quarter]).max(axis=0)
            plateau = (last <= _PLATEAU * self._sizes) & (last > before / 4)
            allowed = np.maximum(_ACCURACY * self._sizes, self._noise)
            if ((last <= allowed) | plateau).all():
                piece = Piece(low, high, coefficients, last)
                if self._passes(piece, np.maximum(last, allowed)):
                    return piece
        return None

    def _passes(self, piece: Piece, error: Array) -> bool:
        checks = self._checks[(self._checks > piece.low) & (self._checks < piece.high)]
        if not len(checks):
            return True
        misfit = np.abs(piece.at(checks) - self._rows(checks)).max(axis=1)
        return bool((misfit <= _MISFIT * error).all())


def chebyshev_nodes(low: float, high: float, degree: int) -> Array:
    """Ascending, with both ends exactly."""
    parts = (1 - np.cos(np.pi * (np.arange(degree + 1) / degree))) / 2
    return np.clip(low * (1 - parts) + high * parts, low, high)


def _coefficients(values: Array) -> Array:
    """The discrete cosine transform of values (functions, nodes) at `chebyshev_nodes`."""
    degree = values.shape[1] - 1
    orders = np.arange(degree + 1)
    halved = np.where((orders == 0) | (orders == degree), 0.5, 1)
    cosines = np.cos(np.pi * np.outer(orders, degree - orders) / degree)
    coefficients: Array = (2 / degree) * halved[:, None] * (cosines @ (values * halved).T)
    return coefficients
