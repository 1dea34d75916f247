"""Links between a curve and a mean. At a logit of 40, 1 - p is 0, so tails are kept as logs."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from dosedesign.base.arrays import Array

Function = Callable[[Array], Array]

_LARGEST_EXPONENT = 700.0


class Link(NamedTuple):
    curve: Function
    """From a mean. The others are functions of the curve."""
    mean: Function
    log_slope: Function
    log_mean: Function
    log_complement: Function
    """Of 1 minus the mean."""


def _log_logistic(curve: Array) -> Array:
    return -np.logaddexp(0, -curve)


def _log_normal_cdf(curve: Array) -> Array:
    from scipy.special import log_ndtr

    return np.asarray(log_ndtr(curve))


def _normal_quantile(mean: Array) -> Array:
    from scipy.special import ndtri

    return np.asarray(ndtri(mean))


def _exp(curve: Array) -> Array:
    return np.asarray(np.exp(np.minimum(curve, _LARGEST_EXPONENT)))


def _log_cloglog(curve: Array) -> Array:
    floor = np.maximum(curve, -_LARGEST_EXPONENT)
    return np.asarray(np.log(-np.expm1(-_exp(floor))) + (curve - floor))


LINKS = {
    "identity": Link(np.asarray, np.asarray, np.zeros_like, np.log, lambda x: np.log1p(-x)),
    "log": Link(np.log, np.exp, np.asarray, np.asarray, lambda x: np.log(-np.expm1(x))),
    "logit": Link(
        lambda mean: np.log(mean) - np.log1p(-mean),
        lambda x: np.exp(_log_logistic(x)),
        lambda x: 2 * _log_logistic(np.abs(x)) - np.abs(x),
        _log_logistic,
        lambda x: _log_logistic(-x),
    ),
    "probit": Link(
        _normal_quantile,
        lambda x: np.exp(_log_normal_cdf(x)),
        lambda x: -(x * x + math.log(2 * math.pi)) / 2,
        _log_normal_cdf,
        lambda x: _log_normal_cdf(-x),
    ),
    "cloglog": Link(
        lambda mean: np.log(-np.log1p(-mean)),
        lambda x: -np.expm1(-_exp(x)),
        lambda x: x - _exp(x),
        _log_cloglog,
        lambda x: -_exp(x),
    ),
}
