"""What a fit needs of one independent block of outcomes, on the drug or on the control."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from dosedesign.base.arrays import TINY, Array, Indices, identity, transposed

_RIDGE = 1e-12
"""Keeps a group's information regular where it says nothing of some direction."""
_FAINT = 1e-9
"""Far out on a steep curve, information underflows long before a score's rounding error does."""


class Local(NamedTuple):
    """A log-likelihood, and the least squares problem that has its score and information."""

    log_likelihood: Array
    """The log-likelihood, shaped (points,)."""
    root: Array
    """R, shaped (points, columns, columns, groups), with R'R a group's information."""
    residual: Array
    """r, shaped (points, columns, groups), with R'r a group's score."""

    @classmethod
    def of(cls, log_likelihood: Array, information: Array, score: Array) -> "Local":
        """From arrays shaped like `root` and `residual`."""
        usable = np.isfinite(
            information.sum(axis=(1, 2, 3)) + score.sum(axis=(1, 2)) + log_likelihood
        )
        if not usable.all():
            information[~usable], score[~usable] = 0, 0
        log_likelihood, count = np.where(usable, log_likelihood, -np.inf), score.shape[1]
        sizes = np.sqrt(np.einsum("biig->big", information))
        sizes += _FAINT * sizes.max(axis=2, keepdims=True) + _FAINT * np.abs(score) + TINY**0.5
        if count == 1:
            return cls(log_likelihood, sizes[:, None], score / sizes)
        unit = np.moveaxis(information / sizes[:, None] / sizes[:, :, None], 3, 1)
        lower = np.linalg.cholesky(np.where(identity(count), 1 + count * _RIDGE, unit))
        residual = np.linalg.solve(lower, transposed(score / sizes)[..., None])[..., 0]
        root = np.moveaxis(transposed(lower), 1, 3) * sizes[:, None]
        return cls(log_likelihood, root, transposed(residual))


class LikelihoodTerm:
    """It sees the values of some `columns` in some `groups`."""

    columns: Sequence[str]
    groups: slice

    def __call__(self, means: Array, trials: Indices) -> Local:
        """For its own part of the means, and the trial that each point belongs to."""
        raise NotImplementedError

    def at_the_maximum(self, means: Array, trials: Indices) -> Local:
        """The same, but with the information that standard errors are to come from."""
        return self(means, trials)

    def profiled(self, means: Array, trials: Indices) -> dict[str, Array]:
        """The nuisance parameters that it maximizes over by itself."""
        return {}


def whiten(root: Array, means: Array) -> Array:
    """From (..., points, columns, groups) to (..., points, rows)."""
    if root.shape[-2] == 1:
        return np.asarray(root[..., 0, 0, :] * means[..., 0, :])
    rows = np.einsum("...ijg,...jg->...ig", root, means)
    return np.asarray(rows.reshape(*rows.shape[:-2], rows.shape[-2] * rows.shape[-1]))
