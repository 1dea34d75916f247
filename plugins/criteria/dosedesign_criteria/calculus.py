"""Roots, maxima, slopes and integrals of functions of the dose, from doses that resolve them."""

from collections.abc import Callable
from functools import cache
from typing import TypeAlias

import numpy as np

from dosedesign.plugin import Array

Function: TypeAlias = Callable[[Array], Array]

_NODES = np.linspace(-1, 1, 7)
_WIDTHS = 3.0 ** np.arange(6)
_POWERS = np.arange(len(_NODES))
_FIT = np.linalg.inv(np.vander(_NODES, increasing=True))
_EVEN = np.linspace(0, 1, 33)
_NEAR = np.concatenate([-(10.0 ** -np.arange(1, 15, 0.5)), 10.0 ** -np.arange(1, 15, 0.5)])
_LAST_DIGITS = 1e-15
_CANCELLED = 1e-9
"""A difference below this part of its terms is within the error of a numerical gradient."""
_CELL_ERROR = 1e-9
"""Relative to an integral. Few cells come near it: those with a kink."""
_MOST_HALVINGS = 12
_MOST_CELLS = 20_000


def first_crossing(function: Function, doses: Array) -> float | None:
    """The least dose at which the function reaches 0 from below, to the last digit."""
    while True:
        values = function(doses)
        index = int((values >= 0).argmax())
        if not values[index] >= 0:
            return None
        left, right = doses[max(0, index - 1)], doses[index]
        if right - left <= _LAST_DIGITS * abs(right) + 1e-300:
            return float(right)
        # Trials crowd where the secant crosses, which doubles the digits in each round.
        secant = values[index - 1] / (values[index - 1] - values[index])
        parts = np.sort(np.concatenate([_EVEN, secant + _NEAR]))
        doses = np.clip(left * (1 - parts) + right * parts, left, right)


def derivative(function: Function, dose: float, doses: Array, order: int = 1) -> Array:
    """The derivative at a dose, from a polynomial through nearby doses within the range.

    Of several widths, the one that agrees best with the next is taken. A second derivative on
    which no two agree, as at a kink, is NaN.
    """
    low, high = doses[0], doses[-1]
    index = min(max(int(doses.searchsorted(dose)), 2), len(doses) - 2)
    least = 0.01 * (doses[index + 1] - doses[index - 2]) + 1e-7 * abs(dose)
    reaches = min(least, (high - low) / 2 / _WIDTHS[-1]) * _WIDTHS
    centres = np.minimum(np.maximum(dose, low + reaches), high - reaches)
    trials = np.minimum(np.maximum(centres[:, None] + reaches[:, None] * _NODES, low), high)
    values = function(trials.ravel())
    shape, values = values.shape[1:], values.reshape(*trials.shape, -1)
    factors = _POWERS if order == 1 else _POWERS * (_POWERS - 1)
    powers = ((dose - centres) / reaches)[:, None] ** np.maximum(_POWERS - order, 0)
    weights = (factors * powers) @ _FIT / reaches[:, None] ** order
    slopes = (weights[:, None] @ (values - values[:, 3:4]))[:, 0]
    scales = np.abs(values).max(axis=(0, 1)) + 1e-300
    rounding = 1e-14 / reaches[:-1] ** order
    best = int(((np.abs(slopes[1:] - slopes[:-1]) / scales).max(axis=1) + rounding).argmin())
    agreed = order == 1 or np.allclose(slopes[best], slopes[best + 1], rtol=0.01, atol=0)
    return np.where(agreed, slopes[best], np.nan).reshape(shape)


def summit(function: Function, doses: Array) -> float:
    """The dose at which the function is greatest."""
    values = function(doses)
    slack = 1e-13 * np.abs(values[np.isfinite(values)]).max()
    padded = np.concatenate([[-np.inf], values, [-np.inf]])
    # Doses crowd at the ends, where rounding alone would make peaks.
    rising = values - np.minimum(padded[:-2], padded[2:]) > slack
    inner = (values > padded[:-2]) & (values >= padded[2:]) & rising
    indices = np.flatnonzero(inner[1:-1]) + 1
    candidates = [
        doses[-1],
        doses[0],
        *(_climb(function, doses, index) for index in indices.tolist()),
    ]
    heights = function(np.array(candidates))
    return float(candidates[int((heights >= heights.max() - slack).argmax())])


def _climb(function: Function, doses: Array, index: int) -> float:
    bracket = doses[index - 1 : index + 2]
    for _ in range(3):
        trials = np.linspace(bracket[0], bracket[-1], 129)
        best = int(np.clip(function(trials).argmax(), 1, 127))
        bracket = trials[best - 1 : best + 2]
    # Values are flat at the top, so the last digits come from the slope.
    dose = float(bracket[1])
    curvature = float(derivative(function, dose, doses, order=2))
    step = -float(derivative(function, dose, doses)) / curvature if curvature < 0 else 0.0
    return dose + step if abs(step) < 0.1 * (doses[index + 1] - doses[index - 1]) else dose


def unless_cancelled(difference: Array, terms: Array) -> Array:
    """Zeros if the difference is only the rounding error of gradients (doses, parameters)."""
    real = (np.abs(difference) > _CANCELLED * np.abs(terms).max(axis=0)).any()
    return difference if real else np.zeros_like(difference)


@cache
def _gauss_rules() -> list[tuple[Array, Array]]:
    return [np.polynomial.legendre.leggauss(order) for order in (5, 4)]


def quadrature(function: Function, doses: Array) -> tuple[Array, Array]:
    """Nodes and weights that integrate each column of the function between the ends of `doses`.

    A Gauss rule on each cell, which is halved while a rule of lower order disagrees with it.
    """
    fine, coarse = _gauss_rules()
    nodes, signed = (np.append(fine[0], coarse[0]) + 1) / 2, np.append(fine[1], -coarse[1])
    starts, widths = doses[:-1], np.diff(doses)
    cells, totals = [], None
    for halvings in range(_MOST_HALVINGS + 1):
        values = function((starts[:, None] + widths[:, None] * nodes).ravel())
        values = widths[:, None, None] * values.reshape(len(starts), len(nodes), -1)
        totals = np.abs(values).sum(axis=(0, 1)) / len(nodes) if totals is None else totals
        rough = (np.abs(signed @ values) > _CELL_ERROR * totals).any(axis=1)
        rough &= halvings < _MOST_HALVINGS and len(starts) < _MOST_CELLS
        cells.append(np.array([starts, widths])[:, ~rough])
        if not rough.any():
            break
        widths = np.tile(widths[rough] / 2, 2)
        starts = np.append(starts[rough], starts[rough] + widths[: len(widths) // 2])
    starts, widths = np.hstack(cells)[..., None]
    return (starts + widths * nodes[:5]).ravel(), (widths * fine[1]).ravel()
