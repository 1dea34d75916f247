from dataclasses import dataclass

import numpy as np
import pytest
from scipy import integrate, stats

import differential
import dosedesign as dd
import oracle
from dosedesign.design.scenarios.stated import estimands_of
from dosedesign_criteria.target_dose import TargetDose
from trials import EXPECTED, case, curve, emax, trial

DESIGN = dd.Design([0, 15, 40, 150], [0.25] * 4)


def with_prior(prior, **keys):
    return trial(emax(), uncertainty={"priors": {"efficacy.ed50": prior}, **keys})


@pytest.mark.parametrize(("method", "accuracy"), [("quadrature", 1e-6), ("sobol", 2e-3)])
@pytest.mark.parametrize(
    ("prior", "law"),
    [
        ({"uniform": (10, 50)}, stats.uniform(10, 40)),
        ({"normal": (25, 3)}, stats.norm(25, 3)),
        ({"lognormal": (3, 0.5)}, stats.lognorm(0.5, scale=np.exp(3))),
    ],
)
def test_a_prior_gives_the_expected_log_value(prior, law, method, accuracy):
    def integrand(ed50):
        return law.pdf(ed50) * np.log(oracle.value(trial(emax(ed50)), DESIGN, 0))

    expected = np.exp(integrate.quad(integrand, *law.ppf([1e-12, 1 - 1e-12]))[0])
    assert dd.verify(with_prior(prior, method=method), DESIGN).value == pytest.approx(
        expected, rel=accuracy
    )


def test_the_integration_error_is_of_the_true_size():
    coarse, fine = (dd.verify(with_prior({"uniform": (1, 100)}, points=n), DESIGN) for n in (3, 60))
    true_error = abs(coarse.value / fine.value - 1)
    assert true_error / 2 < coarse.certificate.integration_error < 2 * true_error


def test_maximin_reports_each_scenario_and_its_scope():
    result, expected = dd.solve(case("maximin-ed50")), EXPECTED["maximin-ed50"]
    efficiencies = np.divide([each.value for each in result.scenarios], expected["scenario_values"])
    assert [each.efficiency for each in result.scenarios] == pytest.approx(efficiencies, rel=1e-6)
    assert min(efficiencies) == pytest.approx(expected["value"])
    assert "worst case over the 3 listed scenarios" in result.certificate.scope


def test_maximin_over_a_uniform_prior_includes_its_ends():
    names = [
        each.name
        for each in dd.solve(
            with_prior({"uniform": (20, 80)}, combine="maximin", points=4)
        ).scenarios
    ]
    assert names == [f"efficacy.ed50 = {value}" for value in (20, 40, 60, 80)]


@pytest.mark.parametrize("points", [2, 12])
def test_maximin_says_how_much_worse_it_is_between_the_points_of_a_prior(points):
    result = dd.solve(with_prior({"uniform": (0.5, 100)}, combine="maximin", points=points))

    def efficiency(ed50):
        best = dd.Design([0, 150 * ed50 / (150 + 2 * ed50), 150], [1 / 3] * 3)
        ours, optimal = (oracle.value(trial(emax(ed50)), each, 0) for each in (result.design, best))
        return ours / optimal

    fall = 1 - min(map(efficiency, np.geomspace(0.5, 100, 400))) / result.value
    assert fall / 2 < result.certificate.integration_error <= fall + 1e-4
    assert (fall > 0.02) == any("raise 'points'" in note for note in result.notes) == (points == 2)


def test_many_scenarios_get_their_efficiencies_when_asked():
    problem = with_prior({"uniform": (10, 50)}, points=70)
    assert "--all-scenarios" in dd.solve(problem).notes[0]
    result = dd.solve(problem, all_scenarios=True)
    for node, scenario in zip(
        np.polynomial.legendre.leggauss(70)[0], result.scenarios, strict=True
    ):
        ed50 = 30 + 20 * node
        best = dd.Design([0, 150 * ed50 / (150 + 2 * ed50), 150], [1 / 3] * 3)
        ours, optimal = (oracle.value(trial(emax(ed50)), each, 0) for each in (result.design, best))
        assert scenario.efficiency == pytest.approx(ours / optimal)


@pytest.mark.parametrize(
    ("uncertainty", "message"),
    [
        ({"priors": {"efficacy.ed50": {"normal": (10, 10)}}}, "use a lognormal"),
        ({"priors": {"efficacy.ed5": {"uniform": (1, 2)}}}, "did you mean"),
        ({"priors": {"efficacy.ed50": {"uniform": (2, 1)}}}, "lowest"),
        (
            {
                "scenarios": [
                    {"outcomes": {"efficacy": {"model": "linear", "parameters": {"e0": 0}}}}
                ]
            },
            "needs slope",
        ),
        (
            {"scenarios": [{"outcomes": {"efficacy": {"parameters": {"emax": 0}}}}]},
            r"efficacy.ed50 \(efficacy.emax = 0",
        ),
        ({"scenarios": [{"weight": 0}]}, "every weight is 0"),
        (
            {
                "priors": {f"efficacy.{p}": {"uniform": (1, 2)} for p in ("e0", "emax", "ed50")},
                "points": 99,
            },
            "limit",
        ),
    ],
)
def test_bad_uncertainty_is_refused(uncertainty, message):
    with pytest.raises(dd.InputError, match=message):
        dd.solve(trial(emax(), uncertainty=uncertainty))


def test_a_parameter_called_sd_takes_a_prior_in_any_spelling():
    decay = dd.Outcome(formula="a * exp(-dose / sd)", parameters={"a": 1, "sd": 30}, sd=1)
    problem = trial(decay, uncertainty={"priors": {"Efficacy.SD": {"uniform": (20, 40)}}})
    assert len(problem.scenarios) == 12


@pytest.mark.parametrize("seed", range(5))
def test_a_worst_case_holds_over_the_whole_box(seed):
    status, excess = differential.box_excess(seed, points=(60, 11))
    assert status == "optimal"
    assert abs(excess) < 2e-3


def test_a_worst_case_names_its_least_favourable_values_and_the_search():
    result = dd.solve(with_prior({"uniform": (20, 80)}, combine="maximin"))
    assert sorted(each.name for each in result.scenarios) == [
        f"efficacy.ed50 = {value}" for value in (20, 80)
    ]
    assert "numerical search" in result.certificate.scope


def emax_efficiency(design, ed50):
    best = dd.Design([0, 150 * ed50 / (150 + 2 * ed50), 150], [1 / 3] * 3)
    return oracle.value(trial(emax(ed50)), design, 0) / oracle.value(trial(emax(ed50)), best, 0)


def test_any_design_is_judged_over_the_whole_box():
    problem = with_prior({"uniform": (0.5, 100)}, combine="maximin")
    given = dd.verify(problem, dd.Design([0, 0.6, 50, 150], [0.25] * 4))
    coarse = dd.solve(problem, "sdp:refine=false,grid_size=31")
    whole = dd.solve(problem, patients=7)
    rounded = dd.Design(whole.design.doses, np.divide(whole.patients.counts, 7))
    for design, value in [
        (given.design, given.value),
        (coarse.design, coarse.value),
        (rounded, whole.value * whole.patients.efficiency),
    ]:
        worst = min(emax_efficiency(design, ed50) for ed50 in np.geomspace(0.5, 100, 400))
        assert value == pytest.approx(worst, rel=1e-3)


def logistic(ed50=50):
    return trial(curve("logistic", e0=0, emax=1, ed50=ed50, delta=5), high=100)


@pytest.mark.parametrize("sd", [15, 20])
def test_a_rule_is_refined_until_the_average_is_right(sd):
    prior = {"priors": {"efficacy.ed50": {"normal": (50, sd)}}}
    result = dd.solve(logistic().replace(uncertainty=prior))
    ed50s = 50 + sd * np.linspace(-4.5, 4.5, 901)
    logs = [np.log(oracle.value(logistic(ed50), result.design, 0)) for ed50 in ed50s]
    expected = np.exp(np.average(logs, weights=stats.norm.pdf(ed50s, 50, sd)))
    assert result.status == "optimal"
    assert result.value == pytest.approx(expected, rel=1e-3)
    assert result.certificate.integration_error < 1e-3


def test_a_stated_rule_is_kept_and_its_error_reported():
    prior = {"priors": {"efficacy.ed50": {"normal": (50, 15)}}, "points": 12}
    result = dd.solve(logistic().replace(uncertainty=prior))
    assert len(result.scenarios) <= 12
    assert 0.03 < result.certificate.integration_error < 0.1


def with_three_priors(name, prior, **keys):
    others = {"efficacy.e0": {"uniform": (0, 1)}, "efficacy.emax": {"uniform": (0.9, 1)}}
    priors = others | {"efficacy.ed50": {"uniform": (24, 26)}} | {name: prior}
    return trial(emax(), uncertainty={"priors": priors}, **keys)


def test_invalid_values_are_judged_by_the_priors_true_mass():
    assert stats.norm.cdf(0, 20, 7.1) == pytest.approx(0.0024, abs=5e-5)
    result = dd.solve(with_three_priors("efficacy.ed50", {"normal": (20, 7.1)}))
    assert result.status == "optimal"
    assert "0.24% of the prior" in result.notes[0]
    with pytest.raises(dd.InputError, match=r"1\.3% of the prior"):
        with_three_priors("efficacy.ed50", {"normal": (20, 9)})


@pytest.mark.parametrize("points", [None, 3])
@pytest.mark.parametrize("mass", [1e-5, 0.008, 0.013])
def test_a_target_out_of_range_is_judged_by_the_priors_true_mass(mass, points):
    # An effect of 0.3 is out of range for an emax below 0.3 x 175 / 150.
    prior = {"efficacy.emax": {"normal": (1, 0.65 / stats.norm.isf(mass))}}
    criterion = {"name": "target-dose", "delta": 0.3}
    problem = trial(emax(), criterion=criterion, uncertainty={"priors": prior, "points": points})
    if mass < 0.01:
        assert dd.solve(problem).status == "optimal"
    else:
        with pytest.raises(dd.InputError, match=r"1\.3% of the prior.*outside the dose range"):
            dd.solve(problem)


def test_a_scenario_whose_target_no_parameter_moves_is_left_out():
    straight = {"outcomes": {"efficacy": {"model": "linear", "parameters": {"e0": 0, "slope": 1}}}}
    ed90 = {"name": "target-dose", "fraction": 0.9}
    alone = trial(emax(), doses={"levels": [0, 10, 25, 50, 150]}, criterion=ed90)
    both = alone.replace(uncertainty={"scenarios": [straight | {"name": "line"}, {}]})
    result = dd.solve(both)
    assert result.value == pytest.approx(dd.solve(alone).value)
    assert "'line'" in result.notes[0]
    mixed = {"name": "compound", "parts": [ed90, {"name": "D"}]}
    line, curved = dd.verify(both.replace(criterion=mixed), result.design).scenarios
    straight_line = trial(curve("linear", e0=0, slope=1))
    assert line.value == pytest.approx(oracle.value(straight_line, result.design, 0))
    assert curved.value == pytest.approx(
        (result.value * oracle.value(alone, result.design, 0)) ** 0.5
    )


@dataclass(frozen=True, kw_only=True)
class RoughlyStacked(TargetDose):
    """Its stacked doses would do for a simulation, but not for a design."""

    def fitted_quantities(self, fits):
        return [(1.001 * doses, slopes) for doses, slopes in super().fitted_quantities(fits)]


@pytest.mark.parametrize(
    ("criterion", "dose"),
    [
        (TargetDose(delta=0.2), lambda effect, ed50: ed50 * 0.2 / (effect - 0.2)),
        (TargetDose(level=0.25), lambda effect, ed50: ed50 * 0.25 / (effect - 0.25)),
        (TargetDose(fraction=0.5), lambda effect, ed50: 150 * ed50 / (150 + 2 * ed50)),
        (RoughlyStacked(delta=0.2), lambda effect, ed50: ed50 * 0.2 / (effect - 0.2)),
    ],
)
def test_target_doses_under_a_prior_are_the_closed_forms_at_every_point(criterion, dose):
    problem = case("target-dose-prior").replace(criterion=criterion)
    estimands = estimands_of(problem, problem.scenarios)
    assert len(estimands) == 100
    for each in estimands:
        values, [target] = each.scenario.curves["y"].values, each.quantities
        point = np.array([values["emax"], values["ed50"]])
        assert target.value == pytest.approx(dose(*point), rel=1e-12)
        gradient = [dose(*(point + 1e-20j * unit)).imag * 1e20 for unit in np.eye(2)]
        assert target.gradient[1:] == pytest.approx(gradient, rel=1e-8, abs=1e-9)


def test_a_narrow_bump_at_one_point_of_a_prior_holds_that_points_target_dose():
    formula = "slope * dose + bump * exp(-((dose - at) / 0.05)**2)"
    outcome = {"formula": formula, "parameters": {"slope": 0.004, "bump": 1, "at": 50}, "sd": 1}
    prior = {"points": 9, "priors": {"efficacy.at": {"uniform": [20, 70]}}}
    problem = trial(outcome, criterion={"name": "target-dose", "delta": 0.5}, uncertainty=prior)
    for each in estimands_of(problem, problem.scenarios):
        at, dose = each.scenario.curves["efficacy"].values["at"], each.quantities[0].value
        assert dose == pytest.approx(at - 0.05 * np.sqrt(-np.log(0.5 - 0.004 * dose)))


def test_a_prior_on_a_known_parameter_moves_the_target_dose():
    outcome = {"model": "emax", "parameters": {"e0": 0, "emax": 1, "ed50": 25}, "sd": 1}
    prior = {"points": 9, "priors": {"efficacy.ed50": {"uniform": [20, 70]}}}
    aim = {"name": "target-dose", "delta": 0.5}
    problem = trial(outcome | {"known": ["ed50"]}, criterion=aim, uncertainty=prior)
    for each in estimands_of(problem, problem.scenarios):
        ed50 = each.scenario.curves["efficacy"].values["ed50"]
        assert each.quantities[0].value == pytest.approx(ed50)
