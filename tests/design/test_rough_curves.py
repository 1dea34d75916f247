"""Curves with narrow bumps and kinks, so simple otherwise that theory knows the answer."""

import numpy as np
import pytest

import dosedesign as dd
from trials import trial

pytestmark = pytest.mark.usefixtures("own_registry")
ENDS = dd.Design([0, 1], [0.5, 0.5])


def formula(text, **parameters):
    return trial(dd.Outcome(formula=text, parameters=parameters, sd=1), high=1)


def function(mean, **parameters):
    return trial(dd.Outcome(model=dd.model(mean), parameters=parameters, sd=1), high=1)


def bound_of_the_ends(top):
    """Half the patients at regressors 0 and 1 give the variance function 1 + (2x - 1)^2."""
    return 2 / (1 + (2 * top - 1) ** 2)


@pytest.mark.parametrize(
    ("bump", "centre"),
    [
        ("exp(-((dose - 0.61803) / 2e-5)^2)", 0.61803),
        ("exp(-((3 * dose - 1.8411) / 3e-4)^2)", 0.6137),
        ("exp(-((dose - 1 / 2 - 1e-7) / 1e-9)^2)", 0.5),
        ("exp(-((log(dose + 1e-30) + 9) / 1e-4)^2)", np.exp(-9)),
        ("exp(-1e10 * (dose * (dose - 1.2274) + 0.6137^2))", 0.6137),
        ("max(0, 1 - 1e6 * abs(7 * dose - 2))", 2 / 7),
        ("(tanh(1e8 * (7 * dose - 2)) - tanh(1e8 * (7 * dose - 2.000001))) / 2", 2 / 7),
    ],
)
def test_a_formulas_bump_between_all_grid_doses_is_found(bump, centre):
    result = dd.verify(formula(f"a + b * (dose + 3 * {bump})", a=0, b=1), ENDS)
    assert result.certificate.efficiency_bound == pytest.approx(
        bound_of_the_ends(3 + centre), rel=1e-6
    )
    assert result.efficiency == pytest.approx(1 / (3 + centre), rel=1e-6)


def test_a_bump_that_shows_only_beside_its_centre_is_found():
    problem = formula("a + b * dose + exp(-((dose - 3 * c) / 1e-6)^2)", a=0, b=1, c=0.1234)
    flanks = 0.3702 + np.array([-1e-6, 1e-6]) / np.sqrt(2)
    assert dd.solve(problem).design.doses == pytest.approx([0, *flanks, 1], abs=1e-9)


@pytest.mark.parametrize(("centre", "width"), [(0.6137, 1e-4), (0.91234, 2e-5), (3e-4, 1e-6)])
def test_a_functions_bump_between_the_even_doses_is_found(centre, width):
    def bumpy(dose, a, b):
        return a + b * (dose + 3 * np.exp(-(((dose - centre) / width) ** 2)))

    bound = dd.verify(function(bumpy, a=0, b=1), ENDS).certificate.efficiency_bound
    assert bound == pytest.approx(bound_of_the_ends(3 + centre), rel=1e-6)


def test_a_dose_at_a_kink_is_reached():
    result = dd.solve(formula("a + b * dose + t * abs(dose - 0.37)", a=0, b=1, t=2))
    assert result.status == "optimal"
    assert result.design.doses == pytest.approx([0, 0.37, 1], abs=1e-6)
    assert result.value == pytest.approx(((2 * 0.37 * 0.63) ** 2 / 27) ** (1 / 3), rel=1e-6)


@pytest.mark.parametrize("criterion", ["A", "E", {"name": "D", "estimate": ["efficacy.t"]}])
def test_a_kink_is_certified_for_every_kind_of_criterion(criterion):
    problem = formula("a + b * dose + t * abs(dose - 0.37)", a=0, b=1, t=2)
    on_levels = problem.replace(doses={"levels": [0, 0.37, 1]}, criterion=criterion)
    result = dd.solve(problem.replace(criterion=criterion))
    assert result.status == "optimal"
    assert result.value == pytest.approx(dd.solve(on_levels).value, rel=1e-6)


def with_arrays(dose, a, b, t, c):
    return a + b * dose + t * np.maximum(dose - c, 0)


def with_abs(dose, a, b, t, c):
    return a + b * dose + t * (dose - c + np.abs(dose - c)) / 2


def dose_by_dose(dose, a, b, t, c):
    return a + b * dose + t * max(dose - c, 0)


@pytest.mark.parametrize("change", [0.37, 0.5])
@pytest.mark.parametrize("mean", [with_arrays, with_abs, dose_by_dose, None])
def test_the_optimum_for_an_estimated_change_point_is_called_degenerate(mean, change):
    values = {"a": 0, "b": 1, "t": 2, "c": change}
    text = "a + b * dose + t * max(dose - c, 0)"
    result = dd.solve(function(mean, **values) if mean else formula(text, **values))
    # A quarter of the patients at both ends of each line; the Jacobian's determinant follows.
    limit = np.sqrt(2 * change * (1 - change)) / 4
    assert result.status == "feasible"
    assert result.certificate.optimum_at_most == pytest.approx(limit, rel=1e-6)
    assert all(word in result.notes[0] for word in ("degenerate", "levels", "prior"))
    # Each line is a twentieth shorter, and the value goes as the root of both lengths.
    assert result.design.doses == pytest.approx([0, 0.95 * change, 0.05 + 0.95 * change, 1])
    assert result.value == pytest.approx(0.95 * limit, rel=1e-6)


BROKEN_STICK = formula("a + b * dose + t * max(dose - c, 0)", a=0, b=1, t=2, c=0.4)


def test_doses_that_differ_by_rounding_are_not_two_doses():
    paper = dd.Design([0, np.nextafter(0.4, 0), 0.4, 1], [0.25] * 4)
    result = dd.verify(BROKEN_STICK, paper)
    assert (result.value, result.efficiency) == (0, 0)
    assert "dose 0.4 lies on an estimated kink" in result.notes[0]


def test_a_given_design_that_hugs_the_kink_is_not_optimal():
    result = dd.verify(BROKEN_STICK, dd.Design([0, 0.4 - 1e-8, 0.4 + 1e-8, 1], [0.25] * 4))
    assert result.status == "feasible"
    assert "degenerate" in result.notes[0]


def test_a_known_step_gets_no_doses_on_its_two_sides():
    def stepped(dose, a, b, t):
        return a + b * dose + t * (dose > 0.5)

    result = dd.solve(function(stepped, a=0, b=1, t=1))
    assert np.diff(result.design.doses).min() > 0.01
    assert "degenerate" in result.notes[0]


def test_a_prior_on_the_change_point_gives_a_design_for_all_of_it():
    prior = {"priors": {"efficacy.c": {"uniform": (0.3, 0.5)}}}
    result = dd.solve(BROKEN_STICK.replace(uncertainty=prior))
    assert result.status == "optimal"
    assert "refined no further" in result.notes[0]
    assert result.design.doses[1] < 0.301
    assert result.design.doses[-2] > 0.499


@pytest.mark.parametrize(
    "rise",
    [
        "max(dose - c, 0)",
        "max(0, dose - c)",
        "(dose - min(c, dose))",
        "(max(c, dose) - c)",
        "(dose - c + abs(dose - c)) / 2",
        "(dose - c + sqrt((c - dose)^2)) / 2",
        lambda dose, a, t, c: a + t * np.maximum(0, dose - c),
        lambda dose, a, t, c: a + t * np.where(dose >= c, dose - c, 0),
        lambda dose, a, t, c: a + t * max(dose - c, 0),
    ],
)
def test_a_level_on_an_estimated_threshold_tells_nothing_in_any_spelling(rise):
    values = {"a": 0, "t": 2, "c": 0.3}
    problem = function(rise, **values) if callable(rise) else formula(f"a + t * {rise}", **values)
    result = dd.solve(problem.replace(doses={"levels": [0, 0.1, 0.1 + 0.2, 0.5, 0.75, 1]}))
    # A third each below the threshold, at 0.5 and at 1. The Jacobian's determinant is 2 x 0.5.
    assert result.value == pytest.approx(1 / 3)
    assert "counts as giving no information" in result.notes[0]


@pytest.mark.parametrize(
    ("text", "keys"),
    [
        ("a + b * dose", {"fraction": 0.1}),
        ("a + b * log(dose + 0.3)", {"fraction": 0.3}),
        ("a + b * dose * exp(-3 * dose)", {"utility": {"efficacy": 1}}),
        ("a + b * min(dose, 0.7 - b * dose)", {"utility": {"efficacy": 1}}),
    ],
)
def test_a_target_dose_that_no_parameter_moves_smoothly_is_refused(text, keys):
    problem = formula(text, a=0.3, b=1.7).replace(criterion={"name": "target-dose", **keys})
    with pytest.raises(dd.InputError, match="does not vary smoothly"):
        dd.solve(problem)


def test_a_design_kept_clear_of_a_kink_still_estimates_its_target():
    plateau = {
        "formula": "a + b * min(dose, k)",
        "parameters": {"a": 0, "b": 0.1, "k": 30},
        "sd": 1,
    }
    problem = trial(plateau, high=100, criterion={"estimate": ["efficacy.k"]})
    result = dd.solve(problem)
    # Elfving's optimum on 0, 28.5 and the plateau: the coefficients sum to 2 * 30 / (28.5 b).
    assert result.value == pytest.approx((28.5 * 0.1 / 60) ** 2, rel=1e-5)
    assert "degenerate" in result.notes[0]


@pytest.mark.parametrize(
    ("text", "values", "gradient"),
    [
        # The ED50 is c / (2 (b + d)) under the tent, and k / 2 under the plateau.
        ("a + min(b * dose, c - d * dose)", {"b": 1, "c": 80, "d": 1}, [0, -10, 0.25, -10]),
        ("a + b * min(dose, k)", {"b": 1, "k": 43}, [0, 0, 0.5]),
    ],
)
def test_a_fraction_of_an_effect_that_peaks_at_a_kink_moves_with_it(text, values, gradient):
    outcome = dd.Outcome(formula=text, parameters={"a": 0, **values}, sd=1)
    problem = trial(outcome, high=75, criterion={"name": "target-dose", "fraction": 0.5})
    [target] = problem.criterion.quantities(problem.nominal)
    assert target.gradient == pytest.approx(gradient, abs=1e-6)
