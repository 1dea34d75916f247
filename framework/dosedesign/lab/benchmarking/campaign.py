"""Running every solver on every problem and seed, and only what is still missing."""

import functools
import itertools
from collections.abc import Callable, Iterable
from contextlib import closing
from typing import Annotated, Any

from dosedesign.base import size_limits
from dosedesign.base.errors import InputError, inside, warn
from dosedesign.base.files.text import FilePath
from dosedesign.base.records import Between, convert, plain
from dosedesign.base.workers.executors import run_locally, run_on_cluster
from dosedesign.contracts.registry import registry
from dosedesign.contracts.shipping import Shipment
from dosedesign.contracts.solver import Solver
from dosedesign.design.contest import Contest
from dosedesign.design.preparation import as_stated, stated_scenarios
from dosedesign.design.running import Grading, Settings, label
from dosedesign.design.solving import choose_solvers
from dosedesign.lab.benchmarking.digests import (
    code_digest,
    foreign_modules,
    problem_digest,
    solver_digest,
)
from dosedesign.lab.benchmarking.isolation import Slot
from dosedesign.lab.benchmarking.reporting import report
from dosedesign.lab.benchmarking.store import Key, Store
from dosedesign.lab.benchmarking.suites import load_suite
from dosedesign.lab.benchmarking.summary import BenchmarkSummary
from dosedesign.lab.benchmarking.worker import Job
from dosedesign.trial.problem.problem import Problem, plugins_of
from dosedesign.trial.problem_file import problem_text


def bench(
    suite: FilePath,
    out: FilePath,
    solvers: Iterable[Solver | str] | None = None,
    *,
    seeds: int = 3,
    jobs: int = 1,
    scheduler: str | None = None,
    seed: int = 0,
    tolerance: float = 1e-6,
    time_limit: float = 10.0,
    progress: Callable[[str], object] | None = None,
    grading: Grading = "own",
    exact: bool = False,
    budget: int | None = None,
) -> BenchmarkSummary:
    """Compare solvers over a suite, keep each result in the folder `out`, and report on it.

    If `exact`, each allocates the whole patients itself. A `budget` is of evaluations in a run.
    """
    seeds = convert(Annotated[int, Between(1, size_limits.TRIALS)], seeds, "seeds")
    jobs = convert(Annotated[int, Between(1, 1024)], jobs, "jobs")
    time_limit = convert(Annotated[float, Between(1e-3, 1e6)], time_limit, "time_limit")
    grading = convert(Grading, grading, "grading")
    exact = convert(bool, exact, "exact")
    if exact and grading != "own":
        raise InputError("must be own, since whole patients are never tidied", "grading")
    settings = [
        Settings(seed + offset, tolerance, time_limit, budget, capped=False)
        for offset in range(seeds)
    ]
    terms: dict[str, Any] = {
        "tolerance": settings[0].tolerance,
        "time_limit": time_limit,
        "grading": grading,
        "exact": exact,
        "budget": settings[0].budget,
    }
    chosen = {label(solver): solver for solver in choose_solvers(solvers, exact=exact)}
    name, problems, sources = load_suite(suite)
    if not exact and name.startswith("exact-v"):
        warn("without --exact, the solvers compete for shares and the patients are not used")
    problem_digests = {each: problem_digest(problem) for each, problem in problems.items()}
    solver_digests = {each: solver_digest(solver) for each, solver in chosen.items()}
    store = Store(out)
    with store.writing():
        finished = {key for key, _ in store.rows()}
        missing = [
            (key, own)
            for (problem, own, solver) in itertools.product(
                problem_digests.items(), settings, solver_digests.items()
            )
            if (key := Key(*problem, *solver, own.seed, **terms)) not in finished
        ]
        texts = {
            each: _checked_text(each, problems[each], exact=exact)
            for each in dict.fromkeys(key.problem for key, _ in missing)
        }
        store.adopt(name, problem_digests, solver_digests, sources, **terms)
        shipments = {each: Shipment.of(plugins_of(problems[each])) for each in texts}
        portables = {each: portable(solver) for each, solver in chosen.items()}
        modules = {each: foreign_modules(problems[each]) for each in texts}
        digest = functools.cache(code_digest)

        def job(key: Key, own: Settings) -> Job:
            used = [type(chosen[key.solver]).__module__, *modules[key.problem]]
            code = {module: digest(module) for module in used if module != "__main__"}
            text, shipment = texts[key.problem], shipments[key.problem]
            return Job(text, portables[key.solver], own, shipment, grading, code, exact)

        work = ((key, job(key, own)) for key, own in missing)
        with closing(
            run_on_cluster(work, scheduler, Slot)
            if scheduler and missing
            else run_locally(work, jobs, Slot)
        ) as rows:
            for count, (key, row) in enumerate(rows, start=1):
                store.append(row | key._asdict())
                if progress is not None:
                    progress(f"{count} of {len(missing)} runs")
        return report(out)


def portable(solver: Solver) -> Solver | str:
    """The solver by name if a worker can find it so; else the object, which is then pickled."""
    known = registry()
    findable = any(
        e.plugin is type(solver) and known.origin(e) != e.module for e in known.entries("solver")
    )
    simple = all(
        isinstance(value, int | float | str | None)
        for value in plain(solver, defaults=False).values()
    )
    return label(solver) if findable and simple else solver


def _checked_text(name: str, problem: Problem, *, exact: bool) -> str:
    """Bad input is refused before the first run, not hours into the benchmark."""
    if exact:
        with inside(name):
            Contest(as_stated(problem, Settings())).require_enough_patients()
    else:
        stated_scenarios(problem).average  # noqa: B018 (raises if the problem is invalid)
    return problem_text(problem)
