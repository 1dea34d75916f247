"""The parts of the default solver, each by itself against a reference."""

import numpy as np
import pytest
from scipy import optimize

import dosedesign as dd
from dosedesign.design.preparation import stated_scenarios
from dosedesign_solvers.newton.point import CrampedPoint, Point, Softening
from dosedesign_solvers.newton.quadratic import best_step
from trials import case


@pytest.mark.parametrize("name", ["hypertension", "emax-mm-A"])
def test_newtons_model_has_the_slopes_in_the_doses_and_at_the_optimum_the_hessian(name):
    objective, best = stated_scenarios(case(name)).objective, dd.solve(case(name)).design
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
