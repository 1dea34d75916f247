"""The chance that the planned analysis rejects, by a formula where that is sure, or simulated."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from dosedesign.analysis.likelihood.sample import Sample
from dosedesign.analysis.planning.arm_draws import Arms, drawn_estimates, has_shortcut
from dosedesign.analysis.planning.arms import ArmSizes
from dosedesign.analysis.testing.arms import degrees_of_freedom, estimate_arms
from dosedesign.analysis.testing.candidates import ALL_FLAT, Candidates
from dosedesign.analysis.testing.contrasts import (
    LargestContrast,
    largest_statistics,
    normal_points,
    optimal_contrasts,
    undecided,
)
from dosedesign.base.arrays import TINY, Array
from dosedesign.base.errors import InputError
from dosedesign.base.progress import announce
from dosedesign.contracts.laws import Family
from dosedesign.contracts.registry import DEFAULT_FAMILY
from dosedesign.contracts.scenario import Scenario
from dosedesign.trial.problem.problem import Problem
from dosedesign.trial.problem.truths import is_flat

_LARGE_ARM = 100
_STEADY = 0.04
"""The formula takes a standard error as known. Within one of them, it may change by this part."""
_WHOLE_TRIALS, _PATIENTS_AT_ONCE = 2500, 1_000_000
_SEED = 0


class Truth(NamedTuple):
    """What the analysis meets on the drug's arms."""

    doses: Array
    patients: Array
    """Those who give the outcome. As expected numbers, they need not be whole."""
    curve: Array
    family: Family
    """With the link of the analysis."""
    control: tuple[float, float] | None
    """Its mean and its patients."""


class Decision(NamedTuple):
    """The test under one covariance of the arms' estimates."""

    key: bytes
    contrasts: Array
    critical_value: float


class PlannedTest(Candidates):
    """On the drug's arms, with any enrolled patients and without those who drop out."""

    def __init__(self, problem: Problem, alpha: float | None, outcome: str | None) -> None:
        super().__init__(problem, alpha, outcome)
        self.truths = [each.scenario for each in problem.truths]
        self.flat = np.array([is_flat(each, self.outcome) for each in self.truths])
        weights = np.array([each.weight for each in self.truths])
        if problem.uncertainty.truths and (weights * ~self.flat).any():
            weights *= ~self.flat
        self.weights = weights / weights.sum()
        """Of the truths that count. Under a flat one, the power is the type I error."""
        self.quick = has_shortcut(self.family)
        self.trials = normal_points(8).shape[1] if self.quick else _WHOLE_TRIALS
        self._stated = problem.outcomes[self.outcome]
        self._estimated = [key for key in self.family.nuisance if key not in self._stated.known]
        self._means: dict[bytes, Array] = {}
        self._simulated: dict[bytes, float] = {}
        self._last: tuple[Decision, LargestContrast] | None = None

    def truth(self, cohort: ArmSizes, scenario: Scenario) -> Truth:
        arms, name = cohort.analysed(self.problem), self.outcome
        if len(arms.doses) < 2:
            raise InputError("a test of dose-response needs patients on two doses or more")
        seen = scenario.responses()[0].chance_seen(name, lambda n: scenario.mean(n, arms.doses))
        if degrees_of_freedom(self._stated, arms.counts * seen) < 1:
            raise InputError(
                "are too few to estimate the spread beside each arm's mean", "patients"
            )
        family, mean = scenario.family(name), scenario.control_mean.get(name)
        return Truth(
            arms.doses,
            arms.counts * seen,
            self.curve_of(scenario, arms.doses),
            family if family.link == self.family.link else replace(family, link=self.family.link),
            (mean, arms.control) if arms.control and mean is not None else None,
        )

    def power(self, truth: Truth, *, quickly: bool = False) -> float:
        """`quickly`, a family whose simulation is slow gets the formula."""
        if (quickly and not self.quick) or self.formula_holds(truth):
            return self.by_formula(truth)
        key = repr((truth.family, truth.control)).encode() + np.array(truth[:3]).tobytes()
        if key not in self._simulated:
            self._simulated[key] = self._by_simulation(truth)
        return self._simulated[key]

    def formula_holds(self, truth: Truth) -> bool:
        """It is exact for a normal outcome with one sd, and else needs large arms."""
        unknown = {key: getattr(self.family, key) for key in self._estimated}
        if (truth.family.varied(unknown) if unknown else truth.family) != self.family:
            return False
        if self._stated.plain:
            return True
        if truth.patients.min() < _LARGE_ARM:
            return False
        errors = self._covariance(truth).diagonal() ** 0.5
        below, above = (
            self._covariance(truth._replace(curve=truth.curve + side * errors)).diagonal()
            for side in (-1, 1)
        )
        return bool((np.abs(np.log(above / below)) / 4 < _STEADY).all())

    def by_formula(self, truth: Truth) -> float:
        """For large samples, as if the arms' variances were known up to a normal outcome's sd."""
        normal = self.family.name == DEFAULT_FAMILY
        covariance = self._covariance(truth)
        decision, law = self._decided(
            truth.doses, covariance, self._freedom(truth) if normal else math.inf
        )
        used = decision.contrasts[decision.contrasts.any(axis=1)]
        shifts = used @ (truth.curve - truth.curve[0]) / covariance.diagonal().min() ** 0.5
        return min(1.0, law.beyond(decision.critical_value, shifts))

    def decision(self, truth: Truth) -> Decision:
        """That of a trial whose estimates are the true values."""
        return self._decided(truth.doses, self._covariance(truth), self._freedom(truth))[0]

    def _freedom(self, truth: Truth) -> float:
        return degrees_of_freedom(self._stated, truth.patients)

    def _curves(self, doses: Array) -> Array:
        if (key := doses.tobytes()) not in self._means:
            self._means[key] = self.means(doses)
        return self._means[key]

    def _decided(
        self, doses: Array, covariance: Array, freedom: float
    ) -> tuple[Decision, LargestContrast]:
        """A decision's law is large, so only the last one is kept."""
        unit = covariance / covariance.diagonal().min()
        key = unit.astype(np.float32).tobytes() + np.append(doses, freedom).tobytes()
        if self._last is None or self._last[0].key != key:
            self._last, contrasts = None, optimal_contrasts(self._curves(doses), unit)
            if not len(used := contrasts[contrasts.any(axis=1)]):
                raise InputError(ALL_FLAT)
            law = LargestContrast(used @ unit @ used.T, freedom)
            self._last = Decision(key, contrasts, law.critical_value(self.alpha)), law
        return self._last

    @np.errstate(all="ignore")
    def _covariance(self, truth: Truth) -> Array:
        """Of the arms' estimates on the scale of the link, from this outcome alone."""
        keys = [] if truth.family.orthogonal else self._estimated
        root = truth.family.information_root([truth.curve], keys)
        each = np.einsum("rid,rjd->dij", root, root) * truth.patients[:, None, None]
        variances = 1 / np.clip(each[:, 0, 0], TINY**0.25, TINY**-0.25)
        if not keys or not np.isfinite(each).all():
            return np.diag(variances)
        # The arms share the nuisance parameters, whose error they all carry.
        pulls = each[:, 0, 1:] * variances[:, None]
        rest = each[:, 1:, 1:].sum(axis=0) - pulls.T @ each[:, 0, 1:]
        return np.asarray(np.diag(variances) + pulls @ np.linalg.solve(rest, pulls.T))

    @np.errstate(all="ignore")
    def _by_simulation(self, truth: Truth) -> float:
        """A trial that allows no test does not reject."""
        arms = ArmSizes(truth.doses, truth.patients, None).whole()
        truth = truth._replace(
            doses=arms.doses,
            patients=arms.counts,
            curve=truth.curve[np.isin(truth.doses, arms.doses)],
        )
        freedom, curves = self._freedom(truth), self._curves(truth.doses)
        if len(arms.doses) < 2 or freedom < 1:
            return 0.0
        if not np.ptp(curves, axis=1).any():
            raise InputError(ALL_FLAT)
        estimates, covariances = self._sums(truth) if self.quick else self._whole_trials(truth)
        largest = largest_statistics(curves, estimates, covariances)
        rejected, open_ = undecided(largest, len(curves), freedom, self.alpha)
        if len(open_):
            # Each trial has its own critical value. They differ little, and both ways from this.
            own = covariances[open_]
            typical = (
                np.diag(np.exp(np.log(own).mean(axis=0))) if own.ndim == 2 else own.mean(axis=0)
            )
            level = self._decided(truth.doses, typical, freedom)[0].critical_value
            rejected[open_] = largest[open_] > level
        return float(rejected.sum() / self.trials)

    def _sums(self, truth: Truth) -> tuple[Array, Array]:
        means, patients = truth.family.mean(truth.curve), truth.patients
        if truth.control is not None and self.family.name != DEFAULT_FAMILY:
            # A control without events brings in Firth's rule too.
            means = np.append(means, truth.control[0])
            patients = np.append(patients, math.ceil(truth.control[1]))
        arms = Arms(
            truth.family, means[:, None], patients[:, None], self.family, bool(self._estimated)
        )
        return drawn_estimates(arms, len(truth.doses))

    def _whole_trials(self, truth: Truth) -> tuple[Array, Array]:
        """For a plugin's family: patient by patient, through the analysis itself."""
        doses, curve = (
            np.repeat(each, truth.patients.astype(int)) for each in (truth.doses, truth.curve)
        )
        random = np.random.default_rng(_SEED)
        at_once = max(1, min(250, _PATIENTS_AT_ONCE // len(doses)))
        estimates, covariances = [], []
        for first in range(0, self.trials, at_once):
            announce(
                f"simulating trial {first + 1:,} of {self.trials:,} with {len(doses)} patients"
            )
            count = min(at_once, self.trials - first)
            values = truth.family.draw(random, [np.tile(curve, count)]).reshape(count, -1)
            sample = Sample.of(doses, {self.outcome: values})
            arms = estimate_arms(self.problem.tables, self.outcome, sample)
            estimates.append(arms.values[arms.valid])
            covariances.append(arms.covariance[arms.valid])
        return np.concatenate(estimates), np.concatenate(covariances)
