"""Models written as Python functions: their gradients are found, checked and paid for."""

import time

import numpy as np
import pytest
from scipy.integrate import solve_ivp

import differential
import dosedesign as dd
import oracle
from dosedesign.base.progress import announcing_to
from dosedesign.plugin import Model
from trials import curve, emax, trial

pytestmark = pytest.mark.usefixtures("own_registry")


@pytest.mark.parametrize("seed", range(40))
def test_a_function_and_its_formula_are_certified_alike(seed):
    formula, function = verdicts = differential.curve_verdicts(seed)
    if function[0] == "doubted":  # Differences lose digits right beside an estimated kink.
        assert formula == ("optimal", pytest.approx(function[1], rel=1e-6))
    else:
        assert formula[0] == function[0]
    assert not differential.contradict(verdicts)


def test_a_narrow_bell_on_log_doses_gets_its_true_value():
    @dd.model
    def bell(dose, e0, top, mu, width):
        return e0 + top * np.exp(-0.5 * ((np.log(dose) - mu) / width) ** 2)

    result = dd.solve(trial(curve("bell", e0=1, top=1, mu=1.1, width=0.11), low=0.01, high=1000))
    # A quarter each on the baseline, the top and the flanks at sqrt(3/2) widths.
    determinant = 2 * 1.5**1.5 * np.exp(-1.5) / 0.11**2
    assert (result.status, result.value) == ("optimal", pytest.approx(determinant**0.5 / 4))


def test_a_bump_behind_a_factor_of_0_is_found():
    @dd.model
    def hidden(dose, a, b):
        return a + b * (dose + 3 * np.exp(-(((dose - 0.6137) / 1e-4) ** 2)))

    assert dd.solve(trial(curve("hidden", a=1, b=0), high=1)).value == pytest.approx(3.6137 / 2)


@pytest.mark.parametrize(("share", "baseline"), [(0.8, 1e-20), (1 - 1e-9, 100), (1e-12, 0)])
def test_a_model_is_called_only_inside_its_ranges_and_at_sane_values(share, baseline):
    calls = []

    @dd.model(ranges={"imax": (0, 1), "ic50": (0, np.inf)})
    def inhibited(dose, e0, imax, ic50):
        calls.append((np.min(dose), np.max(dose), e0, imax, ic50))
        return e0 - np.abs(imax) / share * dose / (ic50 + dose)

    problem = trial(curve("inhibited", e0=baseline, imax=share, ic50=25))
    result = dd.solve(problem)
    dd.html_report(problem, result)
    least, most = np.real(calls).min(axis=0), np.real(calls).max(axis=0)
    assert result.design.doses == pytest.approx([0, 18.75, 150], rel=1e-4)
    assert least[0] >= 0
    assert most[1] <= 150
    assert -1 < least[2] <= most[2] <= 3 * max(baseline, 1)
    assert 0 < least[3] <= most[3] < 1
    assert 5 < least[4] <= most[4] < 100


def emax_with(slip):
    def gradient(dose, e0, emax, ed50):
        return [1, dose / (ed50 + dose), -emax * dose / (ed50 + dose) ** 2 * slip(dose)]

    @dd.model(gradient=gradient)
    def mine(dose, e0=0, emax=1, ed50=0.25):
        return e0 + emax * dose / (ed50 + dose)

    return mine


def on_a_stretch(dose):
    return np.where(np.abs(dose - 0.23) < 0.02, 1.5, 1)


@pytest.mark.parametrize("slip", [on_a_stretch, lambda dose: 2, lambda dose: 1 + dose])
def test_a_wrong_gradient_gets_no_certificate_and_fails_the_check(slip):
    model = emax_with(slip)
    problem = trial(curve("mine", e0=0, emax=1, ed50=0.25), high=1)
    for result in (dd.solve(problem), dd.verify(problem, dd.Design([0, 0.5, 1], [1 / 3] * 3))):
        assert (result.status, result.certificate, result.value) == ("failed", None, None)
        assert "derivative in efficacy.ed50" in result.message
    assert "'ed50'" in dd.check(model).faults[0].fault


def test_a_slightly_wrong_gradient_lowers_the_bound_below_the_truth():
    emax_with(lambda dose: 1 + 1e-3 * np.sin(40 * dose))
    result = dd.solve(trial(curve("mine", e0=0, emax=1, ed50=0.25), high=1))
    truth, best = trial(emax(0.25), high=1), dd.Design([0, 1 / 6, 1], [1 / 3] * 3)
    efficiency = oracle.value(truth, result.design, 0) / oracle.value(truth, best, 0)
    assert 0.98 < result.certificate.efficiency_bound < efficiency < 1 - 1e-6
    assert "error of the model's gradient" in result.notes[0]


def test_a_gradient_that_is_promised_tested_is_still_checked_by_check():
    class Careless(Model):
        name, parameters, tested = "careless", ("slope",), True

        def mean(self, dose, slope):
            return slope * dose

        def gradient(self, dose, slope):
            return [2 * dose]

    assert [each.rule for each in dd.check(Careless).faults] == ["gradient matches the mean"]


def test_a_noisy_model_gets_no_certificate():
    @dd.model
    def noisy(dose, e0, emax, ed50):
        return np.round(e0 + emax * dose / (ed50 + dose), 3)

    result = dd.solve(trial(curve("noisy", e0=0.1, emax=1, ed50=25)))
    assert (result.status, result.certificate) == ("failed", None)
    assert "tighten the tolerances" in result.message.lower()


def rising_to_a_plateau(calls):
    """y' = top - (1 + ed50 / dose) y reaches an Emax curve, so the optimum is known."""

    @dd.model(ranges={"ed50": (0, np.inf)})
    def plateau(dose, e0, top, ed50):
        calls.append(dose)

        def change(_, y):
            return (top * dose - (dose + ed50) * y) / (dose + ed50)

        found = solve_ivp(change, (0, 40), [0.0], "LSODA", rtol=1e-10, atol=1e-12)
        return e0 + found.y[0, -1]

    return trial(curve("plateau", e0=1, top=2, ed50=25))


def test_a_differential_equation_is_certified_in_few_calls_with_progress_shown():
    calls, shown = [], []
    with announcing_to(shown.append):
        result = dd.solve(rising_to_a_plateau(calls))
    best = dd.Design([0, 18.75, 150], [1 / 3] * 3)
    assert result.status == "optimal"
    assert result.value == pytest.approx(oracle.value(trial(emax(effect=2)), best, 0), rel=1e-6)
    assert len(calls) < 3300
    assert "values of model 'plateau'" in shown[-1]


def test_a_costly_model_stops_at_the_time_limit():
    calls = []
    result = dd.solve(rising_to_a_plateau(calls), time_limit=0)
    assert (result.status, result.design) == ("timeout", None)
    assert len(calls) < 60


def test_a_costly_models_bump_is_not_interpolated_away():
    @dd.model
    def slow(dose, a, b):
        time.sleep(1e-4 * np.size(dose))
        return a + b * (dose + 3 * np.exp(-(((dose - 0.6137) / 2e-3) ** 2)))

    result = dd.solve(trial(curve("slow", a=1, b=1), high=1))
    assert (result.status, result.value) == ("optimal", pytest.approx(3.6137 / 2, rel=1e-6))
