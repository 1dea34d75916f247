"""Estimates that are finite even if an arm has no events (Firth 1993, Biometrika 80).

They maximize the log-likelihood plus half the log determinant of the information. Without
covariates, that adds a half to each arm's events, and for a binary outcome also to the rest.
"""

import numpy as np

from dosedesign.analysis.likelihood.estimates import covariance_of
from dosedesign.analysis.likelihood.log_likelihood import LogLikelihood
from dosedesign.analysis.likelihood.terms import whiten
from dosedesign.base.arrays import TINY, Array, Indices

_MOST_STEPS = 200
_SETTLED = 1e-6
_SHIFT = 0.03
"""On the scale of the link, for the differences of the log information."""


def penalized(likelihood: LogLikelihood, starts: Array, trials: Indices) -> tuple[Array, Array]:
    """The linear parameters of one outcome and their covariance; NaN where they do not settle.

    The nuisance parameters keep the values of the `starts`.
    """
    means, points, count = likelihood.means, starts.copy(), likelihood.means.linear
    design = means.jacobian(points[:1])[:count, 0, 0].T
    shift = np.zeros(means.shape)
    shift[0] = _SHIFT
    roots = np.empty((len(points), len(shift), *means.shape))
    extras, active = np.empty((len(points), len(design))), np.arange(len(points))
    for _ in range(_MOST_STEPS):
        curves = means(points[active])
        below, here, above = (
            likelihood(curves + side * shift, trials[active], final=True) for side in (-1, 0, 1)
        )
        low, weights, high = (
            (e.root[:, :, 0] ** 2).sum(axis=1) + TINY for e in (below, here, above)
        )
        inverse = np.linalg.pinv(design.T * weights[:, None] @ design, hermitian=True)
        leverages = weights * np.vecdot(design @ inverse, design)
        scores = (here.root[:, :, 0] * here.residual).sum(axis=1)
        scores += leverages * np.log(high / low) / (4 * _SHIFT)
        bends = np.log(weights / low) - np.log(high / weights)
        roots[active], extras[active] = here.root, leverages * np.fmax(bends, 0) / (2 * _SHIFT**2)
        curvature = design.T * (weights + extras[active])[:, None] @ design
        steps = np.vecdot(np.linalg.pinv(curvature, hermitian=True), (scores @ design)[:, None])
        longest = np.abs(steps @ design.T).max(axis=1)
        points[active, :count] += steps / np.maximum(longest, 1)[:, None]
        if not len(active := active[~(longest < _SETTLED)]):
            break
    jacobian = means.jacobian(points)
    columns = np.concatenate([whiten(roots, jacobian), jacobian[:, :, 0] * extras**0.5], axis=2)
    points[active] = np.nan
    return points[:, :count], covariance_of(columns.swapaxes(0, 1))[0][:, :count, :count]
