"""The figure of a design, with its curves and its certificate."""

import itertools
import textwrap
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from dosedesign.analysis.results.analysis import Analysis
from dosedesign.analysis.results.fit import Fit
from dosedesign.analysis.results.power import Plans, Power, Size
from dosedesign.base.arrays import Array, distinct
from dosedesign.base.errors import InputError
from dosedesign.base.files.output import require_writable
from dosedesign.base.files.text import FilePath
from dosedesign.base.table import dose_text, efficiency, printable, share
from dosedesign.contracts.design import Design, doses_and_control, in_proportion
from dosedesign.contracts.scenario import Scenario
from dosedesign.design.prepared import PreparedProblem
from dosedesign.design.presenting import prepared_for
from dosedesign.design.results.comparison import Comparison, Sweep
from dosedesign.design.results.result import Result, design_in_patients, remarked, target_doses
from dosedesign.design.scenarios.worst_case import WorstOfBox
from dosedesign.trial.problem.problem import Problem
from dosedesign.views.reports.analysis_page import analysis_figure
from dosedesign.views.reports.factor_figures import FactorDrawing
from dosedesign.views.reports.fit_figure import fit_figure
from dosedesign.views.reports.style import (
    COLOURS,
    GREY,
    LEAST_GAP,
    Look,
    dose_axis,
    dose_label,
    legend_below,
    log_axis,
    looks,
    mean_label,
    new_figure,
    save_figure,
    styled,
)

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Shown = Result | Comparison | Fit | Power | Size | Plans | Sweep | Analysis

_CURVES_SHOWN = 40
_SCENARIOS_NAMED = 2 * len(COLOURS)
_FAINT = 0.01
"""Points of a prior with less than this part of the mean weight are not drawn."""
_LEVELS_AS_POINTS = 60
_LABEL = {"textcoords": "offset points", "ha": "center"}
_LINE = 0.11
"""The height of a line of text, as a part of the panel of shares."""


def plot(
    problem: Problem,
    result: Shown,
    path: FilePath | None = None,
) -> "Figure":
    """Draw what a function returned, and save it if a path is given."""
    require_shown(problem, result)
    require_writable([path], [problem.source])
    with styled():
        if isinstance(result, Fit):
            figure = fit_figure(result)
        elif isinstance(result, Analysis):
            figure = analysis_figure(problem, result)
        elif isinstance(result, Power | Size | Plans | Sweep):
            figure = _planning_figure(problem, result)
        else:
            figure = design_figure(prepared_for(problem, _with_designs(result)[0]), result)
    if path is not None:
        save_figure(figure, path)
    return figure


def require_shown(problem: object, result: object) -> None:
    if not isinstance(problem, Problem) or not isinstance(result, Shown):
        raise InputError(
            "expected a Problem, and then what solve, compare, fit or the like returned"
        )


def _planning_figure(problem: Problem, result: Power | Size | Plans | Sweep) -> "Figure":
    from dosedesign.views.reports.planning_figures import plans_figure, power_figure, sweep_figure

    if isinstance(result, Sweep):
        return sweep_figure(problem, result)
    if isinstance(result, Plans):
        return plans_figure(problem, result)
    if (power := result if isinstance(result, Power) else result.test) is None:
        raise InputError("this size is for a standard error, so it has no power to plot")
    return power_figure(problem, power, result.wanted_power if isinstance(result, Size) else None)


def _with_designs(shown: Result | Comparison) -> list[Result]:
    results = [
        each for each in (shown if isinstance(shown, Comparison) else [shown]) if each.design
    ]
    if not results:
        raise InputError("there is no design to plot")
    return results


def design_figure(prepared: PreparedProblem, shown: Result | Comparison) -> "Figure":
    problem = prepared.problem
    comparing = isinstance(shown, Comparison)
    results = _with_designs(shown)
    if problem.doses.region:
        return _with_factors(prepared, shown, results)
    outcomes, has_control = list(problem.outcomes), problem.control is not None
    heights = [1.0] * len(outcomes) + [1.15, 1.35]
    doses, groups = _plotted_doses(prepared, results), _curves_shown(prepared)
    legend = 0.1 * min(len(groups), _SCENARIOS_NAMED)
    figure = new_figure(12 if comparing else 7.6, 1.45 * sum(heights) + 1 + legend)
    halves: Any = figure.subfigures(1, 2, width_ratios=[3, 2]) if comparing else (figure, None)
    left, right = halves
    axes = left.subplots(
        len(heights), 1 + has_control, sharex="col", sharey="row", squeeze=False,
        height_ratios=heights, width_ratios=[9, 1][: 1 + has_control],
    )  # fmt: skip
    for row, outcome in zip(axes, outcomes, strict=False):
        _draw_curves(row, groups, outcome, doses)
    styles = (
        looks([each.solver for each in results])
        if comparing
        else {results[0].solver: Look(COLOURS[0], "o", "-")}
    )
    levels, total = [], results[0].patients.total if results[0].patients else None
    for index, result in enumerate(results):
        assert result.design is not None
        offset = (index - (len(results) - 1) / 2) * 0.7 / len(results)
        size = 4 + min(1.7, 9 / len(results)) * (len(results) - index)
        look, used = styles[result.solver], in_proportion(result.design.doses, result.design.shares)
        _draw_shares(
            axes[-2], design_in_patients(result), total, look, offset, size, alone=not comparing
        )
        levels.append(_draw_sensitivity(axes[-1], prepared, used, doses, look, offset))
    for each in axes[-1]:
        each.axhline(levels[0], color=GREY, linewidth=0.8, linestyle="--")
    _label_axes(axes, prepared, results, total)
    _mark_targets(axes[: len(outcomes), 0], results[0])
    if not comparing:
        _label_shares(axes[-2], design_in_patients(results[0]), total)
    legends = [panel.get_legend_handles_labels() for panel in axes[: len(outcomes), 0]]
    handles, labels = max(legends, key=lambda entries: len(entries[0]))
    if handles:
        legend_below(left, handles, labels)
    left.align_ylabels(axes[:, 0])
    if right is not None:
        _draw_gaps(right.subplots(), results, styles)
    return _titled(figure, problem, None if comparing else results[0])


def _with_factors(
    prepared: PreparedProblem, shown: Result | Comparison, results: Sequence[Result]
) -> "Figure":
    """Of a comparison, the best design."""
    best = shown if isinstance(shown, Result) else shown.best or results[0]
    drawing = FactorDrawing(prepared, best)
    width, height = drawing.size
    if best is shown:
        drawing.draw(figure := new_figure(width, height))
        return _titled(figure, prepared.problem, best)
    figure = new_figure(width + 4.5, height)
    halves: Any = figure.subfigures(1, 2, width_ratios=[width, 4.5])
    drawing.draw(halves[0])
    _draw_gaps(halves[1].subplots(), results, looks([each.solver for each in results]))
    return _titled(figure, prepared.problem, None)


def _titled(figure: "Figure", problem: Problem, result: Result | None) -> "Figure":
    title = f"{problem.name or 'Design'}: {_verdict(result) if result else 'solvers compared'}"
    figure.suptitle(
        textwrap.fill(printable(title), round(10 * figure.get_figwidth())),
        x=0.01,
        ha="left",
        fontweight="bold",
    )
    return figure


def _verdict(result: Result) -> str:
    if whole := result.patients:
        return f"{whole.total} patients, with an efficiency of {share(whole.efficiency, 2)}"
    if result.status == "optimal":
        return "the optimal design"
    if result.efficiency is not None:
        return f"an efficiency of {share(result.efficiency)}"
    bound = result.certificate.efficiency_bound if result.certificate else None
    return f"an efficiency of at least {efficiency(bound)}"


def _mark_targets(column: Any, result: Result) -> None:
    targets = target_doses(result.targets)
    for target, dashes in zip(targets, itertools.cycle((":", "-.", "--")), strict=False):
        label = textwrap.fill(printable(f"{target.name}: {dose_text(target.value)}"), 90)
        for axes in column:
            axes.axvline(target.value, color="black", linewidth=1, linestyle=dashes, label=label)


def _plotted_doses(prepared: PreparedProblem, results: Sequence[Result]) -> Array:
    space = prepared.objective.space
    used = [np.array(result.design.doses[:200]) for result in results if result.design]
    return distinct(np.linspace(space.low, space.high, 300), space.grid(400), *used)


def _curves_shown(prepared: PreparedProblem) -> list[tuple[str, Sequence[Scenario]]]:
    """Groups of scenarios that share a colour, with their names."""
    problem = prepared.problem
    if isinstance(prepared.scenario_set, WorstOfBox):
        return [(e.scenario.name, [e.scenario]) for e in prepared.scenario_set.estimands]
    if not problem.uncertainty.scenarios and len(problem.scenarios) <= len(COLOURS):
        return [(each.name, [each]) for each in problem.scenarios]
    groups: list[tuple[str, Sequence[Scenario]]] = []
    for listed in problem.listed[:: 1 + len(problem.listed) // _CURVES_SHOWN]:
        points = listed.at_stated_points(problem.uncertainty)
        # The far tails of a prior would set the scale of the axis.
        points = [p for p in points if p.weight > _FAINT * listed.scenario.weight / len(points)]
        stride = 1 + len(points) * len(problem.listed) // _CURVES_SHOWN
        groups.append((listed.scenario.name, points[::stride]))
    return groups


def _draw_curves(
    row: Any, groups: Sequence[tuple[str, Sequence[Scenario]]], outcome: str, doses: Array
) -> None:
    means = [scenario.mean(outcome, doses) for _, scenarios in groups for scenario in scenarios]
    if all(np.array_equal(each, means[0]) for each in means):
        groups = [("", groups[0][1][:1])]
    named = 1 < len(groups) <= _SCENARIOS_NAMED
    for index, (name, scenarios) in enumerate(groups):
        look = {
            "color": COLOURS[index % len(COLOURS)] if named else GREY,
            "alpha": 1 if len(scenarios) == 1 and len(groups) <= _SCENARIOS_NAMED else 0.45,
        }
        label = textwrap.fill(printable(name), 90).lstrip("_") if named else ""
        if not named and not index and (len(groups) > 1 or len(scenarios) > 1):
            label = "some of the curves that may be true"
        dashes = "--" if named and index >= len(COLOURS) else "-"
        for scenario in scenarios:
            row[0].plot(doses, scenario.mean(outcome, doses), dashes, label=label, **look)
            label = ""
            if outcome in scenario.control_mean:
                row[1].plot(0, scenario.control_mean[outcome], "o", **look)
    row[0].set_ylabel(mean_label(groups[0][1][0], outcome))
    if len(row) > 1 and not row[1].lines:
        row[1].set_axis_off()


def _draw_shares(
    row: Any,
    design: Design,
    total: int | None,
    look: Look,
    offset: float,
    size: float,
    *,
    alone: bool,
) -> None:
    arms = [(row[0], design.doses, design.weights)]
    if design.control is not None:
        arms.append((row[1], [offset], [design.control]))
    for axes, across, parts in arms:
        shares = np.multiply(parts, total or 100)
        axes.vlines(across, 0, shares, color=look.color, linewidth=2 if alone else 0.7)
        face = look.color if alone else "none"
        axes.plot(
            across, shares, look.marker, color=look.color, markerfacecolor=face, markersize=size
        )


def _label_shares(row: Any, design: Design, total: int | None) -> None:
    """Each arm's size beside its mark. A label that would print over the last one goes above it."""

    def label(axes: Any, dose: float, part: float, lift: float) -> None:
        text = f"{part * total:.0f}" if total else share(part)
        axes.annotate(text, (dose, part * (total or 100)), (0, 5 + 11 * lift / _LINE), **_LABEL)

    if design.control is not None:
        label(row[1], 0, design.control, 0)
    if len(design.doses) > 12:
        return
    row[0].autoscale_view()
    to_axes = row[0].transData + row[0].transAxes.inverted()
    last_x = last_y = -1.0
    for dose, part in zip(design.doses, design.weights, strict=True):
        x, y = to_axes.transform((dose, part * (total or 100)))
        lift = last_y + _LINE - y if x - last_x < 0.085 and abs(y - last_y) < _LINE else 0
        label(row[0], dose, part, lift)
        last_x, last_y = x, y + lift


def _draw_sensitivity(
    row: Any, prepared: PreparedProblem, design: Design, doses: Array, look: Look, offset: float
) -> float:
    """Returns the level that no free arm exceeds if the design is optimal."""
    objective = prepared.objective
    bound = prepared.bound_for(design)
    if bound.sensitivity is None:
        words = "the design cannot estimate its target"
        row[0].text(0.5, 0.5, words, ha="center", transform=row[0].transAxes)
        return 1.0
    doses = doses if objective.space.continuous else objective.space.grid(400)
    scale = bound.upper_bound / bound.value / bound.sensitivity.maximum()
    heights, control = doses_and_control(doses, scale * bound.sensitivity(objective.arms(doses)))
    own = np.interp(design.doses, doses, heights)
    marks = {"marker": look.marker, "markersize": 5, "color": look.color, "linestyle": "none"}
    if objective.space.continuous or len(doses) > _LEVELS_AS_POINTS:
        row[0].plot(doses, heights, linestyle=look.linestyle, color=look.color)
    else:
        unused = ~np.isin(doses, design.doses)
        row[0].plot(doses[unused], heights[unused], markerfacecolor="none", **marks)
    row[0].plot(design.doses[:200], own[:200], **marks)
    if control is not None:
        row[1].plot(offset, control, **marks)
        own = np.append(own, control)
    if not objective.space.limited:
        return 1.0
    lower, upper = objective.space.bounds(np.array(design.doses))
    held = (design.shares < lower + 1e-6) & (lower > 0) | (design.shares > upper - 1e-6)
    for index in np.flatnonzero(held).tolist():
        axes, at = (row[0], design.doses[index]) if index < len(design.doses) else (row[1], offset)
        axes.plot(at, own[index], "o", markersize=11, markerfacecolor="none", color=GREY)
    weights = design.shares * ~held
    return float(weights @ own / weights.sum()) if weights.any() else 1.0


def _label_axes(
    axes: Any, prepared: PreparedProblem, results: Sequence[Result], total: int | None
) -> None:
    space = prepared.objective.space
    largest = max(design_in_patients(result).shares.max() for result in results)
    axes[-2, 0].set(
        ylabel="patients" if total else "% of the patients",
        ylim=(0, 1.35 * largest * (total or 100)),
    )
    # From 0, or arms that differ by rounding would fill the whole axis.
    highest = max(each.dataLim.y1 for each in axes[-1])
    axes[-1, 0].set(ylabel="sensitivity", ylim=(0, 1.12 * max(1.0, highest)))
    rule = "What one more patient would add"
    rule += ", less the cost against the limits.\n" if space.averaged else ".\n"
    rule += "At the optimum, no arm rises above the dashed line"
    if space.limited:
        rule += ", unless a limit holds it (ringed)"
    used = design_in_patients(Comparison(results).best or results[0]).doses
    if not space.continuous and len(used) < len(space.doses) <= _LEVELS_AS_POINTS:
        rule += ".\nHollow marks are levels that get no patients"
    axes[-1, 0].set_title(rule, color=GREY, fontsize="small")
    ticks = space.doses.tolist() if not space.continuous and len(space.doses) <= 12 else used
    dose_axis(axes[-1, 0], dose_label(prepared.problem), space.low, space.high, ticks)
    if space.has_control:
        axes[-1, 1].set(xlim=(-0.6, 0.6), xticks=[0], xticklabels=["control"])
        for each in axes[:, 1]:
            each.spines["left"].set_visible(False)
            each.tick_params(left=False)


def _draw_gaps(axes: Any, results: Sequence[Result], styles: dict[str, Look]) -> None:
    best = max(result.value or 0 for result in results)
    lines = []
    for result in results:
        times, values = np.array(result.trace or [(result.seconds, result.value or 0)]).T
        gaps = np.maximum(1 - values / best, LEAST_GAP)
        lines += axes.step(
            times, gaps, where="post", markevery=[-1], **styles[result.solver]._asdict()
        )
    log_axis(axes.xaxis)
    log_axis(axes.yaxis)
    axes.set(
        xlabel="seconds",
        ylabel="1 - efficiency, against the best of all",
        title=f"Each solver's progress, down to {LEAST_GAP:g}",
    )
    names = [printable(remarked(each.solver, each.remark)) for each in results]
    axes.figure.legend(lines, names, loc="outside lower center", ncols=2, fontsize="small")
