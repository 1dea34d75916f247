"""Does a law get through a whole trial: a design, its data, and the fit of those?"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from dosedesign.analysis.fitting.fitting import fit
from dosedesign.analysis.simulation.simulation import simulate
from dosedesign.base.errors import InputError
from dosedesign.base.records import plain
from dosedesign.contracts.design import Design
from dosedesign.contracts.laws import Family, JointLaw, Law
from dosedesign.contracts.registry import registry
from dosedesign.design.solving import verify
from dosedesign.lab.authoring.findings import Caveat
from dosedesign.trial.problem.problem import Problem

_DESIGN = Design([0, 0.5, 1], [1 / 3] * 3)
_PATIENTS = 900
_ENDS = np.array([0.3, 0.7])
"""Means that are valid as a probability, a count, a hazard and a measurement."""
_STANDARD_ERRORS = 6


def through_a_trial(law: Law, families: Sequence[Family]) -> str | None:
    """A made-up trial may not suit a sound law, so a fit that finds too little is only a caveat."""
    with registry().lent(type(law)):
        try:
            problem = _problem(law, families)
            verify(problem, _DESIGN)
        except InputError as error:
            return Caveat(f"it could not be tried on straight lines: {error}")
        data = simulate(problem, _DESIGN, _PATIENTS)
        try:
            found = fit(problem, data)
        except InputError as error:
            return f"the values that it draws cannot be fitted: {error}"
    if not found.converged:
        return Caveat(f"the fit to {_PATIENTS} of its patients did not converge: {found.notes[0]}")
    for name, curve in problem.nominal.curves.items():
        for key, truth in curve.values.items():
            label = f"{name}.{key}"
            estimate, spread = found.parameters[label], found.standard_errors[label]
            if spread and abs(estimate - truth) > _STANDARD_ERRORS * spread:
                return (
                    f"a fit gives {estimate:.3g} for a {key} of {truth:.3g}, with a standard error "
                    f"of {spread:.2g}; make `draw` and `log_density` agree"
                )
    return None


def _problem(law: Law, families: Sequence[Family]) -> Problem:
    keys: dict[str, Any] = {"doses": {"range": (0, 1)}, "outcomes": {}}
    names = list(law.families) if isinstance(law, JointLaw) else ["efficacy"]
    for name, family in zip(names, families, strict=True):
        start, end = family.curve(_ENDS).tolist()
        line = {
            "formula": "start + rise * dose",
            "parameters": {"start": start, "rise": end - start},
        }
        keys["outcomes"][name] = line | {"family": family.name, **plain(family)}
    if isinstance(law, JointLaw):
        keys |= {"joint": {"name": law.name, **plain(law)}, "correlation": law.correlation}
    return Problem(**keys)
