"""Whether a trial is large enough for standard errors and efficiencies to mean anything."""

import math
from collections.abc import Iterator
from contextlib import suppress

import numpy as np

from dosedesign.base.errors import InputError
from dosedesign.contracts.design import Design
from dosedesign.contracts.registry import find_criterion
from dosedesign.contracts.scenario import Scenario
from dosedesign.design.objective.precision import Precision
from dosedesign.trial.problem.problem import Problem

VAGUE = math.log(100) / 1.96
"""With this relative standard error, a 95% interval spans a factor of 100 each way."""
_VAGUE_LINK = 1.0
"""A log or a logit that is known no better has an interval over a factor of 50."""
_SCENARIOS_CHECKED = 16


def doubt_on_large_samples(problem: Problem, design: Design, patients: float) -> str | None:
    """Why large samples say nothing of this many patients with an outcome, if that is so."""
    bare = problem.replace(allocation={})
    design = problem.admit(design) if design.factors else design
    for candidate in problem.listed[:_SCENARIOS_CHECKED]:
        with suppress(InputError):
            for what, error in _too_vague(bare, candidate.scenario, design, patients):
                where = f" under '{name}'" if (name := candidate.scenario.name) else ""
                return (
                    f"{what} has a standard error of {error:.3g}{where}. That is too large for "
                    "the theory of large samples, so no gain in precision over equal arms is "
                    "claimed; simulate both designs to compare them"
                )
    return None


def _too_vague(
    problem: Problem, scenario: Scenario, design: Design, patients: float
) -> Iterator[tuple[str, float]]:
    """Each quantity is given with its gradient, and with the standard error that it may have."""
    unit, doses = np.eye(len(scenario.parameters)), np.array(design.doses)
    quantities = []
    for name, curve in scenario.curves.items():
        for label, key in zip(scenario.labels(name), curve.estimated, strict=True):
            if key not in curve.linear and curve.values[key]:
                own = unit[scenario.index(label)]
                quantities.append((label, own, VAGUE * abs(curve.values[key])))
        if name in scenario.linked:
            link = scenario.family(name).link
            for dose, row in zip(doses, scenario.gradient(name, doses, "link"), strict=True):
                what = f"the {link} of {name} at dose {scenario.dose_name(dose):.4g}"
                quantities.append((what, row, _VAGUE_LINK))
    with suppress(InputError):
        for each in find_criterion(problem.criterion).quantities(scenario):
            most = np.ptp(scenario.ends(each.along)) if each.is_dose else math.inf
            quantities.append((f"the {each.name}", each.gradient, most))
    if quantities:
        gradients = np.array([gradient for _, gradient, _ in quantities])
        errors = np.sqrt(Precision(problem, scenario).variances(design, gradients) / patients)
        for (what, _, most), error in zip(quantities, errors, strict=True):
            if most < error < math.inf:
                yield what, error
