"""Rounding shares to counts."""

import numpy as np

from dosedesign.base.arrays import TINY, Array


def efficient_rounding(shares: Array, total: int, least: Array, most: Array) -> Array:
    """The apportionment of Pukelsheim and Rieder (Biometrika 79, 1992), kept within limits."""
    quotas = np.ceil(max(0, total - np.count_nonzero(shares) / 2) * shares * (1 - 1e-11))
    counts = np.clip(quotas, least, most)
    weights = np.maximum(shares, TINY)
    tie = min(1e-5, 0.1 / total)  # A solver's noise, but never as much as a patient.
    while counts.sum() != total:
        adding = counts.sum() < total
        # Arms without a share come last; an arm's only patient goes first if its share is least.
        if adding:
            need = np.where(counts < most, -(counts + 1e-9) / weights, -np.inf)
        else:
            need = np.where(counts > least, (counts - 1 + 1e-9) / weights, -np.inf)
        tied = np.flatnonzero(need >= need.max() - tie * abs(need.max()))
        counts[tied[0 if adding else -1]] += 1 if adding else -1
    return counts
