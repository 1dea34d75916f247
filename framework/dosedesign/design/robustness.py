"""How a design's efficiency falls when an assumption is misjudged."""

import itertools
import math
import time
from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from dosedesign.base.arrays import Array
from dosedesign.base.errors import DoseDesignError
from dosedesign.base.progress import announce
from dosedesign.contracts.design import Design
from dosedesign.contracts.registry import find_criterion
from dosedesign.contracts.scenario import Scenario
from dosedesign.design.objective.separate import suits
from dosedesign.design.optima import scenario_optima
from dosedesign.design.scenarios.stated import ScenarioSet, estimands_of
from dosedesign.trial.problem.problem import Problem, under_the_plan
from dosedesign.trial.problem.responses import correlation_matrix
from dosedesign.trial.problem.scenarios import Candidate

SCENARIOS_VARIED = 12
_VALUES = 13
_ROUNDS = ((0, 12), (6,), (3, 9), (1, 2, 4, 5, 7, 8, 10, 11))
"""The order in which an assumption's values are tried: the ends first, as they matter most."""
_EXPONENTS = np.linspace(-1, 1, _VALUES)
_NO_EFFECT = 1e-4
_ROUGHLY = 1e-2
"""A tolerance that leaves about 1e-4, and spares most of the work at kinks and under limits."""


class Misjudgement(NamedTuple):
    """The efficiency at each true value of one assumption; NaN where the problem has no answer."""

    name: str
    assumed: float
    truths: Array
    efficiencies: Array
    scenario: str = ""


class Robustness(NamedTuple):
    curves: list[Misjudgement]
    thinned: bool
    """Whether time ran out, so that curves have fewer values."""
    untried: list[str]
    """The assumptions that it did not reach at all."""


class _Assumption(NamedTuple):
    name: str
    assumed: float
    truths: Array
    """Ascending, with the assumed value in the middle."""
    changed: Callable[[float], Problem]
    may_be_idle: bool = False
    """Such a one is shown only if it moves the efficiency."""
    scenario: Scenario | None = None


def misjudgements(problem: Problem, design: Design, seconds: float = math.inf) -> Robustness:
    """In each listed scenario. Each value costs a solve, so they end after this processor time."""
    assumptions = [
        each._replace(scenario=listed.scenario)
        for listed in problem.listed[:SCENARIOS_VARIED]
        for each in _assumptions(_alone(problem, listed))
    ]
    found: list[dict[float, float]] = [{} for _ in assumptions]
    as_assumed: dict[Scenario | None, float] = {}
    end, thinned = time.process_time() + seconds, False
    queue = sorted(zip(assumptions, found, strict=True), key=lambda pair: pair[0].may_be_idle)
    for indices, (each, own) in itertools.product(_ROUNDS, queue):
        if own and _is_idle(each, own):
            continue
        if thinned := time.process_time() > end:
            break
        announce(f"if {each.name} is misjudged")
        for truth in each.truths[list(indices)].tolist():
            if truth == each.assumed and each.scenario in as_assumed:
                own[truth] = as_assumed[each.scenario]
            else:
                own[truth] = _efficiency(problem, design, each, truth)
            if truth == each.assumed:
                as_assumed[each.scenario] = own[truth]
    curves, untried = [], []
    for each, own in zip(assumptions, found, strict=True):
        scenario = each.scenario.name if each.scenario else ""
        if not own:
            untried.append(f"{each.name} ({scenario})" if scenario else each.name)
        elif not _is_idle(each, own) and not np.isnan([*own.values()]).all():
            truths, efficiencies = np.transpose(sorted(own.items()))
            curves.append(Misjudgement(each.name, each.assumed, truths, efficiencies, scenario))
    return Robustness(curves, thinned, untried)


def _is_idle(assumption: _Assumption, efficiencies: Mapping[float, float]) -> bool:
    tried = list(efficiencies.values())
    return assumption.may_be_idle and len(tried) > 2 and bool(np.ptp(tried) < _NO_EFFECT)


def _alone(problem: Problem, listed: Candidate) -> Problem:
    tables = listed.spelled_out
    if problem.certain and tables == problem.tables:
        return problem
    return problem.replace(
        outcomes=tables.outcomes, correlation=tables.correlation, joint=tables.joint, uncertainty={}
    )


def _assumptions(problem: Problem) -> Iterator[_Assumption]:
    yield from _parameters(problem)
    if not problem.nominal.normal:
        yield from _family_keys(problem)
        yield from _joint_keys(problem)
    if any(label.startswith("correlation") for label in problem.nominal.nuisance):
        yield _correlation(problem)


def _parameters(problem: Problem) -> Iterator[_Assumption]:
    """Each nonlinear one from a third to three times its value.

    A target dose, and the information of other than normal outcomes, also depends on linear
    parameters and the control's mean. Those go from two thirds to one and a half times their value.
    """
    nominal = problem.nominal
    stated = {(n, key): c.values[key] for n, c in nominal.curves.items() for key in c.estimated}
    stated |= {("control", name): mean for name, mean in nominal.control_mean.items()}
    all_matter = not nominal.normal or _has_targets(problem)
    for (owner, key), assumed in stated.items():
        linear = owner == "control" or key in nominal.curves[owner].linear
        if f"{owner}.{key}" not in nominal.shared and (all_matter or not linear):
            factors = (1.5 if linear else 3) ** _EXPONENTS
            truths = np.sort(assumed * factors) if assumed else _EXPONENTS
            changed = partial(_with_value, problem, owner, key)
            yield _Assumption(f"{owner}.{key}", assumed, truths, changed, may_be_idle=linear)


def _family_keys(problem: Problem) -> Iterator[_Assumption]:
    """From a third to three times their value."""

    def changed(name: str, key: str, value: Any) -> Problem:
        outcome = replace(problem.outcomes[name], **{key: value})
        return problem.replace(outcomes={**problem.outcomes, name: outcome})

    for name, outcome in problem.outcomes.items():
        for key, (assumed, _) in outcome.law.parameters().items():
            truths, own = np.sort(assumed * 3**_EXPONENTS), partial(changed, name, key)
            yield _Assumption(f"{name}.{key}", assumed, truths, own, may_be_idle=True)


def _joint_keys(problem: Problem) -> Iterator[_Assumption]:
    """Over most of their interval."""
    if (joint := problem.joint_law) is None:
        return

    def changed(key: str, value: Any) -> Problem:
        return problem.replace(joint=replace(joint, **{key: value}))

    for key, valid in joint.nuisance.items():
        assumed = getattr(joint, key)
        low, high = np.clip(valid, assumed - 2 - abs(assumed), assumed + 2 + abs(assumed))
        margin = (high - low) / 20
        truths = _around(assumed, low + margin, high - margin)
        yield _Assumption(key, assumed, truths, partial(changed, key))


def _correlation(problem: Problem) -> _Assumption:
    outcomes = len(problem.outcomes)
    matrix, related = correlation_matrix(problem.correlation, outcomes), np.eye(outcomes) == 0
    if not problem.nominal.normal and matrix[related].any():
        related &= matrix != 0  # The other pairs may have no joint law.
    assumed = float(matrix[related].mean())

    def shifted(value: float) -> Problem:
        moved = np.where(related, matrix + value - assumed, matrix)
        return problem.replace(correlation=moved.tolist())

    return _Assumption(
        "correlation", assumed, _around(assumed, -0.9 / (outcomes - 1), 0.9), shifted
    )


def _around(assumed: float, low: float, high: float) -> Array:
    return np.interp(_EXPONENTS, [-1, 0, 1], [min(low, assumed), assumed, max(high, assumed)])


def _has_targets(problem: Problem) -> bool:
    try:
        return bool(find_criterion(problem.criterion).quantities(problem.nominal))
    except DoseDesignError:  # With priors, the stated values need not have a target in range.
        return True


def _with_value(problem: Problem, owner: str, key: str, value: float) -> Problem:
    if owner == "control" and problem.control is not None:
        control = replace(problem.control, mean={**problem.control.mean, key: value})
        return problem.replace(control=control)
    outcome = problem.outcomes[owner]
    if value == outcome.parameters[key]:
        return problem
    outcome = replace(outcome, parameters={**outcome.parameters, key: value})
    return problem.replace(outcomes={**problem.outcomes, owner: outcome})


def _efficiency(planned: Problem, design: Design, assumption: _Assumption, value: float) -> float:
    try:
        truth = under_the_plan(assumption.changed(value), planned)
        alone = ScenarioSet(truth, estimands_of(truth, [truth.nominal]), None)
        roughly = 0.0 if suits(alone.average) else _ROUGHLY
        optima = scenario_optima(truth, alone.estimands, alone.average, roughly=roughly)
        return min(1.0, alone.average.value(design) / math.exp(optima.log_values[0]))
    except DoseDesignError:
        return math.nan
