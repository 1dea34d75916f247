"""The average over priors, by a rule that is refined until its error is small."""

import math
from contextlib import suppress
from functools import cached_property

import numpy as np

from dosedesign.base import size_limits
from dosedesign.base.errors import InputError, inside, under
from dosedesign.base.numerics.sampling import STEP
from dosedesign.base.progress import announce
from dosedesign.base.table import percent
from dosedesign.contracts.design import Design
from dosedesign.design.objective.objective import StackObjective
from dosedesign.design.scenarios.stated import ScenarioSet
from dosedesign.design.scenarios.validity import Sifted, fault_at_a_corner, invalid_mass, sift
from dosedesign.trial.problem.priors import MAY_DROP, Rule, outside_mass, require_little
from dosedesign.trial.problem.problem import Problem

ACCURACY = 1e-3
"""The integration error that a default rule stays under, as far as the limits on size allow."""
_GOAL = ACCURACY / 2
"""Where a rule converges slowly, the finer one has half its error, and so shows only half."""
_MOST_NODES = 800
"""For one prior. Finding the nodes takes time as their cube."""
_MOST_JUMPS = 60
"""A prior on a kink makes two for each node, and the work grows as the cube of their number."""
_NO_MASS = MAY_DROP / 100
"""Gauss weights bracket the true mass, so that invalid nodes this light cannot hide too much."""
_LEVELS = 48
"""Doses on which a finer rule is scaled: it only values designs, and needs no survey."""


class Average(ScenarioSet):
    def __init__(self, problem: Problem, rule: Rule, left_out: float | None = None) -> None:
        """`left_out` is the prior's invalid mass, if that is known."""
        self.rule = rule
        with inside(problem.source):
            self._sifted = sift(problem, rule)
            self._left_out = _left_out(problem, self._sifted) if left_out is None else left_out
        super().__init__(problem, self._sifted.estimands, None)

    @cached_property
    def average(self) -> StackObjective:
        assert self._sifted.objective is not None
        return self._sifted.objective

    @property
    def notes(self) -> list[str]:
        if self._left_out < _NO_MASS:
            return super().notes
        note = (
            f"about {percent(self._left_out)} of the prior lies on invalid values and is left out"
        )
        return [*super().notes, note]

    def error(self, design: Design) -> float:
        return sum(self._errors(design))

    def better(self, design: Design) -> ScenarioSet | None:
        errors = self._errors(design)
        if sum(errors) <= _GOAL:
            return None
        coarse = [index for index, error in enumerate(errors) if error > _GOAL / len(errors)]
        coarse.sort(key=errors.__getitem__, reverse=True)
        # All that are too coarse if there is room, or else the worst that fits.
        for indices in (coarse, *([index] for index in coarse)):
            if self._fits(rule := self.rule.finer(indices)):
                announce(f"integration error {percent(sum(errors))}, so refining the rule")
                with suppress(InputError):  # It may be too large to hold.
                    return Average(self.problem, rule, self._left_out)
        return None

    def _errors(self, design: Design) -> list[float]:
        here = _log_value(self.average, design)
        return [abs(math.expm1(_log_value(finer, design) - here)) for finer in self._finer]

    def _fits(self, rule: Rule) -> bool:
        count = sum(rule.size(candidate.axes) for candidate in self.problem.listed)
        space = self.average.space
        jumps = np.count_nonzero(space.moves > STEP) if space.continuous else 0
        if jumps > _MOST_JUMPS:
            return False
        return count <= size_limits.SCENARIOS and (rule.sobol or max(rule.points) <= _MOST_NODES)

    @cached_property
    def _finer(self) -> list[StackObjective]:
        """One for each prior, with that one refined. The sum of their changes is the error."""
        objectives, levels = [], self.average.space.grid(_LEVELS)
        for index in range(len(self.rule.points)):
            rule = self.rule.finer([index])
            sifted = sift(self.problem, rule, levels)
            if _weight_lost(sifted) > _weight_lost(self._sifted) + _NO_MASS:
                sifted = sift(self.problem, rule)  # Those few doses may have missed a steep curve.
            objectives.append(sifted.objective or self.average)
        return objectives


def _log_value(objective: StackObjective, design: Design) -> float:
    """Where the design is blind, a scenario counts as very bad and not as infinitely so."""
    return float(objective.weights @ objective.scenario_log_values(design, floored=True))


def _weight_lost(sifted: Sifted) -> float:
    return sum(weight for weight, _ in sifted.lost.values())


def _left_out(problem: Problem, sifted: Sifted) -> float:
    """The priors' invalid mass; an error if some listed scenario has too much."""
    total = 0.0
    for index, candidate in enumerate(problem.listed):
        mass = outside_mass(candidate.axes)
        weight, error = sifted.lost.get(index, (0.0, None))
        if weight < _NO_MASS:
            error = fault_at_a_corner(problem, candidate) if candidate.axes else None
        if error is not None:
            mass += (1 - mass) * invalid_mass(problem, candidate)
            with under("uncertainty"):
                cause = ": ".join(filter(None, [error.key, error.message]))
                require_little(mass, f"values at which the problem has no answer, as in {cause}")
        total += candidate.scenario.weight * mass
    return total
