"""Does a model keep its contract?"""

import copy
import math

import numpy as np

from dosedesign.base.arrays import Array
from dosedesign.base.errors import InputError
from dosedesign.contracts.curve import Curve, fill_gradient
from dosedesign.contracts.model import Model, free_parameters
from dosedesign.contracts.scenario import Scenario
from dosedesign.contracts.surface import Surface
from dosedesign.lab.authoring.findings import Caveat, Check
from dosedesign.trial.formulas.formula import parse_formula
from dosedesign.trial.problem.doses import Doses
from dosedesign.trial.problem.outcome import Outcome, valid_range

_RANGES = ((0.0, 1.0), (0.0, 3.0))
_RANGED = 2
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
            factors = {name: {"range": (low, high)} for name in model.factors[:_RANGED]}
            factors |= {name: {"levels": (low, high)} for name in model.factors[_RANGED:]}
            region = Doses(factors=factors).region if factors else None  # type: ignore[arg-type]
            outcome = Outcome(model=model, parameters=values, sd=1)
            curves.append(outcome.curve(low, high, region=region))
        except InputError as error:
            raise InputError(
                f"{error}. Let typical() return values that the model accepts"
            ) from None
    return curves


def _even(curve: Curve, count: int) -> Array:
    """Doses with both ends; or arms along the edges, and some inside."""
    if isinstance(curve, Surface):
        return np.append(curve.scan, curve.spread_doses)
    return np.linspace(curve.low, curve.high, count)


def _formula(model: Model) -> str | None:
    try:
        formula = parse_formula(str(model.formula), model.parameters, model.factors)
    except InputError:
        return Caveat("`formula` is not written as in a problem file, so no design can be proven")
    for curve in _curves(model):
        doses = _even(curve, 101)
        with np.errstate(all="ignore"):
            stated, own = formula.mean(*curve.columns(doses), **curve.values), curve.mean(doses)
        if not np.abs(stated - own).max() <= 1e-9 * np.abs(own).max():
            return "`formula` is another curve than mean(); correct it, or leave it out"
    return None


def _declared(model: Model) -> str | None:
    if isinstance(model.factors, str) or {*model.factors} & {*model.parameters}:
        return "`factors` must be a tuple of names that are no parameters"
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
            curve.finite_profile(_even(curve, 7))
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
        alone = Scenario("", 1.0, curve.low, curve.high, {"y": curve}, np.eye(1), None, {})
        doses = _even(curve, 0) if model.factors else alone.doses
        gradient, kinked = curve.tangent(doses)
        if model.tested and kinked.any():
            return (
                f"it has a kink at dose {curve.dose_name(doses[kinked][0]):g}; leave `tested` out"
            )
        errors = curve.gradient_errors(doses)
        wrong = errors > _ACCURACY * np.abs(gradient).max(axis=1, keepdims=True)
        if wrong.any():
            row, worst = np.unravel_index(np.where(wrong, errors, 0).argmax(), errors.shape)
            remedy = "correct it, or leave the gradient out"
            if model.gradient is None:
                remedy = "tighten the tolerances of any numerical method inside the model"
            # Noise only costs a certificate some digits, and the result then says so.
            return (Caveat if model.gradient is None else str)(
                f"the derivative in '{curve.estimated[row]}' at dose "
                f"{curve.dose_name(doses[worst]):g} is {gradient[row, worst]:.6g}, but differences "
                f"of the mean put it "
                f"{errors[row, worst]:.3g} from there with {_values(curve)}; {remedy}"
            )
    return None


def _broadcasts(model: Model) -> str | None:
    curves, free = _curves(model), free_parameters(model)
    doses = curves[0].spread_doses if model.factors else np.linspace(0.1, 0.9, 5)
    model = curves[0].model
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
