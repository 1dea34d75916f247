"""The figures of planning: power against patients, and a design against one of its numbers."""

from typing import TYPE_CHECKING, Any

import numpy as np

from dosedesign.analysis.planning.arms import ArmSizes
from dosedesign.analysis.planning.power import Test
from dosedesign.analysis.results.power import Power
from dosedesign.base.errors import InputError
from dosedesign.base.table import printable
from dosedesign.design.presenting import OF_ANOTHER_PROBLEM
from dosedesign.design.results.comparison import Sweep
from dosedesign.trial.problem.problem import Problem
from dosedesign.views.reports.style import COLOURS, GREY, new_figure

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_SIZES = 40
_WIDEST = 64
"""Times the planned patients, up to which the curves are followed to near 1."""


def power_figure(problem: Problem, power: Power) -> "Figure":
    test = Test(problem, power.alpha, power.outcome)
    arms = ArmSizes(np.array(power.doses), np.array(power.counts, dtype=float), power.control)
    if not np.allclose(test.powers(arms).min(), power.min_power, atol=1e-6):
        raise InputError(OF_ANOTHER_PROBLEM)
    widest = 1.5
    while widest < _WIDEST and np.median(test.powers(arms.times(widest))) < 0.95:
        widest *= 1.5
    factors = np.linspace(min(1, 2 * len(arms.doses) / arms.counts.sum()), widest, _SIZES)
    powers = np.array([test.powers(arms.times(factor)) for factor in factors])
    figure = new_figure(7.6, 4)
    axes: Any = figure.subplots()
    for index, (each, curve) in enumerate(zip(power.scenarios, powers.T, strict=True)):
        label = printable(each.name).lstrip("_") if index < 2 * len(COLOURS) else None
        look = {"color": COLOURS[index % len(COLOURS)]}
        dashes = "--" if index >= len(COLOURS) else "-"
        axes.plot(factors * power.patients, curve, dashes, label=label, **look)
        axes.plot(power.patients, each.power, "o", markersize=4, **look)
    axes.axvline(power.patients, color=GREY, linewidth=0.8, linestyle="--")
    axes.set(xlabel="patients", ylabel="power", xlim=(0, None), ylim=(0, 1.02))
    title = f"{power.outcome}, one-sided at {power.alpha:g}. Dashed: {power.patients} patients"
    axes.set_title(printable(f"Power for {title}"), color=GREY)
    if len(power.scenarios) > 1:
        axes.legend(title="true curve", loc="lower right")
    return figure


def sweep_figure(sweep: Sweep) -> "Figure":
    """An arm is followed by its rank among the doses, as long as there are equally many."""
    figure = new_figure(7.6, 7)
    doses, shares, values = figure.subplots(3, sharex=True)
    found = [(x, r.design) for x, r in zip(sweep.values, sweep.results, strict=True) if r.design]
    if not found:
        raise InputError("there is no design to plot")
    widest = max(len(design.doses) for _, design in found)
    ranks = np.full((2, len(found), widest), np.nan)
    fullest = np.flatnonzero([len(design.doses) == widest for _, design in found])
    for row, (_, design) in enumerate(found):
        full = found[fullest[np.abs(fullest - row).argmin()]][1]
        indices = np.abs(np.subtract.outer(design.doses, full.doses)).argmin(axis=1)
        if len(design.doses) == widest or len(set(indices)) < len(indices):
            indices = np.rint(np.linspace(0, widest - 1, len(design.doses))).astype(int)
        ranks[:, row, indices] = design.doses, design.weights
    across = [x for x, _ in found]
    for rank in range(widest):
        look = {"color": COLOURS[rank % len(COLOURS)], "markersize": 3.5}
        doses.plot(across, ranks[0, :, rank], "o-", **look)
        shares.plot(across, ranks[1, :, rank], "o-", **look)
    if any(design.control is not None for _, design in found):
        control = [design.control for _, design in found]
        shares.plot(across, control, "s--", color=GREY, markersize=3.5, label="control")
        shares.legend()
    heights = np.array(sweep.efficiencies or [each.value for each in sweep.results], dtype=float)
    values.plot(sweep.values, heights, "o-", color="black", markersize=3.5)
    doses.set_ylabel("dose")
    doses.set_title("A dose and its share have one colour", color=GREY)
    shares.set(ylabel="share of patients", ylim=(0, None))
    label = "efficiency against\nno such limit" if sweep.efficiencies else "criterion value"
    values.set(xlabel=printable(sweep.key), ylabel=label)
    return figure
