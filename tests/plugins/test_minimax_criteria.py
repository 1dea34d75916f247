"""Criteria that are the least of smooth pieces: G, MV and a user's own."""

from dataclasses import dataclass

import numpy as np
import pytest

import dosedesign as dd
from dosedesign.contracts.criterion import within
from dosedesign.contracts.registry import find_criterion
from dosedesign.design.objective.assembly import assemble
from dosedesign.design.scenarios.stated import estimands_of
from dosedesign.plugin import Criterion, register
from trials import case, curve, emax, line, parabola, random_design, trial

pytestmark = pytest.mark.usefixtures("own_registry")


@dataclass(frozen=True)
class WorstVariance(Criterion):
    """Least worst variance."""

    name = "worst-variance"

    def pieces(self, scenario):
        return lambda information: 1 / np.diag(np.linalg.inv(information))


@dataclass(frozen=True)
class ValueOnly(Criterion):
    """The same, with its kinks hidden."""

    name = "value-only"
    power = -np.inf

    def value(self, information):
        return 1 / np.diag(np.linalg.inv(information)).max()


@pytest.mark.parametrize(
    "outcome",
    [
        emax(0.01, sd=3),
        parabola(sd=3),
        curve("sigmoid-emax", 3, e0=0, emax=1, ed50=30, hill=12),
        curve("beta", 3, e0=0, emax=0.4, delta1=0.33, delta2=2.31, scale=200),
        dd.Outcome(formula="a + b * min(dose, 47.3)", parameters={"a": 0, "b": 1}, sd=3),
    ],
    ids=["emax", "parabola", "steep", "beta", "kink"],
)
def test_g_and_d_agree_by_the_kiefer_wolfowitz_theorem(outcome):
    problem = trial(outcome, criterion="G")
    result = dd.solve(problem)
    assert result.status == "optimal"
    assert result.value == pytest.approx(1 / (9 * len(problem.nominal.parameters)), rel=2e-7)
    assert dd.verify(trial(outcome), result.design).efficiency > 1 - 1e-6


def test_g_is_the_largest_variance_of_any_fitted_mean():
    problem = trial(emax(25), line(sd=1.1), criterion="G")
    design = random_design(problem, np.random.default_rng(1))
    doses, everywhere = np.array(design.doses), np.linspace(0, 150, 300_001)
    largest = []
    for sd, rows in (
        (1, lambda d: np.array([0 * d + 1, d / (25 + d), d / (25 + d) ** 2]).T),
        (1.1, lambda d: np.array([0 * d + 1, d]).T),
    ):
        spread = np.linalg.inv(rows(doses).T * design.shares @ rows(doses)) * sd**2
        largest.append(np.sum(rows(everywhere) @ spread * rows(everywhere), axis=1).max())
    assert dd.verify(problem, design).value == pytest.approx(1 / max(largest), rel=1e-9)
    one = problem.replace(criterion={"name": "G", "outcome": "efficacy"})
    assert dd.verify(one, design).value == pytest.approx(1 / largest[0], rel=1e-9)


def test_g_finds_the_highest_of_many_peaks():
    wave = dd.Outcome(formula="a + b * dose * sin(2 * dose)", parameters={"a": 0, "b": 1}, sd=1)
    problem, everywhere = trial(wave, high=100, criterion="G"), np.linspace(0, 100, 2_000_001)
    design = random_design(problem, np.random.default_rng(4))
    seen, heights = (d * np.sin(2 * d) for d in (np.array(design.doses), everywhere))
    mean = seen @ design.shares
    largest = 1 + ((heights - mean) ** 2).max() / ((seen - mean) ** 2 @ design.shares)
    assert assemble(problem, estimands_of(problem, problem.scenarios)).value(
        design
    ) == pytest.approx(1 / largest, rel=1e-8)


@pytest.mark.parametrize("solver", ["newton", "sdp"])
def test_mv_balances_the_variances_of_a_line(solver):
    """With a share w at 0 and the rest at 2, they are 1 / w and 1 / (4 w (1 - w))."""
    result = dd.solve(trial(line(), high=2, criterion="MV"), solver)
    assert (result.status, result.value) == ("optimal", pytest.approx(0.75))
    assert result.design.weights == pytest.approx([0.75, 0.25], abs=1e-5)


@pytest.mark.parametrize("name", ["hypertension", "interim", "five-shapes", "emax-mm-A"])
def test_a_users_pieces_are_certified_as_sharply_as_ours(name):
    register(WorstVariance)
    theirs, ours = (dd.solve(case(name).replace(criterion=c)) for c in ("worst-variance", "MV"))
    assert theirs.status == ours.status == "optimal"
    assert theirs.value == pytest.approx(ours.value, rel=1e-6)


@pytest.mark.parametrize("criterion", ["G", "MV", "worst-variance"])
def test_no_bound_is_above_the_true_efficiency(criterion):
    register(WorstVariance)
    problem = trial(emax(), line(), high=3, correlation=0.4, criterion=criterion)
    best = dd.solve(problem)
    result = dd.verify(problem, random_design(problem, np.random.default_rng(2)))
    assert result.certificate.efficiency_bound <= result.value / best.value < 1
    assert result.certificate.efficiency_bound == pytest.approx(result.value / best.value, rel=1e-5)


@pytest.mark.parametrize("criterion", ["G", "MV", "worst-variance"])
def test_a_rounded_minimum_has_the_derivatives_of_its_value(criterion):
    register(WorstVariance)
    pieces = within(find_criterion(criterion), trial(emax(0.2), high=1).nominal)
    doses = np.array([0.0, 0.02, 0.9])  # The largest variance lies between them.
    rows = np.array([0 * doses + 1, doses / (0.2 + doses), doses / (0.2 + doses) ** 2]).T
    root, step = np.linalg.cholesky(rows.T @ rows), 1e-3
    direction = np.array([[1, 0.3, -0.5], [0.3, -0.4, 0.8], [-0.5, 0.8, 0.2]])
    behind, here, ahead = (
        pieces.expand((root @ np.linalg.cholesky(np.eye(3) + t * direction))[None], 0.3)
        for t in (-step, 0, step)
    )
    slope = (ahead.log_value - behind.log_value) / (2 * step)
    curvature = (ahead.log_value - 2 * here.log_value + behind.log_value) / step**2
    assert (here.slope * direction).sum() == pytest.approx(slope[0], rel=1e-4)
    assert here.curvature(direction[None, None])[0, 0] == pytest.approx(curvature, rel=1e-3)


def test_pieces_work_in_a_compound_a_worst_case_and_whole_patients():
    compound = {"name": "compound", "parts": [{"name": "G"}, {"name": "MV"}, {"name": "D"}]}
    assert dd.solve(trial(emax(), criterion=compound)).status == "optimal"
    result = dd.solve(case("maximin-ed50").replace(criterion="MV"), patients=60)
    assert (result.status, result.patients.total) == ("optimal", 60)


def test_kinks_without_pieces_get_a_warning_and_a_note():
    register(ValueOnly)
    register(WorstVariance)
    assert "define pieces" in str(dd.check("value-only"))
    assert dd.check("worst-variance").passed
    result = dd.solve(trial(line(), high=2, criterion="value-only"))
    assert "let it give its `pieces`" in " ".join(result.notes)
