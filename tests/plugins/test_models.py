import math
import pickle

import numpy as np
import pytest
from scipy.integrate import solve_ivp

import dosedesign as dd
import oracle
from dosedesign.trial.formulas.formula import FUNCTIONS
from trials import curve, emax, trial

DOSES = np.array([0, 0.3, 12, 47, 100])


def formula(text, **parameters):
    return dd.Outcome(formula=text, parameters=parameters, sd=1)


def gradient(outcome, doses=DOSES):
    return trial(outcome, high=doses[-1]).nominal.gradient("efficacy", doses)


@pytest.mark.parametrize(
    "outcome",
    [
        curve("linear", e0=1, slope=2),
        curve("quadratic", e0=1, b1=2, b2=-0.1),
        curve("michaelis-menten", emax=2, ed50=9),
        curve("emax", e0=1, emax=2, ed50=9),
        curve("sigmoid-emax", e0=1, emax=2, ed50=30, hill=0.6),
        curve("exponential", e0=1, e1=0.2, delta=40),
        curve("logistic", e0=1, emax=2, ed50=30, delta=9),
        curve("log-linear", e0=1, slope=2, offset=0.5),
        curve("beta", e0=1, emax=2, delta1=0.33, delta2=2.31, scale=120),
    ],
    ids=lambda outcome: outcome.model,
)
def test_built_in_curves_are_the_documented_ones(outcome):
    mean = oracle.MEANS[outcome.model](DOSES, **outcome.parameters).real
    assert trial(outcome, high=100).nominal.mean("efficacy", DOSES) == pytest.approx(mean)
    assert gradient(outcome) == pytest.approx(oracle.gradient(outcome, DOSES), rel=1e-9)


@pytest.mark.parametrize(
    "outcome",
    [
        curve("sigmoid-emax", e0=0, emax=1, ed50=30, hill=900),
        curve("logistic", e0=0, emax=1, ed50=30, delta=1e-3),
    ],
)
def test_steep_slopes_do_not_overflow(outcome):
    assert gradient(outcome)[:, 1] == pytest.approx([0, 0, 0, 1, 1])
    assert dd.solve(trial(outcome)).status == "optimal"


@pytest.mark.parametrize(
    "text",
    [
        "E + I * dose^lambda / (gamma**lambda + dose ^ lambda)",
        "E + I / (1 + (gamma / dose)^lambda)",
    ],
)
@pytest.mark.parametrize("hill", [0.6, 1, 12])
def test_a_formula_has_exact_gradients_also_at_dose_0(text, hill):
    written = formula(text, E=1, I=2, gamma=30, **{"lambda": hill})
    expected = oracle.gradient(curve("sigmoid-emax", e0=1, emax=2, ed50=30, hill=hill), DOSES)
    assert gradient(written) == pytest.approx(expected, rel=1e-9, abs=1e-14)


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("-2^2", -4),
        ("2^3^2", 512),
        ("2**-1", 0.5),
        ("8/4/2", 1),
        ("1-2-3", -4),
        ("2+3*4", 14),
        ("max(1, .5e1)", 5),
        ("pnorm(0)*pi", math.pi / 2),
    ],
)
def test_a_formula_follows_the_rules_of_arithmetic(text, value):
    assert trial(formula(f"a + ({text})", a=0)).nominal.mean("efficacy", DOSES)[0] == pytest.approx(
        value
    )


@pytest.mark.parametrize(
    "call",
    [f"{name}(a * dose + 0.2)" for name in FUNCTIONS if name not in ("min", "max")]
    + ["min(a, dose)", "max(dose, a)"],
)
def test_each_function_has_the_derivative_of_its_values(call):
    doses = np.linspace(0, 1, 5)
    behind, ahead = (
        trial(formula(call, a=a)).nominal.mean("efficacy", doses) for a in (0.7 - 1e-6, 0.7 + 1e-6)
    )
    assert gradient(formula(call, a=0.7), doses)[:, 0] == pytest.approx(
        (ahead - behind) / 2e-6, rel=1e-7, abs=1e-9
    )


def test_a_typo_in_a_formula_is_pointed_at():
    with pytest.raises(dd.InputError) as caught:
        formula("e0 + top * dsoe", e0=0, top=1)
    assert "did you mean 'dose'" in str(caught.value)
    assert str(caught.value).endswith("    e0 + top * dsoe\n               ^^^^")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("open('made', 'w')", "unknown function 'open'"),
        ("a.real", "unexpected '.'"),
        ("2 dose", "operator"),
        ("a * (dose", r"expected '\)'"),
        ("a * dose + 9^9^9^9", "not finite"),
        ("a * log(dose)", "not finite at dose 0"),
        ("a / (dose - 61.234567)", "pole|not finite"),
        ("a / (dose^2 - 2)", "pole"),
        ("a * tan(dose / 50)", "pole"),
        ("(" * 99 + "a" + ")" * 99, "nested"),
        ("a" + "+1" * 2000, "limit"),
    ],
    ids=lambda text: text[:20],
)
def test_a_bad_formula_is_refused(text, message, tmp_path):
    with pytest.raises(dd.InputError, match=message):
        dd.solve(trial(formula(text, a=1)))
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("outcome", "names"),
    [
        (emax(effect=0), "efficacy.ed50:"),
        (formula("e0 + a * b * dose", e0=0, a=1, b=2), "efficacy.a, efficacy.b:"),
        (formula("e0 + a * dose", e0=0, a=1, spare=2), "efficacy.spare:"),
    ],
)
def test_an_unidentifiable_problem_names_the_parameters(outcome, names):
    with pytest.raises(dd.InputError, match=f"no design can estimate {names}"):
        dd.solve(trial(outcome))


def by_arrays(dose, e0, emax, ed50):
    return e0 + emax * dose / (ed50 + dose)


def with_abs(dose, e0, emax, ed50):
    return e0 + emax * dose / (np.abs(ed50) + dose)


def by_scalars(dose, e0, emax, ed50):
    return e0 + emax * math.exp(-math.log1p(ed50 / dose)) if dose > 0 else e0


@pytest.mark.usefixtures("own_registry")
@pytest.mark.parametrize("function", [by_arrays, with_abs, by_scalars])
@pytest.mark.parametrize(("dose_unit", "outcome_unit"), [(1, 1), (1e-9, 1e-12), (1e6, 1e9)])
def test_a_function_is_differentiated_at_any_scale(function, dose_unit, outcome_unit):
    values = {"e0": 0, "emax": outcome_unit, "ed50": 25 * dose_unit}
    written = dd.Outcome(model=dd.model(function), parameters=values, sd=1)
    expected = oracle.gradient(curve("emax", **values), DOSES * dose_unit)
    scale = np.abs(expected).max(axis=0)
    assert gradient(written, DOSES * dose_unit) / scale == pytest.approx(
        expected / scale, abs=1e-10
    )
    result = dd.solve(pickle.loads(pickle.dumps(trial(written, high=150 * dose_unit))))
    assert result.status == "optimal"
    assert np.divide(result.design.doses, dose_unit) == pytest.approx([0, 18.75, 150], rel=1e-5)


@pytest.mark.usefixtures("own_registry")
def test_a_function_may_solve_a_differential_equation():
    @dd.model
    def decay(dose, top, rate):
        return solve_ivp(
            lambda _, y: -rate * dose * y, (0, 1), [float(top)], "DOP853", rtol=1e-11, atol=1e-13
        ).y[0, -1]

    result = dd.solve(trial(curve("decay", top=2, rate=0.5), high=5))
    assert result.status == "optimal"
    assert result.design.doses == pytest.approx([0, 1 / 0.5], rel=1e-3)


@pytest.mark.usefixtures("own_registry")
def test_a_supplied_gradient_is_used():
    @dd.model(gradient=lambda dose, slope: [2 * dose])
    def ray(dose, slope):
        return slope * dose

    assert gradient(curve("ray", slope=1))[:, 0] == pytest.approx(2 * DOSES)


def test_emax_as_a_formula_gives_the_built_in_design():
    written = formula("e0 + emax * dose / (ed50 + dose)", e0=0, emax=1, ed50=25)
    assert dd.solve(trial(written)).design.doses == pytest.approx([0, 18.75, 150], rel=1e-6)
