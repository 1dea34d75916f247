"""Does a model keep its contract?"""

import copy
import math

import numpy as np

from dosedesign.base.errors import InputError
from dosedesign.contracts.curve import Curve, fill_gradient
from dosedesign.contracts.model import Model, free_parameters
from dosedesign.contracts.scenario import Scenario
from dosedesign.lab.authoring.findings import Caveat, Check
from dosedesign.trial.formulas.formula import parse_formula
from dosedesign.trial.problem.outcome import Outcome, valid_range

_RANGES = ((0.0, 1.0), (0.0, 3.0))
_ACCURACY = 1e-6
"""Relative to a derivative's largest size: the usual tolerance of a certificate."""


def model_checks(model: Model) -> dict[str, Check]:
    checks: dict[str, Check] = {
        "declares its parameters": lambda: _declared(model),
        "finite at both ends": lambda: _finite(model),
        "gradient matches the mean": lambda: _gradient(model),
    }
    if model.formula is not None:
        checks["formula matches the mean"] = lambda: _formula(model)
    return checks | ({"broadcasts": lambda: _broadcasts(model)} if model.broadcasts else {})


def _curves(model: Model) -> list[Curve]:
    """The model at its typical values and near them; at plain numbers where it names none."""
    curves = []
    for nudge, (low, high) in enumerate(_RANGES):
        values = {}
        for index, name in enumerate(model.parameters):
            least, most = model.ranges.get(name, (-math.inf, math.inf))
            plain = 0.6 + 0.17 * index + 0.23 * nudge
            if not least < plain < most:
                plain = least + plain if most == math.inf else max(most - plain, (least + most) / 2)
            values[name] = model.typical(low, high).get(name, plain)
            moved = values[name] * 1.07 or 0.07
            if nudge and name not in model.fixed and valid_range(model, name)[0] < moved < most:
                values[name] = moved
        try:
            curves.append(Outcome(model=model, parameters=values, sd=1).curve(low, high))
        except InputError as error:
            raise InputError(
                f"{error}. Let typical() return values that the model accepts"
            ) from None
    return curves


def _formula(model: Model) -> str | None:
    try:
        formula = parse_formula(str(model.formula), model.parameters)
    except InputError:
        return Caveat("`formula` is not written as in a problem file, so no design can be proven")
    for curve in _curves(model):
        doses = np.linspace(curve.low, curve.high, 101)
        with np.errstate(all="ignore"):
            stated, own = formula.mean(doses, **curve.values), curve.mean(doses)
        if not np.abs(stated - own).max() <= 1e-9 * np.abs(own).max():
            return "`formula` is another curve than mean(); correct it, or leave it out"
    return None


def _declared(model: Model) -> str | None:
    if isinstance(model.parameters, str) or len(set(model.parameters)) < len(model.parameters):
        return "`parameters` must be a tuple of distinct names"
    for role, names in (
        ("fixed", model.fixed),
        ("ranges", model.ranges),
        ("typical", model.typical(0, 1)),
    ):
        if strangers := set(names) - set(model.parameters):
            return (
                f"`{role}` names {', '.join(sorted(strangers))}; use only names from `parameters`"
            )
    return None


def _finite(model: Model) -> str | None:
    for curve in _curves(model):
        try:
            curve.finite_profile(np.linspace(curve.low, curve.high, 7))
        except InputError as error:
            return (
                f"{error.message.partition(';')[0]} with {_values(curve)}; return the limit there, "
                "as with numpy.where"
            )
    return None


def _gradient(model: Model) -> str | None:
    """As a solve checks it: by a second method, at all doses that resolve the curve."""
    untested = copy.copy(model)
    untested.tested = False
    for curve in _curves(untested):
        doses = Scenario("", 1.0, curve.low, curve.high, {"y": curve}, np.eye(1), None, {}).doses
        gradient, kinked = curve.tangent(doses)
        if model.tested and kinked.any():
            return f"it has a kink at dose {doses[kinked][0]:g}; leave `tested` out"
        errors = curve.gradient_errors(doses)
        wrong = errors > _ACCURACY * np.abs(gradient).max(axis=1, keepdims=True)
        if wrong.any():
            row, worst = np.unravel_index(np.where(wrong, errors, 0).argmax(), errors.shape)
            remedy = "correct it, or leave the gradient out"
            if model.gradient is None:
                remedy = "tighten the tolerances of any numerical method inside the model"
            # Noise only costs a certificate some digits, and the result then says so.
            return (Caveat if model.gradient is None else str)(
                f"the derivative in '{curve.estimated[row]}' at dose {doses[worst]:g} is "
                f"{gradient[row, worst]:.6g}, but differences of the mean put it "
                f"{errors[row, worst]:.3g} from there with {_values(curve)}; {remedy}"
            )
    return None


def _broadcasts(model: Model) -> str | None:
    curves, free = _curves(model), free_parameters(model)
    doses = np.linspace(0.1, 0.9, 5)
    columns = {
        name: np.array([[curve.values[name]] for curve in curves]) for name in model.parameters
    }
    agree = np.allclose(model.mean(doses, **columns), [curve.mean(doses) for curve in curves])
    if model.gradient is not None:
        together = np.empty((len(free), len(curves), len(doses)))
        fill_gradient(together, model, free, doses, columns)
        agree &= np.allclose(
            together, np.stack([curve.gradient(doses) for curve in curves], axis=1)
        )
    return (
        None if agree else "columns of parameter values give other numbers; set broadcasts = False"
    )


def _values(curve: Curve) -> str:
    return ", ".join(f"{name} = {value:.4g}" for name, value in curve.values.items())
