"""The power of the multiple contrast test, with the listed scenarios as its candidate curves."""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from dosedesign.analysis.planning.arms import ArmSizes
from dosedesign.analysis.results.power import Power, ScenarioPower
from dosedesign.analysis.testing.candidates import ALL_FLAT, Candidates
from dosedesign.analysis.testing.contrasts import LargestContrast, optimal_contrasts
from dosedesign.base.arrays import TINY, Array
from dosedesign.base.errors import InputError
from dosedesign.base.threads import single_thread
from dosedesign.contracts.design import Design
from dosedesign.contracts.registry import DEFAULT_FAMILY
from dosedesign.contracts.scenario import Scenario
from dosedesign.design.preparation import planned
from dosedesign.design.solving import allowed_design
from dosedesign.trial.problem.problem import Problem


def power(
    problem: Problem,
    design: Design,
    patients: int | None = None,
    *,
    alpha: float | None = None,
    outcome: str | None = None,
) -> Power:
    """The chance to show a dose-response, under each scenario. `alpha` is one-sided."""
    problem = planned(problem, patients)
    arms = ArmSizes.rounded(problem, allowed_design(problem, design), problem.allocation.patients)
    with single_thread():
        return Test(problem, alpha, outcome).result(arms)


class Decision(NamedTuple):
    """The test under one covariance of the arms' estimates."""

    key: bytes
    contrasts: Array
    law: LargestContrast
    critical_value: float


class Test(Candidates):
    """As planned: on the drug's arms, with any enrolled patients."""

    @property
    def weights(self) -> Array:
        return np.array([each.weight for each in self.scenarios])

    def freedom(self, truth: Scenario, counts: Array) -> float:
        """Of the estimated sd; infinite where the statistics are taken to be normal."""
        family = truth.family(self.outcome)
        if family.name != DEFAULT_FAMILY or f"{self.outcome}.sd" not in truth.nuisance:
            return math.inf
        if counts.sum() < len(counts) + 1:
            raise InputError("are too few to estimate the sd beside each arm's mean", "patients")
        return float(counts.sum() - len(counts))

    def powers(self, cohort: ArmSizes) -> Array:
        return np.array([own for own, _ in self._judged(self._analysed(cohort), self.scenarios)])

    def result(self, cohort: ArmSizes) -> Power:
        arms, found, keys = self._analysed(cohort), [], set()
        truths = [*self.scenarios, self.problem.nominal]
        for truth, (own, decision) in zip(truths, self._judged(arms, truths), strict=True):
            found.append(
                ScenarioPower(name=truth.name, power=own, critical_value=decision.critical_value)
            )
            keys.add(decision.key)
        *scenarios, nominal = found
        powers, contrasts = np.array([each.power for each in scenarios]), decision.contrasts
        notes = [
            f"'{each.name or 'the curve'}' is flat on these arms, so it has no contrast"
            for each, own in zip(self.scenarios, contrasts, strict=True)
            if not own.any()
        ]
        if len(keys) > 1:
            notes.append(
                "the arms' variances differ by scenario, and so do the contrasts and the critical "
                "value; those shown are for the curve in [outcomes]"
            )
        if self.problem.uncertainty.priors:
            notes.append("the priors were not used: each curve is taken at its stated values")
        return Power(
            outcome=self.outcome,
            alpha=self.alpha,
            **cohort.shown(),
            tested_doses=arms.doses.tolist(),
            critical_value=nominal.critical_value,
            contrasts=contrasts / (np.linalg.norm(contrasts, axis=1, keepdims=True) + TINY),
            scenarios=scenarios,
            min_power=powers.min(),
            mean_power=self.weights @ powers,
            notes=notes,
        )

    def _analysed(self, cohort: ArmSizes) -> ArmSizes:
        arms = cohort.with_enrolled(self.problem)
        if len(arms.doses) < 2:
            raise InputError("a test of dose-response needs patients on two doses or more")
        return arms

    def _judged(
        self, arms: ArmSizes, truths: Sequence[Scenario]
    ) -> Iterator[tuple[float, Decision]]:
        """Each truth's power. A decision's law is large, so only the last one is kept."""
        decision = None
        for truth in truths:
            covariance, freedom = self._covariance(arms, truth), self.freedom(truth, arms.counts)
            scale = covariance.diagonal().min()
            unit, link = covariance / scale, truth.family(self.outcome).link
            key = unit.astype(np.float32).tobytes() + f"{link} {freedom}".encode()
            if decision is None or decision.key != key:
                contrasts = optimal_contrasts(self.means(arms.doses, truth), unit)
                if not len(used := contrasts[contrasts.any(axis=1)]):
                    raise InputError(ALL_FLAT)
                law = LargestContrast(used @ unit @ used.T, freedom)
                decision = Decision(key, contrasts, law, law.critical_value(self.alpha))
            curve = truth.mean(self.outcome, arms.doses, "link")
            shifts = used @ (curve - curve[0]) / scale**0.5
            yield min(1.0, decision.law.beyond(decision.critical_value, shifts)), decision

    @np.errstate(all="ignore")
    def _covariance(self, arms: ArmSizes, truth: Scenario) -> Array:
        """Of the arms' estimates on the scale of the link, from this outcome alone."""
        name, family = self.outcome, truth.family(self.outcome)
        seen = truth.responses()[0].chance_seen(name, lambda other: truth.mean(other, arms.doses))
        keys = [
            k for k in family.nuisance if f"{name}.{k}" in truth.nuisance and not family.orthogonal
        ]
        root = family.information_root([truth.mean(name, arms.doses, "link")], keys)
        each = np.einsum("rid,rjd->dij", root, root) * (arms.counts * seen)[:, None, None]
        variances = 1 / np.clip(each[:, 0, 0], TINY**0.25, TINY**-0.25)
        if not keys:
            return np.diag(variances)
        # The arms share the nuisance parameters, whose error they all carry.
        pulls = each[:, 0, 1:] * variances[:, None]
        rest = each[:, 1:, 1:].sum(axis=0) - pulls.T @ each[:, 0, 1:]
        return np.asarray(np.diag(variances) + pulls @ np.linalg.solve(rest, pulls.T))
