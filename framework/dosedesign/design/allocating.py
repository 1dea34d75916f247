"""Whole patients for a design, and on request a bound on all other allocations of them."""

from contextlib import suppress
from typing import NamedTuple

from dosedesign.base.arrays import Array
from dosedesign.base.errors import DoseDesignError, Halt, InputError
from dosedesign.contracts.design import Design
from dosedesign.contracts.registry import find_solver
from dosedesign.design.certificate.certificate import Proof, certify
from dosedesign.design.objective.objective import StackObjective
from dosedesign.design.patients.allotment import Allotment
from dosedesign.design.patients.branching import GAP, Search
from dosedesign.design.patients.cohort import Cohort, Counts
from dosedesign.design.running import DEFAULT_SOLVER, Settings, run_solver
from dosedesign.design.study import Study

_SECONDS = 60.0
"""For the branch and bound, unless there is a time limit."""


class Allocated(NamedTuple):
    doses: Array
    counts: Array
    """On the doses, and then on the control."""
    ceiling: float | None = None
    """Of all allowed allocations."""
    notes: tuple[str, ...] = ()


def allocate(study: Study, design: Design, *, as_given: bool, prove: bool) -> Allocated:
    problem, objective = study.problem, study.objective
    patients, block = problem.allocation.patients or 0, problem.allocation.block
    # Doses that were free to move would run onto a kink.
    moving = not as_given and not len(study.kinks)
    allotment = Allotment(problem, objective, design, improve=not as_given, move_doses=moving)
    if not prove:
        return Allocated(*allotment.of(patients))
    if objective.space.continuous:
        note = (
            "on a range, whole patients are bounded only by the best shares; give levels for more"
        )
        return Allocated(*allotment.of(patients), study.optimum.proof.ceiling, (note,))
    start, refusal = None, None
    try:
        doses, counts = allotment.of(patients)
        start = Counts(doses, counts / block)
    except InputError as error:
        if as_given:
            raise
        refusal = error  # The search may yet find what exchanges did not.
    search = Search(Cohort(problem, patients // block, objective), _relaxed, start)
    seconds = _SECONDS if study.settings.time_limit is None else study.settings.time_limit
    search.run(seconds)
    if (best := start if as_given else search.best) is None:
        assert refusal is not None
        raise refusal
    ceiling = min(search.ceiling, study.optimum.proof.ceiling)
    late = f"the search among whole patients stopped after {seconds:g} s, so better ones may exist"
    return Allocated(best.doses, best.blocks * block, ceiling, () if search.finished else (late,))


def _relaxed(objective: StackObjective, seconds: float) -> tuple[Design, Proof] | None:
    run = run_solver(find_solver(DEFAULT_SOLVER), objective, Settings(0, GAP, seconds))
    if isinstance(run.error, Halt):
        raise run.error
    if isinstance(run.answer, Design):
        with suppress(DoseDesignError):
            return run.answer, certify(objective, run.answer, GAP * 10, run.hints)
    return None
