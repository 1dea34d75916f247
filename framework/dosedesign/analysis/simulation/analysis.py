"""The analysis of simulated trials: the fit, its target doses, and the contrast test."""

from typing import NamedTuple

import numpy as np

from dosedesign.analysis.likelihood.estimates import estimate
from dosedesign.analysis.likelihood.log_likelihood import Setting
from dosedesign.analysis.likelihood.sample import CONTROL, Sample
from dosedesign.analysis.planning.power import Test
from dosedesign.analysis.testing.arms import estimate_arms
from dosedesign.base.arrays import Array, Mask
from dosedesign.base.errors import InputError
from dosedesign.contracts.fits import Fits
from dosedesign.contracts.registry import find_criterion
from dosedesign.trial.problem.problem import Problem
from dosedesign.trial.problem.scenarios import Candidate


class Analysed(NamedTuple):
    """Each array has one row a trial."""

    fitted: Mask
    on_bound: Mask
    parameters: Array
    """In the scenario's order; NaN for those of a control without patients."""
    targets: Array
    """NaN where there is none in range."""
    errors: Array
    rejected: Array
    """1 or 0; NaN if the trial allows no test."""

    @classmethod
    def joined(cls, parts: list["Analysed"]) -> "Analysed":
        return cls(*map(np.concatenate, zip(*parts, strict=True)))


@np.errstate(all="ignore")
def analyse(
    problem: Problem, truth: Candidate, test: Test, doses: Array, values: dict[str, Array]
) -> Analysed:
    scenario, sample = truth.scenario, Sample.of(doses, values)
    bounds = {name: outcome.bounds for name, outcome in truth.tables.outcomes.items()}
    found = estimate(Setting(scenario, bounds, sample))
    fitted = found.converged & ~np.any([found.converged & False, *found.separated.values()], axis=0)
    labels = [label for label in scenario.parameters if label in found.labels]
    own = [scenario.parameters.index(label) for label in labels]
    parameters = np.full((sample.trials, len(scenario.parameters)), np.nan)
    parameters[:, own] = np.transpose([found.values[label] for label in labels])
    fits = Fits(scenario, {label: found.values[label] for label in labels})
    indices = [found.labels.index(label) for label in labels]
    covariance = found.covariance[:, indices][:, :, indices]
    targets, errors = [], []
    for _, criterion in find_criterion(problem.criterion).components():
        try:
            criterion.quantities(scenario)
        except InputError:
            continue  # There is no true value to compare with.
        for target, gradient in criterion.fitted_quantities(fits):
            pulled = np.vecdot(covariance, gradient[:, None, own])
            targets.append(np.where(np.isfinite(target), target, np.nan))
            errors.append(np.sqrt(np.vecdot(pulled, gradient[:, own])))
    shape = -1, sample.trials
    targets_, errors_ = (
        np.reshape(each, shape).T if each else np.empty((sample.trials, 0))
        for each in (targets, errors)
    )
    rejected = _rejected(test, truth, doses, values[test.outcome])
    return Analysed(
        fitted, np.asarray(found.on_bound.any(axis=1)), parameters, targets_, errors_, rejected
    )


def _rejected(test: Test, truth: Candidate, doses: Array, values: Array) -> Array:
    drug, name = doses != CONTROL, test.outcome
    sample = Sample.of(doses[drug], {name: values[:, drug]})
    if not 1 < len(sample.doses) < np.count_nonzero(drug):
        return np.full(len(values), np.nan)
    return test.rejected(estimate_arms(truth.tables, name, sample), truth.scenario)
