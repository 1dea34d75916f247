"""Simulated trials: one trial's data, or the operating characteristics of many."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import closing
from typing import Annotated, Any, overload

import numpy as np

from dosedesign.analysis.planning.arms import ArmSizes
from dosedesign.analysis.results.simulation import Simulation
from dosedesign.analysis.simulation.trials import doses_of, draw, first_trial
from dosedesign.base import size_limits
from dosedesign.base.errors import InputError, inside
from dosedesign.base.records import Between, convert
from dosedesign.base.threads import single_thread
from dosedesign.contracts.design import Design
from dosedesign.contracts.shipping import Shipment
from dosedesign.design.optima import unrestricted
from dosedesign.trial.data import Data
from dosedesign.trial.problem.problem import Problem, plugins_of
from dosedesign.trial.problem_file import problem_text

_AT_ONCE = 1000
"""Trials in a batch, or as many as hold a million patients."""
_ADAPTIVE_AT_ONCE = 20


@overload
def simulate(
    problem: Problem, design: Design, patients: int | None = None, *, seed: int = 0
) -> Data: ...
@overload
def simulate(
    problem: Problem,
    design: Design,
    patients: int | None = None,
    *,
    seed: int = 0,
    trials: int,
    progress: Callable[[str], object] | None = None,
    interim: float | None = None,
    alpha: float | None = None,
    outcome: str | None = None,
    jobs: int = 1,
    scheduler: str | None = None,
) -> Simulation: ...
def simulate(
    problem: Problem,
    design: Design,
    patients: int | None = None,
    *,
    seed: int = 0,
    trials: int | None = None,
    progress: Callable[[str], object] | None = None,
    interim: float | None = None,
    alpha: float | None = None,
    outcome: str | None = None,
    jobs: int = 1,
    scheduler: str | None = None,
) -> Data | Simulation:
    """One trial's data under the nominal curves; with `trials`, that many under every scenario.

    The trial is the design's cohort alone, without patients who are already enrolled. After the
    part `interim` of them, it is refitted and the rest are designed anew.
    """
    seed = convert(Annotated[int, Between(0)], seed, "seed")
    problem = problem.with_patients(patients)
    design, source = problem.admit(design), problem.source
    # A design that breaks the rules of allocation may still be tried.
    ruled = (
        unrestricted(problem.replace(allocation={"block": problem.allocation.block}))
        if problem.breaches(design)
        else problem
    )
    arms = ArmSizes.rounded(ruled, design, problem.allocation.patients)
    if trials is None:
        others = interim, outcome, jobs, scheduler
        if alpha not in (None, 0.025) or others != (None, None, 1, None):
            raise InputError("is missing, but the other options are for many trials", "trials")
        with inside(source):
            doses = doses_of(arms)
            return first_trial(doses, draw(problem.nominal, doses, np.random.default_rng(seed), 1))
    from dosedesign.analysis.simulation.batches import Batch, truths
    from dosedesign.analysis.simulation.characteristics import Truth

    alpha = problem.analysis.alpha if alpha is None else alpha
    count = convert(Annotated[int, Between(2, size_limits.TRIALS)], trials, "trials")
    stages = (
        (arms,) if interim is None else _stages(ruled, arms, convert(float, interim, "interim"))
    )
    with single_thread(), inside(source):
        listed = truths(problem)
        known = [Truth(problem, each.scenario, arms) for each in listed]
        if all(each.lost for each in known):
            lost = ", ".join(known[0].lost)
            raise InputError(f"the design cannot estimate {lost}, so its trials cannot be fitted")
        # A scenario that repeats the curves in [outcomes] has the same trials.
        same = [
            0 if each.spelled_out == listed[0].spelled_out else p for p, each in enumerate(listed)
        ]
        far = convert(Annotated[int, Between(1, 1024)], jobs, "jobs") > 1 or scheduler is not None
        sent = problem_text(problem) if far else problem
        plugins = Shipment.of(plugins_of(problem) if far else ())
        size = _ADAPTIVE_AT_ONCE if interim else max(1, min(_AT_ONCE, int(1e6 / arms.total)))
        batches = [
            Batch(
                sent, plugins, index, stages, alpha, outcome, seed, first, min(size, count - first)
            )
            for index in dict.fromkeys(same)
            for first in range(0, count, size)
        ]
        done = dict(_run(batches, jobs, scheduler, progress))
    common = {"trials": count, "patients": round(arms.total), "seed": seed}
    keys = [
        _keys(known[index], [done[i] for i, b in enumerate(batches) if b.truth == index], common)
        for index in same
    ]
    scenarios = [
        Simulation(**own, name=e.scenario.name) for own, e in zip(keys[1:], listed[1:], strict=True)
    ]
    notes = [
        f"the design cannot estimate {', '.join(truth.lost)} under "
        f"'{each.scenario.name or '[outcomes]'}', so those estimates are arbitrary"
        for truth, each in zip(known, listed, strict=True)
        if truth.lost
    ]
    return Simulation(
        **keys[0], scenarios=scenarios, notes=[*notes, *_cautions(problem, interim, alpha)]
    )


def _stages(problem: Problem, arms: ArmSizes, part: float) -> tuple[ArmSizes, ArmSizes]:
    """Together they are the fixed design."""
    if not 0 < part < 1:
        raise InputError(f"is the part of the patients before it, so not {part:g}", "interim")
    block = problem.allocation.block
    patients = block * min(max(round(part * arms.total / block), 1), round(arms.total / block) - 1)
    early = ArmSizes.rounded(problem.replace(allocation={"block": block}), arms.design, patients)
    control = None if arms.control is None else min(early.control or 0, arms.control)
    early = ArmSizes(arms.doses, np.minimum(early.counts, arms.counts), control)
    rest = None if arms.control is None else arms.control - (control or 0)
    return early, ArmSizes(arms.doses, arms.counts - early.counts, rest)


def _run(
    batches: Sequence[Any],
    jobs: int,
    scheduler: str | None,
    progress: Callable[[str], object] | None,
) -> Iterator[tuple[int, Any]]:
    if jobs == 1 and scheduler is None:
        rows = ((index, batch()) for index, batch in enumerate(batches))
    else:
        from dosedesign.base.workers.executors import run_locally, run_on_cluster

        work = enumerate(batches)
        rows = run_on_cluster(work, scheduler) if scheduler else run_locally(work, jobs)
    done, total = 0, sum(batch.trials for batch in batches)
    with closing(rows):
        for index, found in rows:
            done += batches[index].trials
            if progress is not None:
                progress(f"trial {done} of {total}")
            yield index, found


def _keys(truth: Any, parts: Sequence[Any], common: dict[str, Any]) -> dict[str, Any]:
    from dosedesign.analysis.simulation.analysis import Analysed

    fixed, adaptive, redesigned = map(list, zip(*parts, strict=True))
    keys: dict[str, Any] = common | truth.characteristics(Analysed.joined(fixed), planned=True)
    if adaptive[0] is not None:
        own = truth.characteristics(Analysed.joined(adaptive), planned=False)
        keys["adaptive"] = Simulation(**common, **own, redesigned=sum(redesigned))
    return keys


def _cautions(problem: Problem, interim: float | None, alpha: float) -> Iterator[str]:
    yield f"power is that of the multiple contrast test, one-sided at {alpha:g}"
    yield "\N{PLUS-MINUS SIGN} is the standard error of the simulation itself"
    if interim is not None:
        yield "adaptive trials are analysed as if fixed, which need not keep the test's level"
    if problem.uncertainty.priors:
        yield "the priors were not used: each curve is taken at its stated values"
    if problem.allocation.enrolled:
        yield "the patients who are already enrolled are not part of these trials"
