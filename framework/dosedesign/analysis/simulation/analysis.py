"""The analysis of simulated trials: the fit, its target doses, and the contrast test."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from dosedesign.analysis.likelihood.estimates import estimate
from dosedesign.analysis.likelihood.log_likelihood import Setting, centre
from dosedesign.analysis.likelihood.normal import Moments
from dosedesign.analysis.likelihood.sample import CONTROL, Sample
from dosedesign.analysis.planning.contrasts import rejects
from dosedesign.analysis.planning.power import Test
from dosedesign.base.arrays import Array, Mask, identity
from dosedesign.contracts.fits import Fits
from dosedesign.contracts.registry import DEFAULT_FAMILY, find_criterion
from dosedesign.contracts.scenario import Scenario
from dosedesign.trial.problem.outcome import Outcome
from dosedesign.trial.problem.problem import Problem
from dosedesign.trial.problem.scenarios import Candidate, Tables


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
        for target, gradient in criterion.fitted_quantities(fits):
            pulled = np.vecdot(covariance, gradient[:, None, own])
            targets.append(target)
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
    drug, name, scenario = doses != CONTROL, test.outcome, truth.scenario
    sample = Sample.of(doses[drug], {name: values[:, drug]})
    counts = np.bincount(sample.group)
    if not 1 < len(counts) < counts.sum():
        return np.full(len(values), np.nan)
    freedom, outcome = test.freedom(scenario, counts), truth.tables.outcomes[name]
    if outcome.plain and outcome.family == DEFAULT_FAMILY:
        _, means, scatter = Moments.of(
            sample, [name], sample.drug, np.ones(len(sample.group), bool)
        )
        variances = (
            scatter / freedom if freedom < np.inf else np.full(scatter.shape, outcome.sd) ** 2
        )
        estimates, covariances = means[:, 0], variances * np.diag(1 / counts)
    else:
        estimates, covariances = _arm_estimates(truth.tables, name, outcome, sample)
    candidates = test.candidates(sample.doses, scenario)
    return rejects(candidates, estimates, covariances, freedom, test.alpha).astype(float)


def _arm_estimates(
    tables: Tables, name: str, outcome: Outcome, sample: Sample
) -> tuple[Array, Array]:
    """On the scale of the link: a flat curve that is known, with a covariate for each arm."""
    level = {"level": centre(outcome.law, sample.values[name][0])}
    known = ["level", *(key for key in outcome.known if key in outcome.law.nuisance)]
    keys = {"family": outcome.family, "link": outcome.link, "plugin_keys": outcome.plugin_keys}
    flat = Outcome(formula="level", parameters=level, known=known, sd=outcome.sd, **keys)  # type: ignore[arg-type]
    scenario: Scenario = Tables(tables.doses, {name: flat}, 0.0, None, None).scenario()
    arms = {str(index): row for index, row in enumerate(identity(len(sample.doses)))}
    found = estimate(Setting(scenario, {name: {}}, replace(sample, covariates=arms)))
    count = len(arms)
    estimates = np.transpose([found.values[label] for label in found.labels[:count]])
    return estimates, found.covariance[:, :count, :count]
