"""The answer on the page: the number of patients, their arms, and other plans beside them."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
from htmltools import TagChild, tags

from dosedesign.analysis.planning.power import OF_THE_CONTRASTS
from dosedesign.analysis.planning.price import start_and_effect
from dosedesign.analysis.results.power import Power, WholeArms
from dosedesign.base.table import (
    Table,
    chance_in_percent,
    dose_text,
    efficiency,
    number,
    printable,
    share,
)
from dosedesign.design.results.result import target_text
from dosedesign.views.reports.style import dose_label
from dosedesign.views.web.answers import Judged, Plan
from dosedesign.views.web.views import aside, image, sentence, tables

_SCENARIOS_SHOWN = 12
_DROPOUT = "drop out, and give no outcome"
_MIXING = "mix in D with a compound criterion", "share out the patients for another aim"


def headline(plan: Plan) -> list[TagChild]:
    test, whole = plan.test, plan.result.patients
    if whole is None:
        return [
            tags.strong("No number of patients reaches this power."),
            " The best shares are below.",
        ]
    patients = f"{whole.total}{' more' * bool(plan.problem.allocation.enrolled)} patients"
    if test is None:
        return [tags.strong(patients)]
    truths = sum(bool(each.weight) and not each.flat for each in test.scenarios)
    least = (
        f"at least {chance_in_percent(test.min_power)}"
        if truths > 1
        else chance_in_percent(test.min_power)
    )
    curves = f", whichever of the {truths} curves is true" * (truths > 1)
    falls = start_and_effect(plan.problem.nominal, test.outcome)[1] < 0
    effect = f"{'a decrease in' if falls else 'an effect on'} {test.outcome}"
    level = f"The test is one-sided, at {100 * test.alpha:g}%."
    words = f" give a power of {least} to show {effect}{curves}. {level}"
    return [tags.strong(patients), printable(words)]


def side_by_side(plan: Plan) -> list[TagChild]:
    if plan.test is None:
        return tables(plan.result.allocation_tables())
    test, team = plan.test, plan.team.test if isinstance(plan.team, Judged) else None
    plans: dict[str, WholeArms | None] = {
        "this plan": test,
        "equal arms": test.equal,
        "your own": team,
    }
    arms = {name: each for name, each in plans.items() if each is not None}
    doses = sorted(
        {arm for each in arms.values() for arm in each.arms}, key=lambda a: (a == "control", a)
    )
    rows = [
        (dose_text(arm), *(str(each.arms.get(arm, 0)) for each in arms.values())) for arm in doses
    ]
    rows.append(("in all", *(str(each.patients) for each in arms.values())))
    outcomes = [
        *(
            (f"power, {title}" if len(test.scenarios) > 1 else "power", *own)
            for title, *own in _powers(test, team, "scenarios")
        ),
        *_expected(plan, arms),
    ]
    shown = [
        Table("Patients on each arm", (dose_label(plan.problem), *arms), rows),
        Table("What each plan gives", ("", *arms), outcomes),
    ]
    return [*tables(shown, "numbers"), *map(aside, _remarks(plan))]


def cautions(plan: Plan) -> TagChild:
    told = (each for each in plan.cautions if each != OF_THE_CONTRASTS and _DROPOUT not in each)
    # Those that begin alike say the same.
    distinct = {each.partition(": ")[0]: each.replace(*_MIXING) for each in reversed(list(told))}
    items = [tags.li(sentence(each)) for each in reversed(distinct.values())]
    return tags.section(tags.h3("Cautions"), tags.ul(*items), class_="cautions") if items else None


def details(plan: Plan) -> list[TagChild]:
    shown = [_targets(plan)]
    if (test := plan.test) is not None:
        team = plan.team.test if isinstance(plan.team, Judged) else None
        names = ["this plan", *["equal arms"] * bool(test.equal), *["your own"] * bool(team)]
        title = "Power if none of your curves is true: standard shapes with the same largest effect"
        shown.append(Table(title, ("shape", *names), list(_powers(test, team, "shapes"))))
    result = plan.result
    assert result.certificate is not None
    verdict = "The shares are certified optimal for the aim."
    if result.status != "optimal":
        bound = efficiency(result.certificate.efficiency_bound)
        verdict = f"The shares have an efficiency of at least {bound}."
    if result.patients:
        verdict += (
            f" Whole patients keep {share(result.patients.efficiency, 2)} of the best precision."
        )
    return [*tables(shown), aside(verdict)]


def power_figure(plan: Plan) -> TagChild:
    return plan.power_figure and image(
        plan.power_figure, "The power against the number of patients"
    )


def _powers(test: Power, team: Power | None, kind: str) -> Iterator[tuple[str, ...]]:
    own = getattr(team, kind, None) or ()
    for index, each in enumerate((getattr(test, kind) or ())[:_SCENARIOS_SHOWN]):
        powers = [each.power, *[each.equal_power] * bool(test.equal)]
        powers += [own[index].power if own else None] * bool(team)
        yield getattr(each, "title", each.name), *map(chance_in_percent, powers)


def _expected(plan: Plan, arms: Mapping[str, WholeArms]) -> Iterator[tuple[str, ...]]:
    """The patients with each binary outcome."""
    problem = plan.problem
    for name in (name for name, each in problem.outcomes.items() if each.family == "binary"):
        designs: Any = (problem.admit(each.design) for each in arms.values())
        rates = [
            (problem.averages.event_rates([name], np.array(d.doses)) @ d.shares)[0] for d in designs
        ]
        yield f"patients with {name}", *map(share, rates)


def _remarks(plan: Plan) -> Iterator[str]:
    if plan.test is not None and plan.test.assurance is not None:
        assurance = chance_in_percent(plan.test.assurance)
        yield f"Averaged over the priors, this plan's power is {assurance} (the assurance)."
    if plan.size is not None and plan.size.equal_patients is None:
        yield "Equal arms cannot reach this power."
    elif plan.size is not None and (saved := plan.size.saved or 0) < 0:
        yield (
            f"Equal arms reach this power with {-saved} patients fewer. This plan is shared out "
            "for the aim and the limits that you chose."
        )
    if isinstance(team := plan.team, Judged):
        if team.broken:
            yield f"Your own allocation breaks a rule: {team.broken}."
        if (whole := team.result.patients) is None:
            yield f"For the aim, your own allocation has no value: {team.result.message}."
            return
        words = (
            "Apart from power, for the aim that you chose, your own allocation has an efficiency "
            f"of {share(whole.efficiency)}"
        )
        if team.broken:
            words += ", against the best design that may also break the rules"
        elif not plan.problem.allocation.enrolled:
            enough = whole.total * whole.efficiency
            words += f": the best shares do as well with {enough:.0f} patients"
        yield f"{words}."


def _targets(plan: Plan) -> Table:
    result, title = plan.result, "The doses that the trial looks for"
    if not result.scenarios:
        return Table(title, (), [(each.name, target_text(each)) for each in result.targets])
    if not plan.problem.uncertainty.priors:
        rows = [
            (t.name, s.name, target_text(t))
            for s in result.scenarios[:_SCENARIOS_SHOWN]
            for t in s.targets
        ]
        return Table(title, ("target", "if the true curve is", dose_label(plan.problem)), rows)
    values: dict[str, list[tuple[float, float]]] = {}
    for scenario in result.scenarios:
        for target in scenario.targets:
            values.setdefault(target.name, []).append((target.value, scenario.weight))
    means = {
        name: np.average(np.array(own)[:, 0], weights=np.array(own)[:, 1])
        for name, own in values.items()
    }
    return Table(
        title,
        (),
        [(name, f"{number(mean, 3)} on average over the priors") for name, mean in means.items()],
    )
