"""From stored rows to the numbers that a benchmark reports."""

import itertools
from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from contextlib import suppress
from functools import cache, cached_property
from typing import Any, NamedTuple

import numpy as np

from dosedesign.base.arrays import Array, Mask
from dosedesign.base.errors import DoseDesignError, InputError
from dosedesign.base.table import printable
from dosedesign.contracts.registry import find_solver
from dosedesign.design.allocating import DEFAULT_ALLOCATOR
from dosedesign.design.results.result import remarked
from dosedesign.design.running import DEFAULT_SOLVER
from dosedesign.lab.benchmarking.store import MIXED, Key, Store
from dosedesign.views.reports.style import LEAST_GAP

PENALTY = 2
"""An unsolved run counts as this many time limits."""
REFERENCE = f"{DEFAULT_SOLVER}, off the clock"
"""Who supplies an optimum, unless a run beats it."""
_ALLOCATOR = f"{DEFAULT_ALLOCATOR}, off the clock"
_TERMS = ("tolerance", "time_limit", "grading", "exact", "budget")
"""Runs are compared only if they agree in these."""
_RESAMPLES = 2000
_LEAST_SECONDS = 1e-6


class Attempt(NamedTuple):
    """One run. Its trace has a row for each kind of `Cost`, and then the best value by then."""

    problem: str
    solver: str
    seed: int
    status: str
    message: str
    seconds: float
    evaluations: int
    bound: float
    trace: Array


class Cost(NamedTuple):
    seconds: float
    evaluations: float
    arms_used: float


class Ratio(NamedTuple):
    """With its 95% interval, unless there was only one problem."""

    estimate: float
    low: float | None
    high: float | None


class Optimum(NamedTuple):
    value: float = 0.0
    bound: float = 0.0
    supplier: str = ""


class Benchmark:
    """The runs in a store that were made under its latest terms."""

    def __init__(self, store: Store) -> None:
        self.plan = plan = store.plan()
        self.environments: list[dict[str, Any]] = []
        found: dict[Key, _Stored] = {}
        for key, row in store.rows():
            found[key] = _stored(row)
            if row.get("environment") and row["environment"] not in self.environments[:20]:
                self.environments.append(row["environment"])
        if not found:
            raise InputError(
                "holds no results; run `dosedesign bench` with --out there",
                source=str(store.folder),
            )
        last = next(reversed(found))
        if "tolerance" in plan:
            terms = {**Key._field_defaults, **plan}
            last = last._replace(**{key: terms[key] for key in _TERMS if key in terms})
        self.tolerance = last.tolerance
        self.time_limit = last.time_limit
        self.grading = last.grading
        self.exact, self.budget = last.exact, last.budget
        problems = {key.problem: key.problem_digest for key in found} | plan.get("problems", {})
        solvers = {key.solver: key.solver_digest for key in found} | plan.get("solvers", {})
        current = [
            stored
            for key, stored in found.items()
            if (key.problem_digest, key.solver_digest)
            == (problems[key.problem], solvers[key.solver])
            and all(getattr(key, term) == getattr(last, term) for term in _TERMS)
        ]
        if not current:
            raise InputError(
                "has no results under its latest settings; finish that run",
                source=str(store.folder),
            )
        made = {(each.attempt.problem, each.attempt.solver, each.attempt.seed) for each in current}
        self.graded_otherwise = sum(
            key.grading != self.grading and (key.problem, key.solver, key.seed) not in made
            for key in found
        )
        """Those that were not run again under the latest grading."""
        self.superseded = len(found) - len(current) - self.graded_otherwise
        self.attempts = [each.attempt for each in current]
        present = {attempt.solver for attempt in self.attempts}
        self.solvers = [
            name for name in dict.fromkeys([*plan.get("solvers", ()), *solvers]) if name in present
        ]
        self.remarks = {each.attempt.solver: each.remark for each in current if each.remark}
        self.setups = {each.attempt.problem: each.setup for each in current if each.setup}
        self.optima = _optima(current, self.tolerance)

    def proven(self, problem: str) -> bool:
        """Whether the best that is known is certified, to within the tolerance."""
        return self.optima[problem].bound >= 1 - self.tolerance

    def label(self, solver: str) -> str:
        """Its name wherever it is ranked."""
        return printable(remarked(solver, self.remarks.get(solver)))

    @cached_property
    def accuracies(self) -> list[float]:
        return sorted({1e-2, 1e-4, 1e-6, self.tolerance}, reverse=True)

    @cached_property
    def by_solver(self) -> dict[str, list[Attempt]]:
        return {
            name: [each for each in self.attempts if each.solver == name] for name in self.solvers
        }

    def gaps(self, attempt: Attempt) -> Array:
        """One minus the efficiency, along the trace."""
        gaps: Array = 1 - attempt.trace[-1] / (self.optima[attempt.problem].value or 1)
        return gaps

    def final_gap(self, attempt: Attempt) -> float:
        return float(self.gaps(attempt)[-1]) if attempt.trace.size else 1.0

    def cost(self, attempt: Attempt, accuracy: float) -> Cost:
        """Until the gap was within `accuracy`; infinite if it never was."""
        least = (1 - accuracy) * self.optima[attempt.problem].value
        # A solver that stops at the limit hands in its answer a moment after it.
        latest = 1.05 * self.time_limit + 0.01
        moments = zip(*attempt.trace.tolist(), strict=True) if attempt.status != "failed" else ()
        for seconds, evaluations, arms_used, value in moments:
            if value >= least > 0 and seconds <= latest:
                return Cost(max(seconds, _LEAST_SECONDS), max(evaluations, 1), max(arms_used, 1))
        return Cost(np.inf, np.inf, np.inf)

    def share_solved(self, solver: str, accuracy: float) -> float:
        return float(
            np.mean([self.cost(each, accuracy)[0] < np.inf for each in self.by_solver[solver]])
        )

    @cached_property
    def cells(self) -> dict[tuple[str, int], int]:
        """The place of each problem and seed that all solvers ran."""
        counts = Counter((each.problem, each.seed) for each in self.attempts)
        complete = sorted(cell for cell, count in counts.items() if count == len(self.solvers))
        return {cell: index for index, cell in enumerate(complete)}

    @cached_property
    def costs(self) -> Array:
        """At the tolerance, shaped (kinds of cost, solvers, cells)."""
        costs = np.empty((len(Cost._fields), len(self.solvers), len(self.cells)))
        for row, solver in enumerate(self.solvers):
            for each in self.by_solver[solver]:
                if (index := self.cells.get((each.problem, each.seed))) is not None:
                    costs[:, row, index] = self.cost(each, self.tolerance)
        return costs

    def solved(self, solvers: Sequence[str]) -> Mask:
        """The cells that all of these solved."""
        rows = [self.solvers.index(solver) for solver in solvers]
        return np.asarray(np.isfinite(self.costs[0, rows]).all(axis=0))

    def taken(self, solvers: Sequence[str]) -> Mask:
        """The cells that none of these declined."""
        declined = set().union(*(self._declined[solver] for solver in solvers))
        return np.array([problem not in declined for problem, _ in self.cells], dtype=bool)

    def problems(self, kept: Mask) -> set[str]:
        return {problem for problem, _ in itertools.compress(self.cells, kept)}

    def log_ratios(self, solver: str, base: str, kept: Mask) -> Array:
        """One time ratio for each problem, since runs on one problem are not independent."""
        times = self.costs[0, [self.solvers.index(solver), self.solvers.index(base)]]
        own, other = np.log(np.where(times < np.inf, times, PENALTY * self.time_limit)[:, kept])
        groups = np.unique(self._problem_numbers[kept], return_inverse=True)[1]
        return np.asarray(np.bincount(groups, own - other) / np.bincount(groups))

    def time_ratio(self, solver: str, solved_by: Sequence[str] = ()) -> Ratio | None:
        """The geometric mean of its time over the first solver's, with a bootstrap interval."""
        logs = self.log_ratios(solver, self.solvers[0], self.solved(solved_by))
        if len(logs) < 2:
            return Ratio(float(np.exp(logs[0])), None, None) if len(logs) else None
        random = np.random.default_rng(0)
        resampled = [
            logs[random.integers(len(logs), size=len(logs))].mean() for _ in range(_RESAMPLES)
        ]
        return Ratio(*np.exp([logs.mean(), *np.quantile(resampled, [0.025, 0.975])]).tolist())

    def profile(self, kind: str) -> Array:
        """Each solver's cost of this kind over the best solver's, cell by cell."""
        costs = self.costs[Cost._fields.index(kind)]
        best = costs.min(axis=0, initial=np.inf)
        ratios: Array = costs / np.where(best < np.inf, best, 1)
        return ratios

    def gaps_at(self, attempt: Attempt, times: Array) -> Array:
        gaps = np.concatenate([[1], np.maximum(self.gaps(attempt), LEAST_GAP)])
        return gaps[np.searchsorted(attempt.trace[0], times, side="right")]

    def gap_curves(self, solver: str, times: Array) -> Array:
        """For each seed, the geometric mean gap at these times over the cells that all took."""
        common = set(itertools.compress(self.cells, self.taken(self.solvers)))
        by_seed: dict[int, list[Array]] = defaultdict(list)
        for each in self.by_solver[solver]:
            if (each.problem, each.seed) in common:
                by_seed[each.seed].append(self.gaps_at(each, times))
        return np.array([np.exp(np.log(gaps).mean(axis=0)) for gaps in by_seed.values()])

    def failures(self) -> Iterator[tuple[str, str, str, Sequence[Attempt]]]:
        """The unsolved runs that gave no proper answer, grouped by solver, status and reason."""
        groups: dict[tuple[str, str, str], list[Attempt]] = defaultdict(list)
        for each in self.attempts:
            proper = each.status in ("optimal", "feasible")
            if not proper and self.cost(each, self.tolerance).seconds == np.inf:
                groups[each.solver, each.status, each.message].append(each)
        for key in sorted(groups, key=lambda key: -len(groups[key])):
            yield (*key, groups[key])

    @cached_property
    def _declined(self) -> dict[str, set[str]]:
        return {
            solver: {each.problem for each in attempts if each.status == "unsupported"}
            for solver, attempts in self.by_solver.items()
        }

    @cached_property
    def _problem_numbers(self) -> Array:
        return np.unique([problem for problem, _ in self.cells], return_inverse=True)[1] * 1.0


class _Stored(NamedTuple):
    attempt: Attempt
    found: Optimum
    reference: Optimum
    remark: str | None
    setup: dict[str, float] | None


def _stored(row: dict[str, Any]) -> _Stored:
    value = row.get("value") or 0.0
    bound = (row.get("certificate") or {}).get("efficiency_bound", 0.0)
    status, supplier = row["status"], _ALLOCATOR if row["exact"] else REFERENCE
    if row["exact"] and row.get("patients"):
        bound = row["patients"]["efficiency_bound"]  # Against whole patients, and not shares.
        status = "optimal" if bound >= 1 - row["tolerance"] else status
    graded = row.get("raw_value") or 0.0 if row["grading"] == "own" else value
    trace = row.get("trace") or ([(row["seconds"], graded)] if graded else [])

    def counts(name: str) -> list[float]:
        own = row.get(f"trace_{name}") or []
        return own if len(own) == len(trace) else [row.get(name, 0)] * len(trace)

    seconds, values = [each[0] for each in trace], [each[1] for each in trace]
    attempt = Attempt(
        row["problem"],
        row["solver"],
        row["seed"],
        status,
        row.get("message") or "",
        row["seconds"],
        row.get("evaluations", 0),
        bound * min(1, graded / (value or 1)),
        np.array([seconds, counts("evaluations"), counts("arms_used"), values], dtype=float),
    )
    reference = row.get("reference") or {}
    return _Stored(
        attempt,
        Optimum(max([value, *values]), bound, row["solver"]),
        Optimum(reference.get("value", 0), reference.get("efficiency_bound", 0), supplier),
        _remark(row["solver"]) if row["grading"] == MIXED else row.get("remark"),
        row.get("setup"),
    )


@cache
def _remark(solver: str) -> str | None:
    with suppress(DoseDesignError):
        return find_solver(solver).remark
    return None


def _optima(runs: Sequence[_Stored], tolerance: float) -> dict[str, Optimum]:
    """The best value of each problem. A run supplies it if it beats the reference noticeably."""
    offers: dict[str, list[Optimum]] = defaultdict(list)
    for each in runs:
        offers[each.attempt.problem] += [each.reference, each.found]
    optima = {}
    for problem, own in offers.items():
        best = max(own)
        near = {each.supplier for each in own if each.value > best.value * (1 - tolerance / 10)}
        supplier = min(
            near & {REFERENCE, _ALLOCATOR}, default=best.supplier if best.value else "none"
        )
        # What bounds one design's efficiency bounds the optimum, and so serves the best too.
        bound = max(each.bound * best.value / (each.value or 1) for each in own)
        optima[problem] = Optimum(best.value, min(1, bound), supplier)
    return optima
