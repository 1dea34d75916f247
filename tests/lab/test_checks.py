"""What `check` says of other people's plugins, and how those get to where they are needed."""

import math
import subprocess
import sys
import time
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pytest
from scipy import optimize

import dosedesign as dd
from dosedesign.plugin import Family, Model, Quantity
from trials import curve, trial

PLUGINS = Path(__file__).parent.parent / "data" / "plugins"

pytestmark = pytest.mark.usefixtures("own_registry")


def fitted(name, plugin):
    dd.load_plugin(PLUGINS / plugin)
    problem = dd.load(PLUGINS / f"{name}.toml")
    return dd.fit(problem, dd.load_data(PLUGINS / f"{name}.csv", problem))


def test_a_quantity_that_is_no_dose_has_a_symmetric_interval():
    fit = fitted("effect", "effect.py")
    [effect] = fit.targets
    assert (effect.lower, effect.upper) == pytest.approx((-0.325, 0.359), abs=5e-4)
    assert not any(line.get_label() == "effect" for line in dd.plot(fit.problem, fit).axes[0].lines)


def test_a_quantity_stays_a_triple():
    quantity = Quantity("ED50", 25.0, np.ones(2), is_dose=True)
    name, value, _ = quantity
    assert (name, value, quantity._replace(value=1).is_dose) == ("ED50", 25, True)


def test_a_criterion_with_kinks_passes_with_a_warning():
    findings = dd.check(PLUGINS / "kinked.py")
    assert findings.passed
    assert "its value has kinks" in "".join(each.warning or "" for each in findings.findings)


def test_a_formula_that_only_describes_its_model_is_a_warning():
    class Described(Model):
        name, parameters, formula = "described", ("a",), r"\alpha \cdot d"

        def mean(self, dose, a):
            return a * dose

    findings = dd.check(Described)
    assert findings.passed
    assert "no design can be proven" in findings.findings[-1].warning


def test_a_joint_law_with_exchanged_margins_fails():
    [fault] = dd.check(PLUGINS / "swapped-cells.py").faults
    assert "in the order (0, 0), (0, 1), (1, 0), (1, 1)" in fault.fault


def test_a_family_without_cells_passes_and_is_fitted():
    assert dd.check(PLUGINS / "families.py").passed
    fit = fitted("weibull", "families.py")
    doses, times = np.array(fit.data.doses), np.array(fit.data.outcomes["y"])

    def deviance(x):
        hazard = x[0] + x[1] * doses / (x[2] + doses)
        events = (times < 2) * (hazard + np.log(x[3]) + (x[3] - 1) * np.log(times))
        return -np.sum(events - np.exp(hazard) * times ** x[3])

    options = {"xatol": 1e-7, "fatol": 1e-12, "maxfev": 9999}
    best = optimize.minimize(deviance, [-0.5, -1, 40, 1.5], method="Nelder-Mead", options=options)
    assert list(fit.parameters.values()) == pytest.approx(best.x, rel=1e-3)


@dataclass(frozen=True, kw_only=True)
class Waiting(Family):
    """An exponential time."""

    name, links, mean_range = "waiting", ("log",), (0, math.inf)

    def information_root(self, curves, estimated):
        return np.ones((1, 1, *curves[0].shape))

    def log_density(self, values, curves):
        return curves[0] - np.abs(values[:, 0]) * np.exp(curves[0])

    def draw(self, random, curves):
        return random.exponential(np.exp(-curves[0]))[:, None]


class RefusesItsOwn(Waiting):
    def impossible(self, values):
        return values > 1, "at most 1"


class Breaks(Waiting):
    def observed_mean(self, values):
        return values.middle()


class IgnoresCensoring(Waiting):
    censorable = True


@pytest.mark.parametrize(
    ("family", "rule"),
    [
        (Waiting, None),
        (RefusesItsOwn, "a trial can be fitted"),
        (Breaks, "a trial can be fitted"),
        (IgnoresCensoring, "censored values are understood"),
    ],
)
def test_a_family_that_would_break_a_fit_fails(family, rule):
    assert [each.rule for each in dd.check(family).faults] == [rule] * bool(rule)


NOTEBOOK = """
import numpy as np
import dosedesign as dd

@dd.model
def rise(dose, rate=0.05):
    return 1 - np.exp(-rate * dose)

@dd.model
def saturating(dose, e0=0.0, top=1.0, rate=0.05):
    return e0 + top * rise(dose, rate=rate)

outcome = {"model": "saturating", "parameters": {"e0": 0, "top": 1, "rate": 0.05}, "sd": 1}
problem = dd.Problem(doses={"range": (0, 100)}, outcomes={"y": outcome})
design = dd.Design([0, 20, 100], [1 / 3] * 3)
here, there = (dd.simulate(problem, design, 90, trials=20, jobs=jobs) for jobs in (1, 2))
assert here == there
dd.save(problem, "suite/own.toml")
assert dd.bench("suite", "out", ["newton"], seeds=1).standings[0].certified == 1
"""


def test_a_model_from_a_notebook_reaches_the_workers():
    Path("suite").mkdir()
    subprocess.run([sys.executable, "-c", NOTEBOOK], check=True)


@pytest.mark.parametrize("costly", [None, True, False])
def test_a_result_says_when_the_clock_found_a_model_costly(costly):
    calls = []

    @dd.model(costly=costly)
    def timed(dose, a, b):
        time.sleep(1e-4 * np.size(dose) * (costly is None))
        calls.append(np.size(dose))
        return a + b * dose

    result = dd.solve(trial(curve("timed", a=1, b=1), high=1))
    assert result.value == pytest.approx(0.5)
    assert any("was timed as slow" in note for note in result.notes) == (costly is None)
    assert (max(calls) > 1000) == (costly is False), "only a cheap model is scanned densely"
