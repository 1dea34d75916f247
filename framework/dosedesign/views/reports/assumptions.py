"""A problem's assumptions and rules as tables."""

from collections.abc import Mapping
from typing import Any

from dosedesign.base.records import plain
from dosedesign.base.table import Table, number
from dosedesign.contracts.model import summary
from dosedesign.contracts.registry import find_criterion
from dosedesign.trial.problem.allocation import arm_name
from dosedesign.trial.problem.doses import Span
from dosedesign.trial.problem.outcome import Outcome
from dosedesign.trial.problem.problem import Problem

_LEVELS_LISTED = 20


def curves_table(problem: Problem) -> Table:
    """Every outcome in every listed scenario."""
    header, rows = ["outcome", "mean response", "parameters", "standard deviation"], []
    normal = all(listed.scenario.normal for listed in problem.listed)
    if not normal:
        header[1], header[3] = "curve", "family"
    weighted = problem.uncertainty.combine == "average"
    for listed in problem.listed:
        lines = [listed.scenario.name]
        if weighted:
            lines.append(f"weight {number(listed.scenario.weight, 3)}")
        if listed.tables.correlation != problem.correlation:
            lines.append(f"correlation {_words(plain(listed.tables.correlation))}")
        if listed.tables.joint != problem.joint_law:
            lines += _lines(plain(listed.tables.joint))
        for index, (name, outcome) in enumerate(listed.spelled_out.outcomes.items()):
            varied = {key for owner, key in listed.priors if owner == name}
            row = [name, *_curve_cells(outcome, varied, normal=normal)]
            stated = plain(listed.tables.outcomes[name], defaults=False)
            guesses = {k: stated[k] for k in ("placebo", "max_effect", "through") if k in stated}
            row[1] = "\n".join([row[1], *_lines(guesses)])
            if problem.uncertainty.scenarios:
                row.insert(0, "" if index else "\n".join(lines))
            rows.append(row)
    header = ["scenario", *header] if problem.uncertainty.scenarios else header
    return Table("The assumed curves", header, rows)


def _curve_cells(outcome: Outcome, varied: set[str], *, normal: bool) -> list[str]:
    def line(key: str, value: float | str) -> str:
        text = f"{key} by its prior" if key in varied else f"{key} = {_words(value)}"
        return f"{text} (known)" if key in outcome.known else text

    keys = plain(outcome.law, defaults=False)
    family = [f"{outcome.family}, {keys.pop('link')} link", *map(line, keys, keys.values())]
    return [
        outcome.formula or f"{outcome.shape.name}\n{summary(outcome.shape)}",
        "\n".join(line(key, value) for key, value in outcome.parameters.items()),
        number(outcome.sd) if normal else "\n".join(family),
    ]


def rules_table(problem: Problem) -> Table:
    allocation, uncertainty = problem.allocation, problem.uncertainty
    criterion = find_criterion(problem.criterion)
    aim = [f"{criterion.name}. {summary(criterion)}", *_lines(plain(criterion, defaults=False))]
    rows = [("aim", "\n".join(aim)), ("doses", _doses(problem))]
    joint = problem.joint_law
    if joint is not None:
        rows.append(("joint law", "\n".join([joint.name, *_lines(plain(joint))])))
    if len(problem.outcomes) > 1 and (joint is None or joint.correlated or problem.correlation):
        rows.append(("correlation of the outcomes", _words(plain(problem.correlation))))
    control = "none"
    if problem.control is not None:
        own = _lines(plain(problem.control, defaults=False))
        control = "\n".join(own) or "yes, with the drug's spread and correlation"
    rows.append(("active control", control))
    if not problem.certain:
        kind = "average" if uncertainty.combine == "average" else "worst efficiency"
        over = [f"the {len(problem.listed)} scenarios"] if uncertainty.scenarios else []
        if uncertainty.priors:
            over.append("the priors")
        rows.append(("judged by", f"the {kind} over {' and '.join(over)}"))
    for name, prior in uncertainty.priors.items():
        laws = plain(prior, defaults=False).items()
        rows += [(f"prior on {name}", f"{kind} ({_words(pair)})") for kind, pair in laws]
    rows += [("limit", str(limit)) for limit in (*allocation.limits, *allocation.averages)]
    rows += [
        ("already enrolled", f"{g.patients} on {arm_name(g.arm)}") for g in allocation.enrolled
    ]
    rows += [("dropout", f"{100 * allocation.dropout:g}%")] if allocation.dropout else []
    sizes = ("block size", allocation.block), ("smallest arm", allocation.least)
    return Table(
        "The aim and the rules",
        (),
        rows + [(label, str(size)) for label, size in sizes if size > 1],
    )


def _doses(problem: Problem) -> str:
    doses = problem.doses
    lines = [f"{name}: {_span(each)}" for name, each in doses.factors.items()]
    lines += [f"where {rule}" for rule in doses.where] + ["one at a time"] * doses.alone
    if doses.arms is not None:
        lines.insert(0, f"{len(doses.arms.points)} listed arms of {', '.join(doses.arms)}")
    allowed = "\n".join(lines) or _span(doses)
    allowed += f" ({doses.unit})" if doses.unit else ""
    return f"{allowed}; at most {doses.at_most}" if doses.at_most else allowed


def _span(span: Span) -> str:
    if span.levels is None:
        return f"any from {span.low:g} to {span.high:g}"
    if len(span.levels) <= _LEVELS_LISTED:
        return ", ".join(map(number, span.levels))
    return f"{len(span.levels)} levels from {span.low:g} to {span.high:g}"


def _lines(table: Mapping[str, Any]) -> list[str]:
    return [f"{key}: {_words(value)}" for key, value in table.items()]


def _words(value: Any) -> str:
    """A key's value without brackets and quotes. Entries of a nested list get a line each."""
    if isinstance(value, Mapping):
        # The isolates keep a right-to-left name from changing places with its number.
        return ", ".join(f"\u2068{key}\u2069 = {_words(item)}" for key, item in value.items())
    if isinstance(value, list):
        nested = any(isinstance(item, Mapping | list) for item in value)
        return ("\n" if nested else ", ").join(map(_words, value))
    return number(value) if isinstance(value, float) else str(value)
