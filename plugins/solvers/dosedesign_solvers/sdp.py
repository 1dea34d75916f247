"""Log-determinant and semidefinite programs over a grid of doses."""

import math
import warnings
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from dosedesign.plugin import Arms, Array, InputError, Monitor, Objective
from dosedesign_solvers.grids import GridSolver, Indices, Round

_FLOORS = (1e-7, 1e-9, 1e-12)
_SLACK = 1e-7
"""An excess over the limits on averages that is the conic solver's error."""
_TIME_LIMITS = {"clarabel": "time_limit", "scs": "time_limit_secs"}
_SCS_INTERRUPTED = -5
"""SCS catches Ctrl-C itself, and returns this status."""
_FIRST_SAMPLE = 16
_LEAST_GROWTH = 1.5


@dataclass(frozen=True)
class Semidefinite(GridSolver):
    """Weight a dose grid by conic optimization in cvxpy."""

    name = "sdp"
    keeps_averages = True

    backend: str = "clarabel"
    """Any installed conic solver that cvxpy knows, such as scs or mosek."""

    def prepare(self) -> None:
        import cvxpy as cp

        if self.backend.upper() not in cp.installed_solvers():
            choices = ", ".join(name.lower() for name in cp.installed_solvers())
            raise InputError(
                f"'{self.backend}' is not installed; the choices are: {choices}", "backend"
            )

    def decline(self, objective: Objective) -> str | None:
        import cvxpy as cp

        for term in objective.terms:
            information = cp.Variable((term.targets, term.targets), symmetric=True)
            if term.criterion.conic(information, term.scale[0]) is None:
                order = f" for p = {term.criterion.power:g}" * hasattr(term.criterion, "p")
                return f"criterion '{term.criterion.name}' has no conic form{order}"
        return super().decline(objective)

    def weigh(self, task: Round, monitor: Monitor) -> Array:
        arms = task.arms
        # No status is trusted: each answer is valued here, and the start competes with it.
        answers = [arms.feasible(np.ones(len(arms))) if task.start is None else task.start]
        for scenarios in _samples(arms.objective, monitor):
            answers += self._answers(task, scenarios, monitor)
        if len(answers) == 1 and task.start is None and not monitor.expired:
            raise RuntimeError(f"{self.backend} found no solution")
        excess = arms.objective.space.excess(arms.doses)
        return max(
            answers,
            key=lambda each: ((excess @ each < _SLACK).all(), arms.evaluate(each).log_value),
        )

    def _answers(self, task: Round, scenarios: Indices, monitor: Monitor) -> list[Array]:
        import cvxpy as cp

        arms, answers = task.arms, []
        shares = cp.Variable(len(arms))
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            program = _program(arms, shares, scenarios)
            for options in self._attempts():
                try:
                    self._run(program, options, monitor)
                except cp.SolverError:
                    if self.backend.lower() != "clarabel" and task.start is None:
                        raise
                if shares.value is not None and np.isfinite(shares.value).all():
                    # A share that is needed may be too small for the conic solver to tell from 0.
                    answers += [arms.feasible(np.maximum(shares.value, f)) for f in _FLOORS]
                solved = program.status == cp.OPTIMAL
                if monitor.expired or (answers and (solved or _close_enough(arms, answers[-1]))):
                    break
        return answers

    def _run(self, program: Any, options: dict[str, Any], monitor: Monitor) -> None:
        """`program.solve` in its steps, to read the clock after compiling and to see Ctrl-C."""
        backend = self.backend.lower()
        data, chain, inverse = program.get_problem_data(backend.upper(), solver_opts=options)
        if backend in _TIME_LIMITS:
            options = options | {_TIME_LIMITS[backend]: max(1e-3, min(monitor.remaining, 1e9))}
        solution = chain.solve_via_data(program, data, solver_opts=options)
        if backend == "scs" and solution["info"]["status_val"] == _SCS_INTERRUPTED:
            raise KeyboardInterrupt
        program.unpack_results(solution, chain, inverse)

    def _attempts(self) -> list[dict[str, Any]]:
        if self.backend.lower() == "scs":
            return [{"eps": 1e-8, "max_iters": 5000}]
        if self.backend.lower() != "clarabel":
            return [{}]
        tight = {
            "tol_gap_abs": 1e-11,
            "tol_gap_rel": 1e-11,
            "tol_feas": 1e-10,
            "max_threads": 1,
            "accept_unknown": True,
        }
        return [tight, {**tight, "max_step_fraction": 0.8, "equilibrate_enable": False}]


def _close_enough(arms: Arms, shares: Array) -> bool:
    return arms.best_mean(arms.evaluate(shares).sensitivity.net()()) < 1 + 1e-4


def _samples(objective: Objective, monitor: Monitor) -> Iterator[Indices]:
    """All scenarios; or under a time limit, ever more of them while there is time.

    Compiling a program cannot be interrupted, and takes up to the square of their number.
    """
    total = len(objective.weights)
    count = total if monitor.remaining == math.inf else min(total, _FIRST_SAMPLE)
    while True:
        started = monitor.elapsed
        # Evenly spaced in weight, so that each draw counts the same.
        draws = np.searchsorted(objective.weights.cumsum(), (np.arange(count) + 0.5) / count)
        yield np.arange(total) if count == total else draws
        if count == total:
            return
        growth = math.sqrt(max(monitor.remaining, 0) / (monitor.elapsed - started))
        if growth < min(_LEAST_GROWTH, total / count):
            return
        count = min(total, math.ceil(count * growth))


def _program(arms: Arms, shares: Any, scenarios: Indices) -> Any:
    import cvxpy as cp

    objective = arms.objective
    lower, upper = arms.bounds
    capped = np.flatnonzero(upper < math.inf)
    constraints = [cp.sum(shares) == 1, shares >= lower]
    if len(capped):
        constraints.append(shares[capped] <= upper[capped])
    if objective.space.averaged:
        constraints.append(objective.space.excess(arms.doses) @ shares <= 0)
    logs: list[Any] = [-optimum for optimum in objective.log_optima]
    for term, factors in zip(objective.terms, arms.factors, strict=True):
        size, targets = term.size, term.targets
        for index, rows, old, scale in zip(
            term.scenarios, factors, term.enrolled, term.scale, strict=True
        ):
            if index not in scenarios:
                continue
            columns = (rows.swapaxes(1, 2) @ rows).reshape(len(arms), -1).T
            information = cp.reshape(columns @ shares, (size, size), order="C") + old.T @ old
            if targets < size:
                # M >= K C K' with C free covers every subset, and singular optima too.
                interest = cp.Variable((targets, targets), symmetric=True)
                last = np.eye(size)[:, -targets:]
                constraints.append(information >> last @ interest @ last.T)
                information = interest
            form = term.criterion.conic(information, scale)
            assert form is not None
            logs[index] += term.weight * form[0]
            constraints += form[1]
    stacked = cp.hstack([logs[index] for index in scenarios])
    sampled = len(scenarios) < len(logs)
    weights = np.full(len(scenarios), 1 / len(scenarios)) if sampled else objective.weights
    goal = cp.min(stacked) if objective.worst_case else weights @ stacked
    return cp.Problem(cp.Maximize(goal), constraints)
