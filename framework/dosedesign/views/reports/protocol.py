"""A paragraph for the protocol: the arms, the test, the assumptions and the power."""

from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from dosedesign.analysis.planning.price import lowest_dose, start_and_effect
from dosedesign.analysis.results.power import Power, ScenarioPower, WholeArms
from dosedesign.base.records import plain
from dosedesign.base.table import chance_in_percent, dose_text, number
from dosedesign.trial.problem.allocation import Arm
from dosedesign.trial.problem.problem import Problem

_NAMED = 8
_KEYS = {
    "sd": "standard deviation",
    "follow_up": "follow-up",
    "sd_power": "power of the mean in the sd",
}


def protocol_paragraph(problem: Problem, arms: WholeArms, power: Power | None) -> str:
    sentences = list(_patients(problem, arms))
    if power is not None:
        sentences += [_test(problem, power), *_assumptions(problem, power.outcome)]
    dropout = problem.allocation.dropout
    sentences.append(
        f"The numbers allow for a dropout of {100 * dropout:g}% on each arm."
        if dropout
        else "No dropout is allowed for."
    )
    if limits := list(map(str, problem.allocation.averages)):
        sentences.append(f"The allocation is to keep {_listed(limits)}, over all its patients.")
    return " ".join([*sentences, *(() if power is None else _power(power))])


def _patients(problem: Problem, arms: WholeArms) -> Iterator[str]:
    counts = [f"{count} to {_arm(problem, arm)}" for arm, count in arms.arms.items() if count]
    enrolled = [group for group in problem.allocation.enrolled if group.patients]
    patients = f"{arms.patients} {'more patients' if enrolled else 'patients'}"
    yield f"The trial will randomize {patients}: {_listed(counts)}."
    if enrolled:
        groups = _listed([f"{group.patients} on {_arm(problem, group.arm)}" for group in enrolled])
        yield f"The analysis includes the patients who are already enrolled: {groups}."


def _test(problem: Problem, power: Power) -> str:
    names = [
        each.scenario.name or each.scenario.curves[power.outcome].model.name
        for each in problem.listed
    ]
    curves = f"{len(names)} candidate curves" if len(names) > 1 else "one candidate curve"
    return (
        f"A dose-response in {power.outcome} will be tested by the multiple contrast test of "
        f"MCP-Mod at a one-sided level of {power.alpha:g}, with {curves}"
        f"{f' ({_listed(names)})' if len(names) <= _NAMED else ''}."
        f"{' The active control takes no part in this test.' * (problem.control is not None)}"
    )


def _assumptions(problem: Problem, outcome: str) -> Iterator[str]:
    truths = [each.scenario for each in problem.truths]
    starts, effects = np.transpose([start_and_effect(each, outcome) for each in truths])
    families = [each.family(outcome) for each in truths]
    first, effects = families[0], effects[effects != 0] if effects.any() else effects
    stated = [plain(each, defaults=False) for each in families]
    keys = [
        f"a {_KEYS.get(key, key)} of {_span([each.get(key, value) for each in stated])}"
        for key, value in stated[0].items()
        if isinstance(value, float)
    ]
    nominal = problem.nominal
    lowest = nominal.dose_name(nominal.doses[lowest_dose(nominal)])
    facts = [
        f"a {first.mean_name} of {_span(starts)} on {_arm(problem, lowest)}",
        f"a largest effect of {_span(effects)} over that",
        *keys,
    ]
    yield f"The plan assumes a {first.name} outcome with {_listed(facts)}."


def _power(power: Power) -> Iterator[str]:
    def under(truths: Sequence[ScenarioPower]) -> str:
        if len(truths) > _NAMED:
            least, most = (chance_in_percent(f(each.power for each in truths)) for f in (min, max))
            return (
                f"from {least} to {most}, over the {len(truths)} true curves that were considered"
            )
        return _listed(
            [
                chance_in_percent(e.power) + f" if the curve '{e.name}' is true" * bool(e.name)
                for e in truths
            ]
        )

    if truths := [each for each in power.scenarios if not each.flat]:
        yield f"The power is then {under(truths)}."
    for each in (each for each in power.scenarios if each.flat):
        yield f"With no dose-response, the test rejects in {100 * each.power:.1f}% of trials."
    if any(each.large_sample_power is not None for each in power.scenarios):
        yield "These figures come from simulating the analysis."
    if power.assurance is not None:
        assurance = chance_in_percent(power.assurance)
        yield f"Averaged over the priors, the power is {assurance} (the assurance)."


def _span(values: Sequence[float] | np.ndarray) -> str:
    return " to ".join(dict.fromkeys(number(float(each), 3) for each in (min(values), max(values))))


def _arm(problem: Problem, arm: Arm) -> str:
    if isinstance(arm, str):
        return "the active control"
    if not (any(arm.values()) if isinstance(arm, Mapping) else arm):
        return "placebo"
    if problem.doses.unit:
        return f"{dose_text(arm)} {problem.doses.unit}"
    return dose_text(arm) if isinstance(arm, Mapping) else f"dose {dose_text(arm)}"


def _listed(words: Sequence[str]) -> str:
    return " and ".join(filter(None, [", ".join(words[:-1]), words[-1]]))
