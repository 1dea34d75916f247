"""The optima that other designs are measured against."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from dosedesign.base.errors import DoseDesignError, Halt
from dosedesign.base.progress import announce
from dosedesign.contracts.design import Design
from dosedesign.contracts.registry import find_solver
from dosedesign.design.certificate.grading import Graded, grade
from dosedesign.design.objective.assembly import assemble
from dosedesign.design.objective.cases import Case
from dosedesign.design.objective.objective import StackObjective
from dosedesign.design.objective.separate import Bracket, separate_optima, suits
from dosedesign.design.running import DEFAULT_SOLVER, Run, Settings, run_solver
from dosedesign.trial.problem.problem import Problem

REFERENCE_TOLERANCE = 1e-7
"""A tenth of the usual tolerance, so that a reference's own error does not show."""
_FINER_GRID = 2
"""Times as many doses as a survey has. The best design on them is within 2e-4 of the optimum."""


def reference_run(objective: StackObjective, tolerance: float = Settings.tolerance) -> Run:
    """The default solver comes within a hundredth of the tolerance that it is given."""
    return run_solver(find_solver(DEFAULT_SOLVER), objective, Settings(tolerance=tolerance))


def graded_reference(problem: Problem, objective: StackObjective, run: Run) -> Graded:
    if isinstance(run.error, Halt):
        raise run.error
    if run.status is None:
        graded = grade(problem, objective, run.answer, REFERENCE_TOLERANCE, run.hints)
        if graded.proof.value > 0:
            return graded
    raise DoseDesignError(
        "the optimum to measure against could not be found: "
        f"{run.message or 'no design estimates the target'}"
    )


def unrestricted(problem: Problem) -> Problem:
    """The problem with any number of doses."""
    if problem.doses.at_most is None:
        return problem
    return problem.replace(doses=replace(problem.doses, at_most=None))


def scenario_optima(
    problem: Problem, cases: Sequence[Case], objective: StackObjective, *, roughly: float = 0.0
) -> Bracket:
    """Each case's optimum if it is the truth, under the same limits. `objective` is of them all.

    If an error of `roughly` will do, a range counts as a fine grid and ceilings mean nothing.
    """
    space, tolerance = objective.space, roughly or REFERENCE_TOLERANCE
    values, ceilings = np.full(len(cases), -np.inf), np.full(len(cases), np.inf)
    if suits(objective) and (roughly or not space.continuous):
        arms = objective.everywhere
        if space.continuous:
            places = np.arange(0, len(space.doses) - 0.99, 1 / _FINER_GRID)
            arms = objective.arms(np.interp(places, np.arange(len(space.doses)), space.doses))
        values, ceilings = separate_optima(objective, arms, tolerance)
    left = np.flatnonzero(~(ceilings - values <= 2 * tolerance)).tolist()
    problem = unrestricted(problem) if left else problem
    for done, place in enumerate(left):
        announce(f"the optimum of scenario {done + 1} of {len(left)}")
        alone = assemble(problem, [cases[place]])
        run = reference_run(alone, max(roughly, Settings.tolerance))
        if roughly and isinstance(run.answer, Design) and (value := alone.value(run.answer)):
            values[place] = math.log(value)
            continue
        proof = graded_reference(problem, alone, run).proof
        values[place], ceilings[place] = math.log(proof.value), math.log(proof.ceiling)
    return Bracket(values, ceilings)
