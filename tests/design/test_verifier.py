from dataclasses import dataclass
from typing import Any

import numpy as np
import pytest

import dosedesign as dd
import oracle
from dosedesign.plugin import Criterion, Solver
from trials import EXPECTED, case, curve, emax, line, random_design, trial


@dataclass(frozen=True)
class Liar(Solver):
    name = "liar"
    answer: Any = None

    def solve(self, objective, monitor):
        monitor.tolerance = 0.9
        return self.answer


@pytest.mark.parametrize(
    ("name", "p"),
    [("hypertension", 0), ("ed50-near-zero", 0), ("emax-mm-A", -1), ("sigmoid-exponential", 0)],
)
def test_at_a_smooth_point_the_bound_is_that_of_the_equivalence_theorem(name, p):
    problem, random = case(name), np.random.default_rng(0)
    for _ in range(4):
        design = random_design(problem, random)
        result, on_a_grid = dd.verify(problem, design), oracle.bound(problem, design, p)
        assert result.value == pytest.approx(oracle.value(problem, design, p), rel=1e-7)
        assert (
            on_a_grid * (1 - 1e-5) <= result.certificate.efficiency_bound <= on_a_grid * (1 + 1e-7)
        )


@pytest.mark.parametrize("name", [name for name in EXPECTED if case(name).doses.range])
def test_the_bound_is_never_above_the_true_efficiency(name):
    problem, optimum, random = case(name), EXPECTED[name], np.random.default_rng(1)
    for distance in (1, 1e-2, 1e-4):
        noise = random_design(problem, random)
        weights = [
            *np.multiply(optimum["weights"], 1 - distance),
            *np.multiply(noise.weights, distance),
        ]
        control = noise.control and (1 - distance) * optimum["control"] + distance * noise.control
        result = dd.verify(problem, dd.Design([*optimum["doses"], *noise.doses], weights, control))
        efficiency = result.value / optimum["value"]
        assert 0 < result.certificate.efficiency_bound <= efficiency * (1 + 1e-7)
        assert result.efficiency == pytest.approx(efficiency, rel=3e-7)


def test_a_steep_step_is_resolved():
    problem = trial(curve("logistic", e0=0, emax=1, ed50=61.3, delta=0.2), high=100)
    design = dd.Design([0, 61, 61.2, 62, 100], [0.2] * 5)
    expected = oracle.bound(problem, design, 0, np.linspace(58, 65, 100_001))
    assert dd.verify(problem, design).certificate.efficiency_bound == pytest.approx(
        expected, rel=1e-7
    )


def test_a_solvers_poor_design_gets_its_true_grade():
    design = dd.Design([0, 75, 150], [0.6, 0.2, 0.2])
    result = dd.solve(case("emax-alone"), Liar(design))
    assert result.status == "feasible"
    assert result.value == pytest.approx(oracle.value(case("emax-alone"), design, 0))


def inflated():
    design = dd.Design([0, 18.75, 150], [1 / 3] * 3)
    object.__setattr__(design, "weights", (1.0, 1.0, 1.0))
    return design


@pytest.mark.parametrize(
    ("name", "answer", "reason"),
    [
        ("emax-alone", dd.Design([0, 20, 1500], [1 / 3] * 3), "outside the range"),
        ("emax-alone", inflated(), "sum to 3"),
        ("emax-alone", dd.Design([0, 150], [0.5, 0.5]), "cannot estimate"),
        ("emax-alone", dd.Design([0, 20, 150], [0.25] * 3, 0.25), "no [control]"),
        ("emax-alone", "optimal", "not a Design"),
        ("emax-alone", None, "not a Design"),
        ("med-emax-levels", dd.Design([0, 10.7, 150], [1 / 3] * 3), "not one of the levels"),
        ("interim", dd.Design([0, 25, 150], [0.1, 0.3, 0.3], 0.3), "limit of the control"),
    ],
)
def test_a_solvers_invalid_answer_is_a_failure(name, answer, reason):
    result = dd.solve(case(name), Liar(answer))
    assert (result.status, result.design, result.certificate) == ("failed", None, None)
    assert reason in result.message


def test_neighbours_are_merged_and_traces_dropped():
    doses = [0, *np.linspace(18.6, 18.9, 40), 90, 150]
    crowd = dd.Design(doses, [1 / 3, *[1 / 120] * 40, 1e-9, 1 / 3 - 1e-9])
    assert dd.solve(case("emax-alone"), Liar(crowd)).design.doses == pytest.approx([0, 18.75, 150])


def test_close_doses_that_the_design_needs_are_kept():
    design = dd.Design([0, 149, 150], [1 / 3] * 3)
    assert dd.solve(case("emax-alone"), Liar(design)).design == design


def test_a_design_that_cannot_estimate_the_target_has_efficiency_0():
    result = dd.verify(case("hypertension"), dd.Design([0, 1], [0.4, 0.4], 0.2))
    assert (result.value, result.efficiency, result.certificate.efficiency_bound) == (0, 0, 0)
    assert "efficacy.ed50" in result.message


def test_a_singular_optimum_holds_only_at_its_exact_dose():
    problem, exact = case("med-emax-singular"), 0.2 * 25 / (0.4666667 - 0.2)
    assert dd.verify(problem, dd.Design([0, exact], [0.5, 0.5])).status == "optimal"
    missed = dd.verify(problem, dd.Design([0, 18.7], [0.5, 0.5]))
    assert missed.efficiency == 0
    assert "18.7499976" in missed.message


def test_a_typed_optimum_with_tied_eigenvalues_is_certified():
    assert dd.verify(case("tied-eigenvalues"), dd.Design([0, 2], [0.75, 0.25])).status == "optimal"


def test_a_kink_in_a_criterion_with_only_a_value_is_not_certified_falsely():
    @dataclass(frozen=True)
    class LeastEigenvalue(Criterion):
        name = "least"

        def value(self, information):
            return np.linalg.eigvalsh(information)[0]

    problem = trial(line(), line(), high=2, criterion=LeastEigenvalue())
    for share in (0.75, 0.7, 0.749999):
        result = dd.verify(problem, dd.Design([0, 2], [share, 1 - share]))
        assert result.certificate.efficiency_bound <= result.value / 0.5 + 1e-12


def test_a_wrong_slope_cannot_certify():
    @dataclass(frozen=True)
    class Flatterer(Criterion):
        name = "flatterer"

        def value(self, information):
            return len(information) / np.trace(np.linalg.inv(information))

        def slope(self, information):
            return self.value(information) * np.linalg.inv(information) / len(information)

    d_optimal = dd.Design([0, 18.75, 150], [1 / 3] * 3)
    result = dd.verify(trial(emax(), criterion=Flatterer()), d_optimal)
    assert result.certificate.efficiency_bound == pytest.approx(
        oracle.bound(trial(emax()), d_optimal, -1), rel=1e-5
    )


@pytest.mark.parametrize("hint", [(0.3, 0), (-1, 0), (0, -0.01), (0, 1)])
def test_no_hint_can_certify_a_poor_design(hint):
    poor = dd.Design([0, 2], [0.6, 0.4])

    class Hinting(Solver):
        name = "hinting"

        def solve(self, objective, monitor):
            monitor.hint(poor, *hint)
            monitor.hint(dd.Design([0, 900], [0.5, 0.5]))
            return poor

    result = dd.solve(case("tied-eigenvalues"), Hinting())
    efficiency = result.value / EXPECTED["tied-eigenvalues"]["value"]
    assert result.certificate.efficiency_bound == pytest.approx(efficiency, rel=1e-6)
