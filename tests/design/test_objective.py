"""The objective's derivatives and optima, against differences and closed forms."""

import dataclasses

import numpy as np
import pytest

import dosedesign as dd
import oracle
from dosedesign.design.objective.separate import separate_optima
from dosedesign.design.preparation import stated_scenarios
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
