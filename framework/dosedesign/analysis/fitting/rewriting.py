"""A problem with estimates in place of its values."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from dosedesign.analysis.likelihood.log_likelihood import Setting
from dosedesign.base.arrays import Array
from dosedesign.base.records import plain
from dosedesign.contracts.curve import Curve
from dosedesign.contracts.laws import JointLaw
from dosedesign.contracts.response import Response
from dosedesign.trial.problem.control import Control
from dosedesign.trial.problem.outcome import Outcome
from dosedesign.trial.problem.responses import Correlation, correlation_matrix
from dosedesign.trial.problem.scenarios import Tables
from dosedesign.trial.problem.uncertainty import Alternative, OutcomeChange


def with_estimates(tables: Tables, values: Mapping[str, float], setting: Setting) -> Tables:
    """`values` are by label. Whatever has none stays as it is."""
    names, joint = list(tables.outcomes), tables.joint
    drug, control, curves = setting.drug, setting.control, setting.scenario.curves
    outcomes = {n: _outcome(n, tables.outcomes[n], curves[n], values) for n in names}
    correlation = _correlation(tables.correlation, names, drug, values, "")
    own = tables.control
    if f"control.{names[0]}" in values:
        own = _control(own or Control(), tables, values)
        if control is not None:
            stated = tables.correlation if own.correlation is None else own.correlation
            fitted = _correlation(stated, names, control, values, "control.")
            own = replace(own, correlation=fitted) if fitted is not stated else own
    if joint is not None:
        keys: dict[str, Any] = {key: values[key] for key in joint.nuisance if key in values}
        joint = replace(joint, **keys)
    return Tables(tables.doses, outcomes, correlation, own, joint)


def as_alternative(name: str, weight: float, own: Tables, base: Tables) -> Alternative:
    """The scenario that changes `base` into `own`."""
    changes = {
        key: OutcomeChange(
            model=each.model,
            formula=each.formula,
            parameters=each.parameters,
            sd=each.sd,
            known=each.known if each.known or base.outcomes[key].known else None,
            bounds=each.bounds if each.bounds or base.outcomes[key].bounds else None,
            link=each.link,
            plugin_keys=each.plugin_keys,
        )
        for key, each in own.outcomes.items()
    }
    joint = {} if own.joint is None else {"name": own.joint.name, **plain(own.joint)}
    correlation = own.correlation if len(changes) > 1 else None
    return Alternative(
        name=name, weight=weight, outcomes=changes, correlation=correlation, joint=joint
    )


def _outcome(name: str, outcome: Outcome, curve: Curve, values: Mapping[str, float]) -> Outcome:
    parameters = {key: values.get(f"{name}.{key}", stated) for key, stated in curve.values.items()}
    keys = {
        key: values[f"{name}.{key}"]
        for key in outcome.law.nuisance
        if f"{name}.{key}" in values and key not in parameters
    }
    return outcome.with_values(parameters, **keys)


def _control(stated: Control, tables: Tables, values: Mapping[str, float]) -> Control:
    """A nuisance parameter that was not estimated on the control is the drug's, unless known."""
    keys: dict[str, Any] = {"sd": stated.sd, **stated.plugin_keys}
    for name, outcome in tables.outcomes.items():
        for key in outcome.law.nuisance:
            if (label := f"control.{name}.{key}") in values:
                keys[key] = {**keys.get(key, {}), name: values[label]}
            elif f"{name}.{key}" in values and key in keys:
                keys[key] = {other: value for other, value in keys[key].items() if other != name}
    for key in tables.joint.nuisance if tables.joint else ():
        if f"control.{key}" in values:
            keys[key] = values[f"control.{key}"]
    means = {name: values[f"control.{name}"] for name in tables.outcomes}
    return Control(correlation=stated.correlation, mean=means, **keys)


def _correlation(
    stated: Correlation,
    names: Sequence[str],
    response: Response,
    values: Mapping[str, float],
    prefix: str,
) -> Correlation:
    """The stated one itself if none was estimated."""
    matrix: Array | None = None
    for outcomes, law, _ in response.blocks:
        for label, indices in law.pairs.items() if isinstance(law, JointLaw) else ():
            i, j = (names.index(outcomes[index]) for index in indices)
            matrix = np.array(correlation_matrix(stated, len(names))) if matrix is None else matrix
            matrix[i, j] = matrix[j, i] = values[prefix + label]
    if matrix is None:
        return stated
    return float(matrix[0, 1]) if len(names) == 2 else matrix.tolist()
