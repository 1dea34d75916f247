"""The multiple contrast test of MCP-Mod (Bretz, Pinheiro and Branson, Biometrics 61, 2005)."""

import math
from functools import cache, lru_cache

import numpy as np
from scipy import special

from dosedesign.base.arrays import TINY, Array, Mask, transposed

_POINTS = 13
"""2 to this power. With the main direction integrated exactly, the error is about 1e-4."""
_SEED = 20
_NO_SPREAD = 1e-10
_FLAT = 1e-24
"""A curve whose contrast has this part of its squared size is flat on these arms."""
_MOST_STEPS = 30
_SCORES = np.linspace(-6, 6, 121)


def optimal_contrasts(means: Array, covariance: Array) -> Array:
    """For curves (curves, arms) and covariances (..., arms, arms), each with a variance of 1.

    A curve that is flat on these arms gets zeros.
    """
    sizes = np.sqrt(covariance.diagonal(0, -2, -1))[..., None]
    precision = np.linalg.inv(covariance / sizes / transposed(sizes)) / sizes / transposed(sizes)
    weights = precision.sum(axis=-1, keepdims=True)
    centred = means - means @ weights / weights.sum(axis=-2, keepdims=True)
    contrasts = centred @ precision
    squares = np.vecdot(contrasts, centred)[..., None]
    whole = np.vecdot(means @ precision, means)[..., None]
    return np.where(squares > _FLAT * whole, contrasts / np.sqrt(np.abs(squares) + TINY), 0)


class LargestContrast:
    """The law of the largest of correlated t statistics, whose correlation may be singular."""

    def __init__(self, correlation: Array, freedom: float) -> None:
        sizes, axes = np.linalg.eigh(correlation)
        loadings = (axes * np.sqrt(np.maximum(sizes, 0)))[:, sizes > _NO_SPREAD][:, ::-1]
        # The same signs for every sample size keep the error smooth.
        loadings = loadings * np.where(np.arange(1, len(axes) + 1) @ loadings < 0, -1, 1)
        main, points = loadings[:, :1], _normal_points(max(8, loadings.shape[1]))
        self._slopes = 1 / np.where(np.abs(main) > _NO_SPREAD, main, _NO_SPREAD)
        self._rest = loadings[:, 1:] @ points[1 : loadings.shape[1]] * self._slopes
        self._scales = _estimated_sds(freedom) * self._slopes
        self._freedom, self._rising = freedom, self._slopes[:, 0] > 0

    def beyond(self, level: float, shifts: Array | float = 0.0) -> float:
        """The chance that some statistic exceeds the level, given their noncentralities."""
        ends = level * self._scales - self._rest - np.reshape(shifts, (-1, 1)) * self._slopes
        if self._rising.all():
            return float(special.ndtr(-ends.min(axis=0)).mean())
        upper = ends[self._rising].min(axis=0, initial=np.inf)
        lower = np.minimum(ends[~self._rising].max(axis=0), upper)
        return float((special.ndtr(-upper) + special.ndtr(lower)).mean())

    def critical_value(self, alpha: float) -> float:
        """By secants on the scale of one statistic's quantile, where the relation is straight."""
        goal = level = quantile(alpha, self._freedom)
        last = None
        for _ in range(_MOST_STEPS):
            miss = goal - quantile(self.beyond(level), self._freedom)
            slope = 1.0 if last is None else (level - last[0]) / (last[1] - miss)
            last, level = (level, miss), level + slope * miss
            if abs(miss) < 1e-4:
                break
        return level


def quantile(tail: Array | float, freedom: float) -> float:
    """Of one statistic, with this chance above it."""
    return float(-special.ndtri(tail) if freedom == math.inf else -special.stdtrit(freedom, tail))


def rejects(
    means: Array, estimates: Array, covariances: Array, freedom: float, alpha: float
) -> Mask:
    """For each trial's arm estimates (trials, arms), whether the test finds a dose-response."""
    contrasts = optimal_contrasts(means, covariances)
    statistics = np.vecdot(contrasts, estimates[:, None] - estimates[:, None, :1])
    used = np.asarray(contrasts.any(axis=2))
    largest = np.where(used, statistics, -np.inf).max(axis=1)
    found: Mask = largest > quantile(alpha / len(means), freedom)
    # Only between one statistic's critical value and Bonferroni's does their joint law matter.
    open_ = np.flatnonzero(~found & (largest > quantile(alpha, freedom)))
    correlations = contrasts[open_] @ covariances[open_] @ transposed(contrasts[open_])
    if len(open_) and np.ptp(correlations, axis=0).max() < _NO_SPREAD:
        own = np.ix_(used[open_[0]], used[open_[0]])
        level = LargestContrast(correlations[0][own], freedom).critical_value(alpha)
        found[open_] = largest[open_] > level
        return found
    for trial, correlation in zip(open_, correlations, strict=True):
        law = LargestContrast(correlation[np.ix_(used[trial], used[trial])], freedom)
        found[trial] = law.beyond(largest[trial]) < alpha
    return found


@cache
def _normal_points(dimensions: int) -> Array:
    from scipy.stats import qmc

    return np.asarray(
        special.ndtri(qmc.Sobol(dimensions, seed=_SEED).random_base2(_POINTS)).T.copy()
    )


@lru_cache(maxsize=4)
def _estimated_sds(freedom: float) -> Array:
    """Over the true sd, at the points' first coordinate. Its log is smooth in the normal score."""
    if freedom == math.inf:
        return np.ones(2**_POINTS)
    logs = np.log(special.chdtri(freedom, special.ndtr(_SCORES)) / freedom) / 2
    return np.asarray(np.exp(np.interp(_normal_points(8)[0], _SCORES, logs)))
