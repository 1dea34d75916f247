"""Curves that fit the data's doses only by a pole, or by swinging between them."""

import numpy as np

from dosedesign.analysis.likelihood.log_likelihood import LogLikelihood
from dosedesign.base.arrays import Array, Mask, distinct
from dosedesign.trial.formulas.arithmetic import FormulaModel

_PARTS = (np.arange(1, 12) * (5**0.5 - 1) / 2) % 1
"""Of each gap. Uneven, so that no period fits them."""
_MOST_GAPS = 200
_TALL = 100
"""A function this many times its own spread away from the data's doses has a pole between them."""


def wild(likelihood: LogLikelihood, points: Array) -> Mask:
    setting, found = likelihood.setting, np.zeros(len(points), dtype=bool)
    doses = distinct(likelihood.sample.doses[likelihood.sample.drug])
    if not likelihood.unbounded or len(doses) < 2:
        return found
    ends = distinct(doses[:: 1 + len(doses) // _MOST_GAPS], np.array([setting.low, setting.high]))
    fine = distinct(ends, (ends[:-1, None] + np.diff(ends)[:, None] * _PARTS).ravel())
    between = likelihood.means.curves_at(points, fine)
    seen = between[..., fine.searchsorted(ends)]
    size = np.ptp(seen, axis=2, keepdims=True) + 1e-9 * np.abs(seen[..., :1])
    rises = np.diff(between)
    rises[np.abs(rises) < 1e-6 * size] = 0
    swings = (rises[..., 1:] * rises[..., :-1] < 0).sum(axis=2) > len(doses)
    found |= (swings | ~np.isfinite(between).all(axis=2)).any(axis=1)
    for column, (model, values) in enumerate(likelihood.means.named(points)):
        if isinstance(model, FormulaModel):
            found |= model.has_pole(fine, values)
        else:
            found |= np.ptp(between[:, column], axis=1) > _TALL * size[:, column, 0]
    return found
