"""Many trials of one design under each truth: their batches, and what they show together."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import closing
from dataclasses import replace
from typing import Any

import numpy as np

from dosedesign.analysis.planning.arms import ArmSizes, without_rules
from dosedesign.analysis.planning.power import notes_on_what_counts
from dosedesign.analysis.planning.price import broken_rules
from dosedesign.analysis.results.simulation import Simulation
from dosedesign.analysis.simulation.analysis import Analysed, McpMod, deciding_criterion
from dosedesign.analysis.simulation.batches import Batch, Outcomes, truths
from dosedesign.analysis.simulation.characteristics import TrueValues, choices, rejection_rate
from dosedesign.analysis.testing.candidates import Candidates
from dosedesign.base.arrays import distinct
from dosedesign.base.errors import InputError
from dosedesign.contracts.shipping import Shipment
from dosedesign.trial.problem.problem import Problem, plugins_of
from dosedesign.trial.problem_file import problem_text

_AT_ONCE, _PATIENTS_AT_ONCE, _RESAMPLES_AT_ONCE = 1000, 1_000_000, 10_000
_ADAPTIVE_AT_ONCE = 20
_MOST_LEVELS = 100
"""Of a grid with more, the design's own doses are those that can be taken forward."""


class ManyTrials:
    def __init__(
        self,
        problem: Problem,
        cohort: ArmSizes,
        *,
        trials: int,
        interim: float | None,
        resamples: int | None,
        alpha: float | None,
        outcome: str | None,
        seed: int,
    ) -> None:
        """With a number of `resamples`, 0 included, the trials are analysed by MCP-Mod."""
        self._problem, self._cohort, self._trials, self._seed = problem, cohort, trials, seed
        self._test, whole = Candidates(problem, alpha, outcome), cohort.analysed(problem)
        first, *rest = (cohort,) if interim is None else _stages(problem, cohort, interim)
        self._stages = first.with_enrolled(problem), *rest
        self._mcpmod = None if resamples is None else McpMod(resamples, _levels(problem, whole))
        *self._truths, _ = truths(problem, self._test.outcome)
        self._true_values = [TrueValues(problem, each.scenario, whole) for each in self._truths]
        if self._mcpmod is None and all(each.lost for each in self._true_values):
            lost = ", ".join(self._true_values[0].lost)
            raise InputError(
                f"the design cannot estimate {lost}, so its trials cannot be fitted. To test them "
                "and fit what they allow, add --analyse"
            )

    def run(
        self, jobs: int, scheduler: str | None, progress: Callable[[str], object] | None
    ) -> Simulation:
        # A truth that repeats the curves in [outcomes] has the same trials.
        nominal, flat = self._truths[0].spelled_out, len(self._truths)
        same = [0 if each.spelled_out == nominal else i for i, each in enumerate(self._truths)]
        indices = [*dict.fromkeys(same), *[flat] * (len(self._stages) > 1)]
        batches = list(self._batches(indices, far=jobs > 1 or scheduler is not None))
        done = dict(_run(batches, jobs, scheduler, progress))
        found = {i: [done[at] for at, b in enumerate(batches) if b.truth == i] for i in indices}
        first, *others = (self._simulation(self._true_values[i], found[i]) for i in same)
        if first.adaptive is not None:
            fixed, adaptive, _ = map(list, zip(*found[flat], strict=True))
            first = replace(
                first, adaptive=replace(first.adaptive, **_level(adaptive)), **_level(fixed)
            )
        named = zip(others, self._truths[1:], strict=True)
        first = replace(first, scenarios=[replace(each, name=t.scenario.name) for each, t in named])
        return replace(first, notes=list(self._notes(first)))

    def _batches(self, indices: Sequence[int], *, far: bool) -> Iterator[Batch]:
        problem, test, count = self._problem, self._test, self._trials
        sent = problem_text(problem) if far else problem
        plugins = Shipment.of(plugins_of(problem) if far else ())
        resamples = self._mcpmod.resamples if self._mcpmod else 0
        size = _ADAPTIVE_AT_ONCE if len(self._stages) > 1 else _AT_ONCE
        patients = sum(stage.total for stage in self._stages)
        size = max(
            1, min(size, int(_PATIENTS_AT_ONCE / patients), _RESAMPLES_AT_ONCE // (resamples or 1))
        )
        stages = [each._replace(doses=problem.doses.named(each.doses)) for each in self._stages]  # type: ignore[arg-type]
        for index in indices:
            # The flat curve is only tested.
            mcpmod = self._mcpmod if index < len(self._truths) else None
            common = (
                sent,
                plugins,
                index,
                stages,
                test.alpha,
                test.outcome,
                mcpmod,
                self._seed,
            )
            yield from (Batch(*common, at, min(size, count - at)) for at in range(0, count, size))

    def _simulation(self, truth: TrueValues, parts: Sequence[Outcomes]) -> Simulation:
        def of(batches: list[Analysed], *, planned: bool, **more: Any) -> Simulation:
            trials, mcpmod = Analysed.joined(batches), self._mcpmod
            keys = truth.characteristics(trials, mcpmod, planned=planned)
            keys |= choices(self._test, trials, mcpmod) if mcpmod else {}
            patients = round(self._cohort.total)
            return Simulation(
                trials=self._trials, patients=patients, seed=self._seed, **keys, **more
            )

        adaptive = [part for _, part, _ in parts if part is not None]
        redesigned = sum(count for *_, count in parts)
        other = of(adaptive, planned=False, redesigned=redesigned) if adaptive else None
        return of([part for part, *_ in parts], planned=True, adaptive=other)

    def _notes(self, result: Simulation) -> Iterator[str]:
        problem, shown = self._problem, result.scenarios or [result]
        yield from broken_rules(problem, self._cohort, "this design breaks")
        for truth, each in zip(self._true_values, self._truths, strict=True):
            if truth.lost and self._mcpmod is None:
                yield (
                    f"the design cannot estimate {', '.join(truth.lost)} under "
                    f"'{each.scenario.name or '[outcomes]'}', so those estimates are arbitrary"
                )
        yield f"power is that of the multiple contrast test, one-sided at {self._test.alpha:g}"
        if any(each.untested for each in shown):
            yield "a trial whose arms have no estimates allows no test, and counts as not rejecting"
        if any(each.failed for each in shown):
            yield "trials whose fit failed count for the power, but give no estimates"
        if any(each.targets for each in shown):
            yield "a target's figures are over all trials that estimate it, significant or not"
        yield from self._notes_on_the_choice(self._mcpmod) if self._mcpmod else ()
        yield "\N{PLUS-MINUS SIGN} is the standard error of the simulation itself"
        if result.adaptive is not None:
            yield "adaptive trials are analysed as if fixed, so check their type I error"
        if problem.uncertainty.priors:
            yield "the priors were not used: each curve is taken at its stated values"
        yield from notes_on_what_counts(problem)

    def _notes_on_the_choice(self, mcpmod: McpMod) -> Iterator[str]:
        if mcpmod.resamples:
            yield f"each trial's dose is the median over {mcpmod.resamples} resamples"
        else:
            yield "each trial's dose is that of the model with the best AIC"
        if deciding_criterion(self._problem) is None:
            yield "to see which dose is taken forward, give the criterion a target dose"
        elif 0 in mcpmod.levels:
            yield "a dose is taken forward only if the test rejects and the dose meets the target"
        else:
            yield "with no placebo, a dose that meets the target goes forward whatever the test"


def _levels(problem: Problem, arms: ArmSizes) -> tuple[float, ...]:
    """Those that can be taken forward. With factors, they are values of the target's."""
    levels, own, region = problem.doses.listed, arms.doses, problem.doses.region
    if region is not None:
        deciding = deciding_criterion(problem)
        index = region.names.index(deciding[1].along) if deciding and deciding[1].along else 0
        levels, own = region.factors[index].levels, distinct(region.points(own)[:, index])
        if deciding and not region.has_ranges:
            at = {
                problem.nominal.factor(n): v
                for n, v in (getattr(deciding[0], "at", None) or {}).items()
            }
            others = np.delete(region.listed - [at.get(name, 0) for name in region.names], index, 1)
            if (on_the_line := ~others.any(axis=1)).any():  # A rule may forbid some.
                levels = distinct(region.listed[on_the_line, index])
    return tuple((own if levels is None or len(levels) > _MOST_LEVELS else levels).tolist())


def _level(batches: list[Any]) -> dict[str, Any]:
    share, error = rejection_rate(Analysed.joined(batches))
    return {"type_i_error": share, "type_i_error_error": error}


def _stages(problem: Problem, arms: ArmSizes, part: float) -> tuple[ArmSizes, ArmSizes]:
    """Together they are the fixed design."""
    if not 0 < part < 1:
        raise InputError(f"is the part of the patients before it, so not {part:g}", "interim")
    block = problem.allocation.block
    patients = block * min(max(round(part * arms.total / block), 1), round(arms.total / block) - 1)
    early = ArmSizes.rounded(without_rules(problem), arms.design, patients)
    control = None if arms.control is None else min(early.control or 0, arms.control)
    early = ArmSizes(arms.doses, np.minimum(early.counts, arms.counts), control)
    rest = None if arms.control is None else arms.control - (control or 0)
    return early, ArmSizes(arms.doses, arms.counts - early.counts, rest)


def _run(
    batches: Sequence[Batch],
    jobs: int,
    scheduler: str | None,
    progress: Callable[[str], object] | None,
) -> Iterator[tuple[int, Outcomes]]:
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
