"""The numerical parts, each by itself against a reference."""

import dataclasses

import numpy as np
import pytest
from scipy import integrate, optimize, stats

import dosedesign as dd
import oracle
from dosedesign.base.numerics.differences import Differences
from dosedesign.base.numerics.interpolation import Interpolant, Remembered
from dosedesign.base.numerics.lattice import descend, lattice, lowest_among_neighbours
from dosedesign.base.numerics.peaks import peaks
from dosedesign.base.numerics.quadrature import normal_rule
from dosedesign.design.objective.separate import separate_optima
from dosedesign.design.preparation import stated_scenarios
from dosedesign_solvers.newton.point import CrampedPoint, Point, Softening
from dosedesign_solvers.newton.quadratic import best_step
from trials import case, emax, trial

OBJECTIVES = ["hypertension", "emax-mm-A", "emax-mm-E-rho0.5", "phi-minus2", "both-ed50s"]
OBJECTIVES += ["five-shapes", "interim", "match-control", "maximin-ed50"]


def objective_of(problem):
    return stated_scenarios(case(problem) if isinstance(problem, str) else problem).objective


def mixed_sizes():
    parts = [{"name": "A"}, {"name": "target-dose", "delta": 0.2}]
    return case("five-shapes").replace(criterion={"name": "compound", "parts": parts})


@pytest.mark.parametrize("problem", [*OBJECTIVES, mixed_sizes()])
def test_sensitivities_and_hessians_are_the_derivatives_of_the_log_value(problem):
    objective = objective_of(problem)
    arms = objective.arms(objective.space.grid(6))
    shares = np.random.default_rng(0).dirichlet(np.full(len(arms), 5))
    trades = np.eye(len(arms)) - shares

    def at(shares):
        return arms.evaluate(shares, 0.1, 1e-3)

    def differences(of):
        weights = {-2: 1 / 12, -1: -2 / 3, 1: 2 / 3, 2: -1 / 12}
        moved = [[w * of(at(shares + 1e-5 * k * t)) for k, w in weights.items()] for t in trades]
        return 1e5 * np.sum(moved, axis=1)

    here = at(shares)
    assert trades @ here.sensitivity() == pytest.approx(
        differences(lambda e: e.log_value), abs=1e-7
    )
    hessian = differences(lambda evaluation: trades @ evaluation.sensitivity())
    assert here.curvature(trades) == pytest.approx(hessian, abs=1e-5)
    assert trades @ here.curvature() @ trades.T == pytest.approx(hessian, abs=1e-5)


@pytest.mark.parametrize("name", ["hypertension", "emax-mm-A"])
def test_newtons_model_has_the_slopes_in_the_doses_and_at_the_optimum_the_hessian(name):
    objective, best = objective_of(name), dd.solve(case(name)).design
    doses = np.array(best.doses)

    def log_value(point, move):
        return point.moved(np.concatenate([0 * best.shares, [0, move], 0 * doses[2:]])).log_value

    second = len(best.shares) + 1
    off = Point(objective, doses * np.where(doses < doses[-1], 1.2, 1), best.shares, Softening())
    slope = (log_value(off, 1e-5) - log_value(off, -1e-5)) / 2e-5
    assert off.slopes.gradient[second] == pytest.approx(slope, rel=1e-5)
    top = Point(objective, doses, best.shares, Softening())
    curvature = (log_value(top, 1e-3) - 2 * top.log_value + log_value(top, -1e-3)) / 1e-6
    assert -top.negative_hessian[second, second] == pytest.approx(curvature, rel=1e-3)
    assert CrampedPoint(objective, doses, best.shares, Softening()).gap < 1e-8


@pytest.mark.parametrize("seed", range(25))
def test_the_quadratic_program_agrees_with_scipy(seed):
    random = np.random.default_rng(seed)
    shares, size = random.integers(1, 6), random.integers(6, 10)
    root = random.standard_normal((size, size - random.integers(0, 3)))
    stiffness, gradient = root @ root.T, 2 * random.standard_normal(size)
    lower, upper = (sign * random.random(size) * (random.random(size) > 0.2) for sign in (-1, 1))

    def loss(step):
        return step @ stiffness @ step / 2 - gradient @ step

    reference = optimize.minimize(
        loss,
        np.zeros(size),
        jac=lambda step: stiffness @ step - gradient,
        bounds=list(zip(lower, upper, strict=True)),
        constraints=optimize.LinearConstraint(np.arange(size) < shares, 0, 0),
        method="SLSQP",
        options={"ftol": 1e-14, "maxiter": 500},
    )
    step = best_step(gradient, stiffness, shares, lower.tolist(), upper.tolist())
    assert (lower - 1e-12 <= step).all()
    assert (step <= upper + 1e-12).all()
    assert step[:shares].sum() == pytest.approx(0, abs=1e-12)
    assert loss(step) == pytest.approx(reference.fun, abs=1e-9)


@pytest.mark.parametrize(
    ("function", "places", "heights"),
    [
        (lambda x: np.sin(3 * np.pi * x), [1 / 6, 5 / 6], [1, 1]),
        (lambda x: np.cos(2 * np.pi * x), [0, 1], [1, 1]),
        (lambda x: 2 - np.abs(x - 1 / 3), [1 / 3], [2]),
        (lambda x: np.where(x < 0.4321, x, 0.2 - x), [0.4321], [0.4321]),
        (lambda x: np.sqrt(x) * np.exp(-50 * x), [0.01], [0.1 * np.exp(-0.5)]),
    ],
    ids=["inner", "ends", "kink", "jump", "narrow"],
)
def test_the_search_finds_known_peaks_and_never_understates_them(function, places, heights):
    doses = np.linspace(0, 1, 41)
    found, tops = peaks(function, doses, function(doses), accuracy=1e-10)
    assert found == pytest.approx(places, abs=1e-5)
    assert (tops >= np.array(heights) - 1e-15).all()
    assert tops == pytest.approx(heights, abs=3e-10)


def test_all_scenarios_optima_at_once_are_the_closed_forms():
    ed50s = np.array([2, 10, 25, 75.0])
    middles = 150 * ed50s / (150 + 2 * ed50s)
    scenarios = [{"outcomes": {"efficacy": {"parameters": {"ed50": each}}}} for each in ed50s]
    for others in (3, 500):
        levels = {"levels": [*np.linspace(0, 150, others), *middles]}
        objective = objective_of(trial(emax(), doses=levels, uncertainty={"scenarios": scenarios}))
        found = separate_optima(objective, objective.everywhere, 1e-8)
        best = [
            np.log(oracle.value(trial(emax(ed50)), dd.Design([0, middle, 150], [1 / 3] * 3), 0))
            for ed50, middle in zip(ed50s, middles, strict=True)
        ]
        assert found.log_values == pytest.approx(best, abs=1e-8)
        assert (found.log_upper_bounds >= np.array(best) - 1e-13).all()


def test_an_objective_cannot_be_changed():
    objective = objective_of("interim")
    for item, name in ((objective, "max_doses"), (objective.space, "at_most")):
        with pytest.raises(dataclasses.FrozenInstanceError):
            setattr(item, name, 2)


@pytest.mark.parametrize(("low", "high"), [(-np.inf, np.inf), (-2.5, np.inf), (-1, 0.3)])
@pytest.mark.parametrize("count", [8, 150])
def test_a_gauss_rule_has_the_moments_of_its_normal_law(count, low, high):
    nodes, weights = normal_rule(count, low, high)
    for power in range(1, 5):
        expected = integrate.quad(lambda x, k=power: x**k * stats.norm.pdf(x), low, high)[0]
        expected /= stats.norm.cdf(high) - stats.norm.cdf(low)
        assert weights @ nodes**power / weights.sum() == pytest.approx(expected, abs=1e-6)


def test_differences_step_around_a_kink_and_give_nothing_on_it():
    def varied(doses, knot):
        return np.sin(knot) * doses + np.maximum(doses - knot, 0)

    probes, doses = np.linspace(0, 1, 30), 0.4 + np.array([-0.1, -1e-6, 0, 1e-6, 0.1])
    differences = Differences(varied, 0.4, (0, 1), probes, varied(probes, 0.4))
    expected = np.cos(0.4) * doses - np.array([0, 0, np.nan, 1, 1])
    found = differences(doses, varied(doses, 0.4)).derivative
    assert found == pytest.approx(expected, abs=1e-8, nan_ok=True)


def test_an_interpolant_follows_a_singularity_and_a_kink():
    def rows(doses):
        return np.array([doses**0.6, np.abs(doses - 0.3), np.sin(20 * doses)])

    interpolant = Interpolant(Remembered(rows), [0, 1], np.zeros(3), np.empty(0))
    doses = np.concatenate([np.linspace(0, 1, 999), np.geomspace(1e-9, 1, 99)])
    assert interpolant(doses) == pytest.approx(rows(doses), abs=1e-6)


def test_the_lattice_search_finds_a_minimum_between_its_points():
    def heights(points):
        x, y = points.T
        return np.minimum(np.abs(x - 0.3137) + (y - 0.77) ** 2 - 0.01, (x - 1) ** 2 + y)

    points = lattice(2)
    starts = points[lowest_among_neighbours(points, heights(points))]
    _, lowest = descend(heights, starts, heights(starts), 1, 1e-4, width=1 / 16)
    assert sorted(lowest) == pytest.approx([-0.01, 0], abs=2e-4)
