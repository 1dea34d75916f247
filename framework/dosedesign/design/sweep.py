"""Solving a problem for each of some values of one of its numbers."""

import copy
from collections.abc import Callable, Sequence
from dataclasses import fields
from typing import Any, TypeVar

from dosedesign.base.errors import InputError, inside, under
from dosedesign.base.names import canonical, resolve, suggestion
from dosedesign.base.records import build, convert
from dosedesign.contracts.solver import Solver
from dosedesign.design.preparation import planned
from dosedesign.design.results.comparison import Sweep
from dosedesign.design.results.result import Result
from dosedesign.design.running import DEFAULT_SOLVER
from dosedesign.design.solving import solve
from dosedesign.trial.problem.problem import Problem
from dosedesign.trial.problem.scenarios import require_free
from dosedesign.trial.problem_file import problem_table

_MOST_VALUES = 1000

NO_CHANGE = "changes nothing here; a scenario, a prior or an option may replace it"

Path = list[str | int]
Answer = TypeVar("Answer")


def sweep(
    problem: Problem,
    key: str,
    values: Sequence[float],
    solver: Solver | str = DEFAULT_SOLVER,
    *,
    patients: int | None = None,
    progress: Callable[[str], object] | None = None,
    **settings: Any,
) -> Sweep:
    """The optimal design for each value of `key`, such as `efficacy.ed50`. Settings are `solve`'s.

    A value at which the problem has no answer gets a result that says why.
    """
    variation = Variation(planned(problem, patients), key, values)
    results = [
        Result(solver="none", status="failed", message=str(each))
        if isinstance(each, InputError)
        else each
        for each in variation.answers(lambda each: solve(each, solver, **settings), progress)
    ]
    values = variation.values
    same = len(set(values)) > 1 and len({(each.value, each.design) for each in results}) == 1
    return Sweep(
        key=key,
        values=values,
        results=results,
        efficiencies=_against_no_limit(variation.table, variation.path, results),
        notes=[f"{key} {NO_CHANGE}"] if same else [],
    )


class Variation:
    """A problem with each of some values for one of its numbers."""

    def __init__(self, problem: Problem, key: str, values: Sequence[float]) -> None:
        self._source, self._key = problem.source, key
        self.values: Sequence[float] = convert(Sequence[float], values, "values")
        if not 0 < len(self.values) <= _MOST_VALUES:
            raise InputError(f"must be from 1 to {_MOST_VALUES} numbers", "values")
        self.table = problem_table(problem)
        with under(key):
            self.path = _path(problem, self.table, key)

    def answers(
        self, answer: Callable[[Problem], Answer], progress: Callable[[str], object] | None
    ) -> list[Answer | InputError]:
        """For each value, the answer or why there is none. An error if no value has one."""
        answers: list[Answer | InputError] = []
        for index, value in enumerate(self.values, start=1):
            if progress is not None:
                progress(f"{self._key} = {value:g} ({index} of {len(self.values)})")
            try:
                answers.append(answer(_changed(self.table, self.path, value)))
            except InputError as error:
                answers.append(error)
        faults = [each for each in answers if isinstance(each, InputError)]
        if len(faults) == len(answers):
            with inside(self._source):
                raise faults[0]
        return answers


def _path(problem: Problem, table: dict[str, Any], key: str) -> Path:
    """Into the problem's table, with a parameter's short name spelled out."""
    head, *rest = key.split(".")
    outcomes = {canonical(name): name for name in problem.outcomes}
    tables = [field.name for field in fields(Problem)]
    if canonical(head) in outcomes and head not in tables:
        head, rest = "outcomes", [head, *rest]
    elif head == "control" and len(rest) == 1 and canonical(rest[0]) in outcomes:
        rest = ["mean", outcomes[canonical(rest[0])]]
    if head == "outcomes" and len(rest) == 2:
        name = resolve(rest[0], problem.outcomes, "outcome")
        own = problem.outcomes[name]
        for parameter in (p for p in own.shape.parameters if canonical(p) == canonical(rest[1])):
            require_free(own, problem.doses, [parameter], prior=True)
            rest = [name, "parameters", resolve(rest[1], own.shape.parameters, "parameter")]
            break
    if head not in tables:
        raise InputError(
            f"is no key of the problem; {suggestion(head, [*problem.outcomes, *tables])}"
        )
    path: Path = [head]
    node = table.get(head)
    while rest:
        step: str | int
        if isinstance(node, list):
            if not rest[0].isdigit() or int(rest[0]) >= len(node):
                raise InputError(f"'{path[-1]}' has {len(node)} entries, counted from 0")
            step, rest = int(rest[0]), rest[1:]
            node = node[step]
        else:
            # A key may have a dot of its own, as a prior's has.
            names = {canonical(name): name for name in node} if isinstance(node, dict) else {}
            count = 2 if len(rest) > 1 and canonical(".".join(rest[:2])) in names else 1
            step, rest = ".".join(rest[:count]), rest[count:]
            step = names.get(canonical(step), step)
            node = node.get(step) if isinstance(node, dict) else None
        path.append(step)
    if isinstance(node, dict | str) or (isinstance(node, list) and path[-1] != "correlation"):
        raise InputError("is not a number; name one within it")
    return path


def _changed(table: dict[str, Any], path: Path, value: float) -> Problem:
    node: Any = (table := copy.deepcopy(table))
    for step in path[:-1]:
        node = node[int(step)] if isinstance(node, list) else node.setdefault(step, {})
    node[path[-1]] = value
    if path[0] == "correlation" and len(path) == 3:
        table["correlation"][path[2]][path[1]] = value
    return build(Problem, table)


def _against_no_limit(
    table: dict[str, Any], path: Path, results: Sequence[Result]
) -> list[float | None]:
    """What a limit costs. A worst case is relative to optima under the limit, so it has none."""
    limit = path[:2] in (["allocation", "averages"], ["allocation", "limits"]) and len(path) > 3
    if not limit or table.get("uncertainty", {}).get("combine") == "maximin":
        return []
    table = copy.deepcopy(table)
    del table["allocation"][path[1]][path[2]]
    free = solve(build(Problem, table)).value
    return [min(1.0, each.value / free) if each.value and free else None for each in results]
