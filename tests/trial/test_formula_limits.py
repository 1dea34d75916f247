"""A formula means its limit, in any spelling. Expected values are from calculus."""

import math

import numpy as np
import pytest

import dosedesign as dd
from dosedesign.design.proof import expressions
from dosedesign.design.proof.enclosures import Functions
from dosedesign.design.proof.refusals import Budget
from dosedesign.design.proof.searches import span
from dosedesign.design.proof.theorem import ball_arithmetic
from dosedesign.plugin import parse_formula
from dosedesign.trial.formulas.arithmetic import FormulaModel

LEVELS = {"levels": [0, 1, 2, 4]}
AVERAGED_DECAY = [
    "a * (1 - exp(-k * dose)) * (k * dose)^-1",
    "a * (1 - exp(-k * dose)) / (k * dose)",
    "-a * expm1(-k * dose) / k / dose",
    "a / (k * dose) - a * exp(-k * dose) / (k * dose)",
    "a * exp(log(1 - exp(-k * dose)) - log(k * dose))",
]
# With a = 3 and k = 2: the dose, and there the limits of the mean and of its gradient.
LIMITS = [
    *((formula, 0, (3, 1, 0)) for formula in AVERAGED_DECAY),
    ("a * (k / dose) * (1 / (1 + k / dose))", 0, (3, 1, 0)),
    ("a * (1 + k * dose)^(1 / dose)", 0, (3 * math.e**2, math.e**2, 3 * math.e**2)),
    ("a * exp(-k / dose)^dose", 0, (3 / math.e**2, math.e**-2, -3 / math.e**2)),
    ("a * dose^(k / log(dose))", 0, (3 * math.e**2, math.e**2, 3 * math.e**2)),
    ("a * atan(k / (0 - dose))", 0, (-1.5 * math.pi, -math.pi / 2, 0)),
    ("a / (1 + exp(k / log(1 - dose / 9)))", 0, (3, 1, 0)),
    ("a + k * dose * log(dose)", 0, (3, 1, 0)),
    ("a + dose^(k / 20) * log(dose)", 0, (3, 1, 0)),
    ("a / (1 + (k / dose)^0.01)", 0, (0, 0, 0)),
    ("a * (1 - cos(k * dose)) / dose^2", 0, (6, 2, 6)),
    ("a * log(k * dose) - a * log(dose)", 0, (3 * math.log(2), math.log(2), 1.5)),
    ("a / (1 + 1 / (dose + k - 2))", 0, (0, 0, 3)),
    ("a * sqrt(dose + k - 2)^2", 0, (0, 0, 3)),
    ("a * sin(k * (dose - 1)) * (dose - 1)^-1", 1, (6, 2, 3)),
    ("a * (dose^k - 1) / log(dose)", 1, (6, 2, 3)),
    ("a * exp(-k / (4 - dose))", 4, (0, 0, 0)),
    ("a * exp(400 * k * dose) * (1 / (1 + exp(400 * k * dose)))", 1, (3, 1, 0)),
]


def problem(formula, doses=LEVELS, **values):
    outcome = {"formula": formula, "parameters": values, "sd": 1}
    return dd.Problem(doses=doses, outcomes={"y": outcome})


@pytest.mark.parametrize(("formula", "dose", "expected"), LIMITS)
def test_the_mean_and_its_gradient_are_their_limits(formula, dose, expected):
    model, doses = parse_formula(formula, ["a", "k"]), np.array([dose, 0.5])
    found = [model.mean(doses, a=3, k=2), *model.gradient(doses, a=3, k=2)]
    assert [np.broadcast_to(each, 2)[0] for each in found] == pytest.approx(expected, abs=1e-13)


@pytest.mark.parametrize(("formula", "dose", "expected"), LIMITS)
def test_the_prover_encloses_the_limits_or_claims_nothing(formula, dose, expected):
    with ball_arithmetic():
        names = {"a": expressions.node(3), "k": expressions.node(2)}
        steps = parse_formula(formula, list(names)).steps
        mean = expressions.from_steps(steps, names | {"dose": expressions.DOSE})
        functions = Functions([mean, *expressions.gradient(mean, names.values())], Budget())
        for enclosure, value in zip(functions.over(span((dose, dose))), expected, strict=True):
            assert enclosure.floats[0] - 1e-13 <= value <= enclosure.floats[1] + 1e-13


@pytest.mark.parametrize("formula", AVERAGED_DECAY)
@pytest.mark.parametrize("doses", [LEVELS, {"range": (0, 4)}], ids=["levels", "range"])
def test_every_spelling_has_the_same_optimum(formula, doses):
    """Half on dose 0 and half on x have the value 5 (1 - (1 + x) exp(-x)) / x."""
    grid = np.array(doses.get("levels") or np.linspace(0, 4, 400_001))[1:]
    values = 5 * (1 - (1 + grid) * np.exp(-grid)) / grid
    result = dd.solve(problem(formula, doses, a=10, k=1))
    assert (result.status, result.value) == ("optimal", pytest.approx(values.max(), rel=1e-7))
    assert result.design.doses == pytest.approx([0, grid[values.argmax()]], abs=1e-3)


def test_no_digits_are_lost_beside_a_removable_singularity():
    model = parse_formula("a * (exp(k * (dose - 5)) - 1) / (dose - 5)", ["a", "k"])
    doses = 5 + np.array([1e-15, 1e-12, -1e-9, 1e-7])
    assert model.mean(doses, a=1, k=2) == pytest.approx(2 + 2 * (doses - 5), rel=1e-10)
    assert model.gradient(doses, a=1, k=2)[1] == pytest.approx(1 + 2 * (doses - 5), rel=1e-10)


def test_columns_of_values_each_get_their_limit():
    model, k = parse_formula("(1 - exp(-k * dose)) / dose", ["k"]), np.array([[0.5], [3.0]])
    assert model.mean(np.array([0.0, 1.0]), k=k) == pytest.approx(np.hstack([k, -np.expm1(-k)]))


@pytest.mark.parametrize(
    ("formula", "dose"),
    [
        ("a * dose * sin(k / dose)^2 / dose", 0),
        ("a + k * dose * dose^-2", 0),
        ("a * dose^k * dose^-2", 0),
        ("a + k * abs(dose - 1) * (dose - 1)^-1", 1),
        ("a * (dose^(k - 2) - 1) * (k - 2)^-1", 0),
        ("a + k * (1 - exp(-exp(-1 / dose))) * exp(1 / dose)", 0),
    ],
)
def test_where_no_limit_is_found_the_dose_is_named(formula, dose):
    with pytest.raises(dd.InputError, match=f"not finite at dose {dose};"):
        dd.solve(problem(formula, a=3, k=2))


def test_a_formula_in_means_takes_no_limit_that_depends_on_their_curves():
    stated = problem("a * dose / (k + dose)", a=3, k=2)
    assert stated.replace(allocation={"averages": [{"of": "y + dose * log(dose)", "max": 9}]})
    with pytest.raises(dd.InputError, match="no finite value on dose 0"):
        stated.replace(allocation={"averages": [{"of": "y * dose^-1", "max": 1}]})


def test_a_proof_agrees_with_the_limit():
    """The curve is an Emax one, whose gradients at 0, 1 and 4 have the determinant 6 / 25."""
    formula = "e0 + emax * (k / dose) * (1 / (1 + k / dose))"
    result = dd.solve(problem(formula, e0=1, emax=2, k=1), prove=True)
    assert result.value == pytest.approx(0.24 ** (2 / 3) / 3)
    assert result.certificate.proven_bound > 1 - 1e-6


@pytest.mark.parametrize("error", [0.9, 1.1])
def test_a_value_that_the_prover_refutes_is_a_failure(error, monkeypatch):
    right = FormulaModel.gradient
    monkeypatch.setattr(
        FormulaModel, "gradient", lambda *a, **k: [error * each for each in right(*a, **k)]
    )
    result = dd.solve(problem("a * dose / (k + dose)", a=3, k=2), prove=True)
    assert (result.status, result.design, result.certificate) == ("failed", None, None)
    assert "the prover refutes" in result.message
