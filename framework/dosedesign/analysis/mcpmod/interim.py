"""The chance that the final test rejects, given the estimates so far.

The final estimates are then normal (Bornkamp, Zhou, Xi and Cao, arXiv:2406.19965). The spread at
the interim is taken as known.
"""

import math

import numpy as np

from dosedesign.analysis.testing.arms import ArmEstimates
from dosedesign.analysis.testing.contrasts import LargestContrast, optimal_contrasts
from dosedesign.base.arrays import Array
from dosedesign.base.errors import InputError

_SAME_DOSE = 1e-4
"""Relative to the highest dose. A design's file has more digits than the data of its trial."""
_CERTAIN = 1e-9


def interim_powers(
    candidates: Array, arms: ArmEstimates, planned_doses: Array, planned: Array, alpha: float
) -> tuple[float, float]:
    """The conditional power, if the estimates are true; and the predictive, under a flat prior."""
    doses, [estimates], [so_far] = arms.drug
    had, information = arms.patients[: arms.drug_arms], np.linalg.inv(so_far)
    to_come = _still_to_come(doses, had, planned_doses, planned)
    final = np.linalg.inv(information + np.diag(information.diagonal() * to_come / had))
    contrasts = optimal_contrasts(candidates, final)
    contrasts = contrasts[contrasts.any(axis=1)]
    critical = LargestContrast(contrasts @ final @ contrasts.T, math.inf).critical_value(alpha)
    expected = contrasts @ (estimates - estimates[0])

    def power(covariance: Array) -> float:
        spread = contrasts @ covariance @ contrasts.T
        if spread.diagonal().max() < _CERTAIN:
            return float(expected.max() > critical)
        return min(1.0, LargestContrast(spread, math.inf).beyond(critical, expected))

    return power(final - final @ information @ final), power(so_far - final)


def _still_to_come(doses: Array, had: Array, planned_doses: Array, planned: Array) -> Array:
    if np.isnan(had).any():
        raise InputError("needs each arm's patients so far; give the data a column n", "planned")
    slack = _SAME_DOSE * np.abs(doses).max()
    if len(doses) != len(planned_doses) or np.abs(doses - planned_doses).max() > slack:
        ours, theirs = (", ".join(f"{dose:g}" for dose in each) for each in (planned_doses, doses))
        raise InputError(f"has the doses {ours}, but the data have {theirs}", "planned")
    for dose, now, later in zip(doses, had, planned, strict=True):
        if later < now:
            raise InputError(
                f"gives dose {dose:g} only {later:g} patients, and it has {now:g} already; "
                "state the whole trial, with the patients so far",
                "planned",
            )
    return np.asarray(planned - had)
