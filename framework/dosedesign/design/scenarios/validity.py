"""The points of a prior at which the problem has no answer, and the prior's true mass there."""

import itertools
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from dosedesign.base.arrays import Array
from dosedesign.base.errors import InputError
from dosedesign.contracts.registry import find_criterion
from dosedesign.design.objective.assembly import assemble
from dosedesign.design.objective.estimands import Estimand, estimand_of, estimands_or_errors
from dosedesign.design.objective.features import UnusableScenarios
from dosedesign.design.objective.objective import StackObjective
from dosedesign.trial.problem.priors import MAY_DROP, STANDARD_NORMAL, Rule
from dosedesign.trial.problem.problem import Problem
from dosedesign.trial.problem.scenarios import Candidate

_RADII = np.arange(0.01, 4.6, 0.5)
"""In standard deviations. Beyond the last lies too little to matter, and the first is off the
centre, where a factor of 0 would be invalid with no mass."""
_BISECTIONS = 6
_DIRECTIONS = {1: 2, 2: 16}
_MANY_DIRECTIONS = 96
_MOST_CORNERS = 16


class Sifted(NamedTuple):
    estimands: list[Estimand]
    """The valid ones, with the weight of the others shared out within each listed scenario."""
    objective: StackObjective | None
    lost: dict[int, tuple[float, InputError]]
    """By the listed scenario's place: the weight of its invalid points, and one's error."""


def sift(problem: Problem, rule: Rule, levels: Array | None = None) -> Sifted:
    """The rule's valid points, and their objective if the criterion matters at any."""
    criterion = find_criterion(problem.criterion)
    points: list[tuple[int, float, Estimand]] = []
    lost: dict[int, tuple[float, InputError]] = {}

    def lose(owner: int, weight: float, error: InputError) -> None:
        before, first = lost.get(owner, (0.0, error))
        lost[owner] = before + weight, first

    for owner, candidate in enumerate(problem.listed):
        weights, scenarios = [], []
        for values, weight in candidate.points(rule, worst_case=False):
            try:
                scenarios.append(candidate.at(values, weight))
                weights.append(weight)
            except InputError as error:
                lose(owner, weight, error)
        for weight, each in zip(weights, estimands_or_errors(scenarios, criterion), strict=True):
            if isinstance(each, InputError):
                lose(owner, weight, each)
            else:
                points.append((owner, weight, each))
    while True:
        for owner in lost.keys() - {owner for owner, _, _ in points}:
            raise lost[owner][1]
        estimands = [
            _raised(estimand, lost[owner][0]) if owner in lost else estimand
            for owner, _, estimand in points
        ]
        judged = [index for index, estimand in enumerate(estimands) if estimand.parts]
        try:
            own = [estimands[index] for index in judged]
            return Sifted(estimands, assemble(problem, own, levels=levels) if own else None, lost)
        except UnusableScenarios as error:
            for index in sorted((judged[each] for each in error.indices), reverse=True):
                lose(*points.pop(index)[:2], error)


def _raised(estimand: Estimand, lost: float) -> Estimand:
    scenario = replace(estimand.scenario, weight=estimand.scenario.weight / (1 - lost))
    return estimand._replace(scenario=scenario)


def fault_at_a_corner(problem: Problem, candidate: Candidate) -> InputError | None:
    """A rule's nodes can all be valid while the tails beyond them are not."""
    ends = [axis.quantiles(np.array([MAY_DROP / 2, 1 - MAY_DROP / 2])) for axis in candidate.axes]
    for values in itertools.islice(itertools.product(*ends), _MOST_CORNERS):
        try:
            estimand_of(candidate.at(values), find_criterion(problem.criterion))
        except InputError as error:
            return error
    return None


def invalid_mass(problem: Problem, candidate: Candidate) -> float:
    """By directional sampling: along rays from the prior's centre, find where validity changes.

    In normal scores the distance from the centre has a chi law, which gives each stretch its mass.
    """
    from scipy.special import chdtrc

    def valid(scores: Array) -> bool:
        parts = [np.array([STANDARD_NORMAL.cdf(score)]) for score in scores.tolist()]
        values = [axis.quantiles(part)[0] for axis, part in zip(candidate.axes, parts, strict=True)]
        try:
            estimand = estimand_of(candidate.at(values), find_criterion(problem.criterion))
            if estimand.parts:
                assemble(problem, [estimand])
        except InputError:
            return False
        return True

    def along(direction: Array) -> float:
        verdicts = [valid(radius * direction) for radius in _RADII]
        mass = 0.0 if verdicts[0] else 1.0
        for index in np.flatnonzero(np.diff(verdicts)):
            inner, outer = _RADII[index : index + 2]
            for _ in range(_BISECTIONS):
                middle = (inner + outer) / 2
                same = valid(middle * direction) == verdicts[index]
                inner, outer = (middle, outer) if same else (inner, middle)
            beyond = chdtrc(len(direction), ((inner + outer) / 2) ** 2)
            mass += beyond if verdicts[index] else -beyond
        return mass

    return float(np.mean([along(direction) for direction in _directions(len(candidate.axes))]))


def _directions(dimensions: int) -> Sequence[Array]:
    if count := _DIRECTIONS.get(dimensions):
        angles = 2 * np.pi * np.arange(count) / count
        return list(np.array([np.cos(angles), np.sin(angles)]).T[:, :dimensions])
    # Random orthogonal frames cover the sphere more evenly than single directions.
    draws = np.random.default_rng(0).standard_normal(
        (-(-_MANY_DIRECTIONS // (2 * dimensions)), dimensions, dimensions)
    )
    axes = np.concatenate(np.linalg.qr(draws).Q)
    return [*axes, *-axes]
