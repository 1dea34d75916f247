"""Weighted power means in logarithms, with their first two derivatives.

Kiefer's criteria are power means of eigenvalues, and an objective is one of scenarios.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from dosedesign.base.arrays import Array


class Mean(NamedTuple):
    """The log of a mean over the last axis, as a function of its terms' logs."""

    log_value: Array

    shares: Array
    """The gradient. It sums to 1."""

    stiffness: Array
    """The Hessian is c c' / sum(c) - diag(c) for this vector c."""

    log_level: Array
    """The log of the value from which the gradient bounds the unsmoothed mean from above."""


def power_mean(
    logs: Array, power: float, smoothing: float = 0.0, weights: Array | None = None
) -> Mean:
    """The mean of order `power`: geometric at 0, and the minimum at minus infinity.

    `smoothing` rounds off the minimum's kinks, and is about the relative error that this costs.
    """
    if power == -math.inf:
        return _soft_minimum(logs, smoothing / logs.shape[-1])
    if weights is None:
        weights = np.full(logs.shape[-1], 1 / logs.shape[-1])
    if power == 0:
        value = logs @ weights
        return Mean(value, np.broadcast_to(weights, logs.shape), np.zeros_like(logs), value)
    top = (power * logs).max(axis=-1, keepdims=True)
    exponents = power * logs - top
    terms = weights * np.exp(exponents)
    # expm1 and log1p keep their digits when the power is near 0.
    value = (top[..., 0] + np.log1p(np.expm1(exponents) @ weights)) / power
    shares = terms / terms.sum(axis=-1, keepdims=True)
    return Mean(value, shares, -power * shares, value)


def _soft_minimum(logs: Array, barrier: float) -> Mean:
    """The maximum over t of t + barrier * sum(log(logs - t)), whose curvature Newton can follow."""
    least = logs.min(axis=-1)
    excess = logs - least[..., None]
    if barrier == 0:
        tied = excess == 0
        return Mean(least, tied / tied.sum(axis=-1, keepdims=True), np.zeros_like(logs), least)
    excess = excess / barrier
    # For one row, plain numbers are several times as fast as arrays.
    single = excess.size == excess.shape[-1]
    depth = _depth(excess.ravel().tolist()) if single else _depths(excess)
    shares = 1 / (excess + (depth if single else depth[..., None]))
    value = least - barrier * (depth + np.log(shares).sum(axis=-1))
    shares = shares / shares.sum(axis=-1, keepdims=True)
    # The geometric mean with these weights lies above the minimum, and has this gradient.
    level = least + barrier * (shares * excess).sum(axis=-1)
    return Mean(value, shares, shares * shares / barrier, level)


def _depth(excesses: list[float]) -> Any:
    """The d with sum(1 / (excess + d)) = 1, by Newton's method on the reciprocal of that sum.

    The reciprocal is concave and nearly straight, so the steps rise to the root from d = 1.
    """
    depth = 1.0
    for _ in range(30):
        terms = [1 / (excess + depth) for excess in excesses]
        total = sum(terms)
        if total < 1 + 1e-13:
            break
        depth = depth + total * (total - 1) / sum([term * term for term in terms])
    return depth


def _depths(excesses: Array) -> Any:
    """The same for each row."""
    depths = np.ones(excesses.shape[:-1])
    for _ in range(30):
        terms = 1 / (excesses + depths[..., None])
        totals = terms.sum(axis=-1)
        if totals.max() < 1 + 1e-13:
            break
        depths += totals * (totals - 1) / np.vecdot(terms, terms)
    return depths
