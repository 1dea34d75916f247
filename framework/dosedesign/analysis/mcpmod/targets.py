"""The criterion's targets in every resample."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, fields, replace
from typing import Any

import numpy as np

from dosedesign.analysis.mcpmod.averaging import QUANTILES, AveragedCurve
from dosedesign.analysis.mcpmod.resampling import Population
from dosedesign.analysis.results.analysis import AveragedTarget
from dosedesign.base.arrays import Array, Mask
from dosedesign.base.errors import InputError
from dosedesign.contracts.criterion import Criterion, Quantity
from dosedesign.contracts.fits import Fits
from dosedesign.contracts.registry import find_criterion
from dosedesign.contracts.scenario import Scenario
from dosedesign.trial.problem.problem import Problem


class _AveragedFamily:
    """A family whose mean is averaged over the trial's patients."""

    def __init__(self, population: Population) -> None:
        self.mean, self._family = population.mean, population.family

    def __getattr__(self, name: str) -> Any:
        return getattr(self._family, name)


@dataclass(frozen=True, eq=False, kw_only=True)
class _OfThePatients(Scenario):
    populations: Mapping[str, Population] = field(default_factory=dict)

    def family(self, outcome: str) -> Any:
        return _AveragedFamily(self.populations[outcome])


def averaged_targets(
    problem: Problem, curves: Mapping[str, AveragedCurve], notes: list[str]
) -> Iterator[AveragedTarget]:
    """`curves` are those of the outcomes that have one."""
    criteria = [each for _, each in find_criterion(problem.criterion).components()]
    groups = list(_by_their_models(problem, curves))
    for criterion in (c for c in criteria if type(c).quantities is not Criterion.quantities):
        named: Sequence[Quantity] = ()
        values = np.empty((0, len(groups[0][0])))
        for rows, fits in groups:
            own, fits = _with_a_target(criterion, fits)
            if found := criterion.fitted_quantities(fits):
                values = values if len(values) else np.full((len(found), len(rows)), np.nan)
                named, values[:, rows] = named or own, [each for each, _ in found]
        if not len(values):
            notes.append(f"the target has no estimate: {_reason(criterion, problem, groups[0][1])}")
        # One that no curve has in range has no name either.
        unnamed = [Quantity("target dose", np.nan, np.empty(0), is_dose=True)] * len(values)
        for quantity, row in zip(named or unnamed, values, strict=True):
            yield _summary(quantity, row, problem.doses.low)


def _by_their_models(
    problem: Problem, curves: Mapping[str, AveragedCurve]
) -> Iterator[tuple[Mask, Fits]]:
    """The resamples that selected the same model for each outcome, as fits of those."""
    selections = {name: each.selection for name, each in curves.items() if each.selection}
    controls = {n: draws for n, each in curves.items() if (draws := each.control_means) is not None}
    stated = {each.name: getattr(problem.nominal, each.name) for each in fields(Scenario)}
    medians = {name: float(np.median(own)) for name, own in controls.items()}
    stated |= {
        "shared": {},
        "control_mean": {n: problem.nominal.control_mean.get(n, m) for n, m in medians.items()},
        "control_covariance": np.eye(len(curves)) if controls else None,
    }
    template = _OfThePatients(**stated, populations={n: c.population for n, c in curves.items()})
    chosen = np.transpose([each.chosen for each in selections.values()])
    for combination in np.unique(chosen, axis=0):
        rows, own = (chosen == combination).all(axis=1), {}
        values = {f"control.{name}": means[rows] for name, means in controls.items()}
        for (name, selection), index in zip(selections.items(), combination, strict=True):
            own[name] = selection.models[index].curve
            labels = (f"{name}.{key}" for key in own[name].estimated)
            values.update(zip(labels, selection.parameters[index][:, rows], strict=True))
        yield rows, Fits(replace(template, curves=own), values)


def _with_a_target(criterion: Criterion, fits: Fits) -> tuple[Sequence[Quantity], Fits]:
    """A criterion wants a truth that has its target. If the guesses have none, a fit stands in."""
    for trial in (None, *range(len(fits))):
        truth = fits.truth if trial is None else fits.scenario(trial)
        with suppress(InputError):
            return criterion.quantities(truth), replace(fits, truth=truth)
    return (), fits


def _reason(criterion: Criterion, problem: Problem, fits: Fits) -> str:
    if lacking := problem.outcomes.keys() - fits.truth.curves.keys():
        return f"there is no curve of {', '.join(sorted(lacking))}"
    try:
        criterion.quantities(fits.truth)
    except InputError as error:
        return "the data have no control for it" if error.key == "match" else str(error)
    return "the criterion names none"


def _summary(quantity: Quantity, values: Array, lowest_dose: float) -> AveragedTarget:
    """A dose that is not reached counts as beyond the highest one."""
    missing = np.isnan(values)
    ranked = values[~missing]
    if quantity.is_dose:
        ranked = np.where(missing, np.inf, np.maximum(values, lowest_dose))
    found = np.quantile(ranked, QUANTILES, method="inverted_cdf") if len(ranked) else [np.nan] * 3
    value, lower, upper = (float(each) if np.isfinite(each) else None for each in found)
    return AveragedTarget(
        name=quantity.name,
        value=value,
        lower=lower,
        upper=upper,
        not_reached=missing.mean(),
        is_dose=quantity.is_dose,
    )
