"""The figure of a trial's analysis, and one page about it for a study report."""

import textwrap
from typing import TYPE_CHECKING, Any

import numpy as np

from dosedesign.analysis.results.analysis import Analysis, AveragedTarget, OutcomeAnalysis
from dosedesign.base.errors import InputError
from dosedesign.base.table import printable
from dosedesign.design.presenting import OF_ANOTHER_PROBLEM
from dosedesign.trial.problem.problem import Problem
from dosedesign.trial.problem_file import problem_text
from dosedesign.views.reports.assumptions import curves_table
from dosedesign.views.reports.factor_figures import draw_by_arm
from dosedesign.views.reports.style import (
    COLOURS,
    GREY,
    dose_axis,
    dose_label,
    legend_below,
    mean_label,
    new_figure,
    page,
    styled,
)

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_ARMS = {"fmt": "D", "color": "black", "markersize": 4, "linewidth": 1, "zorder": 3}
_TARGET_COLOURS = (COLOURS[1], COLOURS[3], COLOURS[4])


def analysis_page(problem: Problem, analysis: Analysis) -> str:
    with styled():
        figure = analysis_figure(problem, analysis)
    return page(
        "analysis.html",
        title=printable(f"{problem.name or 'Dose-finding trial'}: analysis"),
        analysis=analysis,
        figure=figure,
        candidates=curves_table(problem),
        source=problem_text(problem),
    )


def analysis_figure(problem: Problem, analysis: Analysis) -> "Figure":
    outcomes = analysis.by_outcome
    if not outcomes.keys() <= problem.outcomes.keys():
        raise InputError(OF_ANOTHER_PROBLEM)
    figure = _by_arm(problem, analysis) if problem.doses.region else _by_dose(problem, analysis)
    legend_below(figure, *figure.axes[0].get_legend_handles_labels())
    figure.suptitle(
        textwrap.fill(printable(analysis.verdict), 80), x=0.01, ha="left", fontweight="bold"
    )
    if not analysis.test.rejected:
        figure.axes[0].set_title(
            "The curve and the doses are not to be relied on", color=COLOURS[1]
        )
    return figure


def _by_arm(problem: Problem, analysis: Analysis) -> "Figure":
    outcomes, arms = analysis.by_outcome, [arm.dose for arm in analysis.arms]
    figure = new_figure(4 + 3.6 * len(outcomes), 1.8 + 0.3 * len(arms))
    grid = figure.subplots(1, len(outcomes), sharey=True, squeeze=False)[0]
    for axes, (name, outcome) in zip(grid, outcomes.items(), strict=True):
        series = {"arm, 95% interval": {e.dose: (e.mean, e.lower, e.upper) for e in outcome.arms}}
        if band := outcome.curve:
            triples = zip(band.mean, band.lower, band.upper, strict=True)
            series["averaged model, 95% interval"] = dict(zip(band.doses, triples, strict=True))  # type: ignore[arg-type]
        rows = [(key, [own.get(arm, [np.nan] * 3) for arm in arms]) for key, own in series.items()]
        draw_by_arm(axes, arms, rows)
        axes.set_xlabel(mean_label(problem.nominal, name).replace("\n", " "))
    return figure


def _by_dose(problem: Problem, analysis: Analysis) -> "Figure":
    outcomes = analysis.by_outcome
    figure = new_figure(7.6, 2.7 * len(outcomes) + 1.5)
    column = figure.subplots(len(outcomes), sharex=True, squeeze=False)[:, 0]
    doses = [arm.dose for arm in analysis.arms if not isinstance(arm.dose, str)]
    low, high = min(problem.doses.low, *doses), max(problem.doses.high, *doses)
    for axes, (name, outcome) in zip(column, outcomes.items(), strict=True):
        _draw_outcome(axes, outcome, reliable=analysis.test.rejected or outcome is not analysis)
        axes.set_ylabel(mean_label(problem.nominal, name))
        for index, target in enumerate(each for each in analysis.targets if each.is_dose):
            _draw_target(axes, target, index, high)
    dose_axis(column[-1], dose_label(problem), low, high, doses)
    return figure


def _draw_outcome(axes: Any, outcome: OutcomeAnalysis, *, reliable: bool) -> None:
    if (band := outcome.fine_curve or outcome.curve) is not None:
        mean, lower, upper = np.array([band.mean, band.lower, band.upper], dtype=float)
        colour, dashes = (COLOURS[0], "-") if reliable else (GREY, "--")
        axes.plot(band.doses, mean, dashes, color=colour, label="averaged curve, 95% band")
        axes.fill_between(band.doses, lower, upper, color=colour, alpha=0.17, linewidth=0)
    drug = [arm for arm in outcome.arms if arm.dose != "control"]
    doses, *means = np.transpose([(arm.dose, arm.mean, arm.lower, arm.upper) for arm in drug])
    reach = np.abs(np.array(means[1:]) - means[0])
    axes.errorbar(doses, means[0], reach, label="arm, 95% interval", **_ARMS)
    for control in outcome.arms[len(drug) :]:
        axes.axhline(control.mean, color=COLOURS[2], linewidth=1.2, label="control, 95% interval")
        axes.axhspan(control.lower, control.upper, color=COLOURS[2], alpha=0.12, linewidth=0)


def _draw_target(axes: Any, target: AveragedTarget, index: int, high: float) -> None:
    """Its interval is a bar along the dose axis, with an arrow if it runs beyond the range."""
    colour, level = _TARGET_COLOURS[index % len(_TARGET_COLOURS)], 0.03 + 0.04 * index
    look = {"color": colour, "transform": axes.get_xaxis_transform()}
    ends = [high if end is None else end for end in (target.lower, target.upper)]
    label = textwrap.fill(printable(f"{target.name}, 95% interval"), 90).lstrip("_")
    axes.plot(ends, [level] * 2, linewidth=2.5, label=label, **look)
    if target.upper is None:
        axes.plot(high, level, ">", **look)
    if target.value is not None:
        axes.axvline(target.value, color=colour, linewidth=1, linestyle=":")
        axes.plot(target.value, level, "o", **look)
