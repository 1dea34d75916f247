"""The fewest patients that reach a goal."""

import itertools
import math
from collections.abc import Callable, Mapping
from contextlib import suppress
from functools import cache, partial

import numpy as np

from dosedesign.analysis.planning.arms import ArmSizes
from dosedesign.analysis.planning.goals import Combine, Goal, PowerGoal, PrecisionGoal
from dosedesign.analysis.planning.power import Test
from dosedesign.analysis.results.power import Size
from dosedesign.base import size_limits
from dosedesign.base.errors import DoseDesignError, InputError
from dosedesign.base.progress import announce
from dosedesign.base.records import convert
from dosedesign.base.threads import single_thread
from dosedesign.contracts.design import Design
from dosedesign.design.details import main_part
from dosedesign.design.patients.allotment import Allotment
from dosedesign.design.preparation import planned, prepare
from dosedesign.design.prepared import PreparedProblem
from dosedesign.design.presenting import equal_allocation
from dosedesign.design.running import DEFAULT_SOLVER, Settings
from dosedesign.design.solving import allowed_design, choose_solvers
from dosedesign.trial.problem.problem import Problem

_FIRST_TRY = 200
_GUESSES = 5
_ROUNDING = 2
"""Blocks by which rounding may put a smaller trial ahead of a larger one."""
_MOST_WORK, _COST_OF_KINKS = 600_000, 20
"""Designs times scenarios that are valued in about two seconds, and a kinked criterion's toll."""

Allocate = Callable[[int], ArmSizes]


def size(
    problem: Problem,
    design: Design | None = None,
    *,
    power: float | None = None,
    standard_error: Mapping[str, float] | None = None,
    alpha: float | None = None,
    outcome: str | None = None,
    combine: Combine = "min",
) -> Size:
    """The fewest patients with that `power`, or with each `standard_error` by name.

    Without a design, the optimal one. `combine` takes the worst scenario, or their weighted mean.
    """
    problem, combine = planned(problem, None), convert(Combine, combine, "combine")
    if (power is None) == (not standard_error):
        raise InputError("give either a power or a standard error to reach")
    if power is None and (outcome is not None or alpha not in (None, 0.025)):
        raise InputError("alpha and outcome belong to a power; leave them out")
    with single_thread():
        goal: Goal
        if power is None:
            wanted = convert(Mapping[str, float], standard_error, "standard_error")
            goal = PrecisionGoal(problem, wanted, combine)
        else:
            goal = PowerGoal(Test(problem, alpha, outcome), convert(float, power, "power"), combine)
        given = None if design is None else allowed_design(problem, design)
        if given is None:
            best = _Optimal(problem)
            arms = _fewest(problem, best, goal, best.first_try(goal), best.affordable)
        else:
            arms = _fewest(problem, partial(ArmSizes.rounded, problem, given), goal, _FIRST_TRY)
        equal = equal_allocation(problem, arms.design)
        free = problem.replace(allocation={"block": problem.allocation.block})
        try:
            rival = round(
                _fewest(problem, partial(ArmSizes.rounded, free, equal), goal, arms.total).total
            )
        except InputError:
            rival = None
        return Size(
            goal=goal.words,
            **arms.shown(),
            optimal=given is None,
            equal_doses=equal.doses,
            equal_patients=rival,
            saved=rival and rival - round(arms.total),
            **goal.reached(arms),
        )


class _Optimal:
    """Any number of patients as `solve` allocates them."""

    def __init__(self, problem: Problem) -> None:
        self._problem, self._work = problem, 0
        self._enrolled = sum(group.patients for group in problem.allocation.enrolled)
        self._solved: dict[int | None, tuple[PreparedProblem, Design]] = {}

    def __call__(self, patients: int) -> ArmSizes:
        announce(f"allocating {patients} patients")
        prepared, design = self._shares(patients)
        objective, before = prepared.objective, prepared.objective.tally.designs
        moving = not len(prepared.kinks)
        allotment = Allotment(prepared.problem, objective, design, improve=True, move_doses=moving)
        arms = ArmSizes.of(*allotment.of(patients))
        kinked = any(term.criterion.power == -math.inf for term in objective.terms)
        each = len(objective.weights) * (_COST_OF_KINKS if kinked else 1)
        self._work += (objective.tally.designs - before) * each
        return arms

    def first_try(self, goal: Goal) -> float:
        """From the shares alone, which cost nothing to scale."""
        block, patients = self._problem.allocation.block, float(_FIRST_TRY)
        design = main_part(self._shares(block * math.ceil(_FIRST_TRY / block))[1])
        with suppress(InputError):
            for _ in range(_GUESSES):
                need = goal.need(ArmSizes.of(np.array(design.doses), design.shares * patients))
                wanted = need * (patients + self._enrolled) - self._enrolled
                patients = float(
                    np.clip(wanted, patients / 8, min(8 * patients, size_limits.PATIENTS))
                )
        return patients

    def affordable(self) -> bool:
        return self._work < _MOST_WORK

    def _shares(self, patients: int) -> tuple[PreparedProblem, Design]:
        # Beside enrolled patients, the best shares depend on how many more there are.
        key = patients if self._enrolled else None
        if key not in self._solved:
            [solver] = choose_solvers(DEFAULT_SOLVER)
            prepared = prepare(self._problem, Settings(), key)
            result = prepared.verdict(solver, prepared.run(solver))
            if result.design is None:
                raise DoseDesignError(f"no optimal design was found: {result.message}")
            self._solved[key] = prepared, result.design
        return self._solved[key]


def _fewest(
    problem: Problem,
    allocate: Allocate,
    goal: Goal,
    start: float,
    affordable: Callable[[], bool] = lambda: True,
) -> ArmSizes:
    """Close in on a number that reaches the goal where one block fewer does not.

    Rounding makes the progress uneven, so then look further below, while that is `affordable`.
    """
    block, enrolled = problem.allocation.block, sum(g.patients for g in problem.allocation.enrolled)
    most, faults = size_limits.PATIENTS // block, list[InputError]()

    @cache
    def tried(blocks: int) -> tuple[float, ArmSizes | None]:
        """The blocks that it seems to take, as judged from this many; and the arms if they do."""
        try:
            need = goal.need(arms := allocate(blocks * block))
        except InputError as error:
            faults.append(error)
            return math.inf, None
        return (need * (blocks * block + enrolled) - enrolled) / block, arms if need <= 1 else None

    failing, reaching, best, wanted = 0, most + 1, None, start / block
    for attempt in itertools.count():
        here = math.ceil(np.clip(wanted, failing + 1, reaching - 1))
        needed, arms = tried(here)
        failing, reaching, best = (failing, here, arms) if arms else (here, reaching, best)
        if reaching - failing == 1:
            break
        wanted = float(np.clip(needed, here / 8, 8 * here))
        if attempt >= _GUESSES:
            stride = min(4 ** (attempt - _GUESSES), (reaching - failing) // 2)
            wanted = here - stride if arms else here + stride
    if best is None:
        raise _unreachable(goal, needed, faults)
    for blocks in range(reaching - 2, max(0, reaching - 3 - 2 * len(best.doses)), -1):
        if not affordable():
            break
        needed, arms = tried(blocks)
        best = arms or best
        if math.inf > needed > blocks + _ROUNDING + 0.02 * blocks:
            break
    return best


def _unreachable(goal: Goal, needed: float, faults: list[InputError]) -> InputError:
    if needed == math.inf and faults:
        return faults[-1]
    cause = (
        "the design cannot estimate it"
        if needed == math.inf
        else "the effect is too small, or the goal too high"
    )
    return InputError(
        f"no number of patients up to {size_limits.PATIENTS:,} gives {goal.words}: {cause}"
    )
