"""The analysis of simulated trials: the test, and a fit of the true model or MCP-Mod's choice."""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from dosedesign.analysis.likelihood.estimates import estimate
from dosedesign.analysis.likelihood.log_likelihood import Setting
from dosedesign.analysis.likelihood.sample import CONTROL, Sample
from dosedesign.analysis.mcpmod.models import Selection, distinct_models, select_in_trials
from dosedesign.analysis.mcpmod.resampling import Population, drawn_together
from dosedesign.analysis.mcpmod.targets import (
    Groups,
    by_their_models,
    chosen_levels,
    criteria_with_targets,
    ranked,
    target_values,
)
from dosedesign.analysis.results.fit import interval
from dosedesign.analysis.testing.arms import ArmEstimates, estimate_arms
from dosedesign.analysis.testing.candidates import Candidates
from dosedesign.base.arrays import Array, Mask
from dosedesign.base.errors import InputError
from dosedesign.contracts.criterion import Criterion, Quantity
from dosedesign.contracts.fits import Fits
from dosedesign.contracts.scenario import Scenario
from dosedesign.trial.problem.problem import Problem
from dosedesign.trial.problem.scenarios import Candidate


class Analysed(NamedTuple):
    """Each array has one row a trial."""

    rejected: Array
    """1 or 0; NaN if the trial allows no test."""
    fitted: Mask
    on_bound: Mask
    parameters: Array
    """In the scenario's order; NaN for those of a control without patients."""
    targets: Array
    """Shaped (trials, targets, 3): the estimate and its interval. NaN where none is in range."""
    models: Array
    """By MCP-Mod, the share of the trial's resamples that selected each distinct model."""
    level: Array
    """By MCP-Mod, the level that meets the target; NaN for none."""

    @classmethod
    def joined(cls, parts: list["Analysed"]) -> "Analysed":
        return cls(*map(np.concatenate, zip(*parts, strict=True)))


class McpMod(NamedTuple):
    resamples: int
    levels: tuple[float, ...]
    """Those that a trial can take forward."""


def true_targets(
    problem: Problem, scenario: Scenario
) -> Iterator[tuple[Criterion, Sequence[Quantity]]]:
    """Only these have a value to compare the estimates with."""
    for criterion in criteria_with_targets(problem):
        with suppress(InputError):
            yield criterion, criterion.quantities(scenario)


def deciding_criterion(problem: Problem) -> tuple[Criterion, Quantity] | None:
    """The first whose target is a dose, in any candidate; and that target."""
    for candidate in problem.listed:
        for criterion, quantities in true_targets(problem, candidate.scenario):
            if quantities and quantities[0].is_dose:
                return criterion, quantities[0]
    return None


@dataclass(frozen=True)
class Analyst:
    """Of the trials under one truth."""

    test: Candidates
    truth: Candidate
    mcpmod: McpMod | None

    @np.errstate(all="ignore")
    def __call__(self, doses: Array, values: dict[str, Array], seed: int) -> Analysed:
        problem, name, sample = self.test.problem, self.test.outcome, Sample.of(doses, values)
        arms, count = {}, sample.trials
        for each in problem.outcomes if self.mcpmod else [name]:
            with suppress(InputError):
                arms[each] = estimate_arms(problem.tables, each, sample)
        targets = sum(len(own) for _, own in true_targets(problem, self.truth.scenario))
        found = Analysed(
            self.test.rejected(arms[name]) if name in arms else np.full(count, np.nan),
            np.zeros(count, dtype=bool),
            np.zeros(count, dtype=bool),
            np.full((count, len(self.truth.scenario.parameters)), np.nan),
            np.full((count, targets, 3), np.nan),
            np.zeros((count, len(distinct_models(problem, name)) if self.mcpmod else 0)),
            np.full(count, np.nan),
        )
        if self.mcpmod is None:
            self._fit_the_truth(sample, found)
        elif name in arms:
            self._select(arms, self.mcpmod, seed, found)
        return found

    def _fit_the_truth(self, sample: Sample, found: Analysed) -> None:
        scenario = self.truth.scenario
        bounds = {name: outcome.bounds for name, outcome in self.truth.tables.outcomes.items()}
        fit = estimate(Setting(scenario, bounds, sample))
        found.fitted[:] = fit.converged & ~np.any([found.fitted, *fit.separated.values()], axis=0)
        found.on_bound[:] = fit.on_bound.any(axis=1)
        labels = [label for label in scenario.parameters if label in fit.labels]
        own = [scenario.parameters.index(label) for label in labels]
        found.parameters[:, own] = np.transpose([fit.values[label] for label in labels])
        fits = Fits(scenario, {label: fit.values[label] for label in labels})
        indices = [fit.labels.index(label) for label in labels]
        covariance = fit.covariance[:, indices][:, :, indices]
        columns = iter(found.targets.swapaxes(0, 1))
        for criterion, quantities in true_targets(self.test.problem, scenario):
            estimates = criterion.fitted_quantities(fits)
            for quantity, (values, gradient), column in zip(
                quantities, estimates, columns, strict=False
            ):
                values = np.where(np.isfinite(values), values, np.nan)
                pulled = np.vecdot(covariance, gradient[:, None, own])
                errors = np.sqrt(np.vecdot(pulled, gradient[:, own]))
                low = scenario.ends(quantity.along)[0]
                column[:] = np.transpose([values, *interval(quantity, values, errors, low)])

    def _select(
        self, arms: dict[str, ArmEstimates], mcpmod: McpMod, seed: int, found: Analysed
    ) -> None:
        problem, name = self.test.problem, self.test.outcome
        valid = np.all([each.valid for each in arms.values()], axis=0)
        arms = {n: each.of_trials(valid) for n, each in arms.items()}
        selections, groups = (
            _selected(problem, arms, mcpmod.resamples, seed) if valid.any() else ({}, [])
        )
        if name not in selections:
            return
        found.fitted[:], shape = valid, (np.count_nonzero(valid), max(1, mcpmod.resamples))
        names = [model.name for model in selections[name].models]
        chosen = np.array(names)[selections[name].chosen].reshape(shape)
        for index, model in enumerate(distinct_models(problem, name)):
            found.models[valid, index] = (chosen == model.name).mean(axis=1)
        columns = iter(found.targets.swapaxes(0, 1))
        for criterion, quantities in true_targets(problem, self.truth.scenario):
            values = iter(target_values(criterion, groups)[1])
            for quantity, column in zip(quantities, columns, strict=False):
                own = next(values, np.full(shape, np.nan)).reshape(shape)
                column[valid] = ranked(
                    own, quantity.is_dose, problem.nominal.ends(quantity.along)[0]
                )
        if (deciding := deciding_criterion(problem)) is not None:
            levels = chosen_levels(deciding[0], groups, np.array(mcpmod.levels))
            found.level[valid] = ranked(levels.reshape(shape), True, -np.inf)[:, 0]


def _selected(
    problem: Problem, arms: dict[str, ArmEstimates], resamples: int, seed: int
) -> tuple[dict[str, Selection], Groups]:
    """Each outcome's best model, for the trials' own estimates or for each of their resamples."""
    draws = {name: each.values[:, None] for name, each in arms.items()}
    if resamples:
        draws = drawn_together(problem, arms, None, resamples, seed)
    selections, controls, populations = {}, {}, {}
    for name, each in arms.items():
        (doses, _, covariances), family = each.drug, problem.outcomes[name].law
        if models := [model for model in distinct_models(problem, name) if model.fits_on(doses)]:
            own = draws[name][..., : len(doses)]
            selections[name] = select_in_trials(models, doses, own, covariances)
            populations[name] = Population(family, each, None)
            if each.doses[-1] == CONTROL:
                controls[name] = family.mean(draws[name][..., -1].ravel())
    if not selections:
        return {}, []
    return selections, list(by_their_models(problem, selections, controls, populations))
