"""Figures for arms with several factors: maps for two, a curve for each regimen, else slices."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from dosedesign.base.arrays import Array, distinct
from dosedesign.base.table import dose_text, printable, share
from dosedesign.contracts.design import arm_columns
from dosedesign.contracts.region import Factor, Region, even_sample
from dosedesign.design.details import keyed
from dosedesign.design.prepared import PreparedProblem
from dosedesign.design.results.result import Result, counts_to_run, design_in_patients
from dosedesign.views.reports.style import COLOURS, GREY, dose_label, mean_label

Function = Callable[[Array], Array]
"""Of points (count, factors)."""

_ARMS_LABELLED, _ARMS_LISTED = 14, 20
_DOTS, _LEVELS_AS_POINTS = 2500, 60
_SLICES = 6
_RULE = "At the optimum, the sensitivity is 1 on the arms and nowhere more"


class FactorDrawing:
    def __init__(self, prepared: PreparedProblem, result: Result) -> None:
        assert prepared.problem.doses.region is not None
        self._prepared, self._shown = prepared, result
        self._region: Region = prepared.problem.doses.region
        own = keyed(prepared.problem, result)
        run = design_in_patients(own)
        self._points, self._shares = self._region.points(np.array(run.doses)), np.array(run.weights)
        self._labels = (
            [str(n) for n in counts_to_run(own)]
            if own.patients
            else [share(s, 0) for s in run.shares]
        )
        self._scenario = prepared.problem.nominal
        self._panels = [
            (mean_label(self._scenario, n), self._mean(n)) for n in self._scenario.curves
        ]
        assert own.design is not None
        self._panels.append(("sensitivity", self._sensitivity(prepared.bound_for(own.design))))
        self._control = None if run.control is None else self._labels[-1]

    @property
    def size(self) -> tuple[float, float]:
        panels, count = len(self._panels), len(self._region.factors)
        if self._region.alone or count == 1:
            return 7.6, 1.7 * (panels + 1) + 1
        if count == 2:
            rows, columns = self._grid
            return 4.3 * columns, 3.5 * rows + 1
        return 9, 1.9 * panels + 0.24 * min(len(self._points), _ARMS_LISTED) + 1.8

    @property
    def _grid(self) -> tuple[int, int]:
        columns = 2 if len(self._panels) in (2, 4) else 3
        return -(-len(self._panels) // columns), columns

    def draw(self, figure: Any) -> None:
        count = len(self._region.factors)
        draw = (
            self._regimens
            if self._region.alone or count == 1
            else self._maps
            if count == 2
            else self._slices
        )
        words = [draw(figure), _RULE]
        if self._prepared.objective.space.limited or self._prepared.objective.space.averaged:
            words[-1] += ", unless a limit holds an arm"
        words += [] if self._control is None else [f"The control gets {self._control}"]
        words += (
            []
            if self._prepared.problem.certain
            else ["The means are those of the stated curves, before any scenario changes them"]
        )
        figure.supxlabel(".\n".join(words) + ".", x=0.01, ha="left", color=GREY, fontsize="small")

    def _label(self, factor: str) -> str:
        return dose_label(self._prepared.problem, factor)

    def _mean(self, outcome: str) -> Function:
        return lambda points: self._scenario.mean(outcome, self._region.arms(points))

    def _sensitivity(self, bound: Any) -> Function:
        if bound.sensitivity is None:
            return lambda points: np.full(len(points), np.nan)
        scale = bound.upper_bound / bound.value / bound.sensitivity.maximum()
        objective = self._prepared.objective
        return lambda at: (
            scale * bound.sensitivity(objective.arms(self._region.arms(at)))[: len(at)]
        )

    @property
    def _what(self) -> str:
        return "patients" if self._shown.patients else "shares of the patients"

    def _maps(self, figure: Any) -> str:
        first, second = self._region.factors
        grid = figure.subplots(*self._grid, squeeze=False)
        for axes, (name, function) in zip(grid.flat, self._panels, strict=False):
            last = name == "sensitivity"
            look = {"cmap": "Oranges" if last else "Blues", "rasterized": True}
            if self._region.free.shape[1] == 2:
                across, up = np.meshgrid(_values(first, 70), _values(second, 70))
                heights = function(np.column_stack([across.ravel(), up.ravel()])).reshape(up.shape)
                drawn = axes.pcolormesh(across, up, heights, shading="gouraud", **look)
                if not last and np.ptp(heights):
                    axes.clabel(
                        axes.contour(across, up, heights, 5, colors=GREY, linewidths=0.5),
                        fontsize=7,
                    )
            else:
                points = self._allowed_points()
                size, edge = (420, "#bbbbbb") if len(points) <= 40 else (30, "none")
                drawn = axes.scatter(
                    *points.T, c=function(points), s=size, marker="s", edgecolors=edge, **look
                )
            figure.colorbar(drawn, ax=axes, pad=0.02)
            self._mark_arms(axes)
            axes.set(xlabel=self._label(first.name), ylabel=self._label(second.name))
            axes.set(title=name.replace("\n", " "))
            for axis, factor in ((axes.xaxis, first), (axes.yaxis, second)):
                if factor.levels is not None and _levels_are_apart(factor):
                    axis.set_ticks(factor.levels, map(dose_text, factor.levels))
            axes.set(xlim=_padded(first), ylim=_padded(second))
            axes.grid(visible=False)
        for axes in grid.flat[len(self._panels) :]:
            axes.set_visible(False)
        return f"Circles are the design's arms, with their {self._what}"

    def _allowed_points(self) -> Array:
        region = self._region
        if not region.has_ranges:
            return region.listed[even_sample(len(region.listed), _DOTS)]
        [free], points = region.free[0], np.repeat(region.bases, 150, axis=0)
        points[:, free] = np.tile(
            np.linspace(region.box[0, free], region.box[1, free], 150), len(region.bases)
        )
        return points

    def _mark_arms(self, axes: Any) -> None:
        sizes = 25 + 130 * self._shares / self._shares.max()
        axes.scatter(*self._points.T, s=sizes, facecolors="white", edgecolors="black", zorder=3)
        box = {"facecolor": "white", "edgecolor": "none", "alpha": 0.8, "pad": 0.8}
        for point, label in zip(
            self._points, self._labels if len(sizes) <= _ARMS_LABELLED else (), strict=False
        ):
            axes.annotate(label, point, (8, 5), textcoords="offset points", fontsize=8, bbox=box)

    def _regimens(self, figure: Any) -> str:
        *means, shares, sensitivity = column = figure.subplots(len(self._panels) + 1, sharex=True)
        regimens, factors = self._points.argmax(axis=1), self._region.factors
        given = self._points.any(axis=1) | (len(factors) == 1)
        doses = self._points[np.arange(len(regimens)), regimens]
        sizes = self._shares * (whole.total if (whole := self._shown.patients) else 100)
        for index, factor in enumerate(factors):
            colour, own = COLOURS[index % len(COLOURS)], given & (regimens == index)
            for axes, (name, function) in zip((*means, sensitivity), self._panels, strict=True):
                _draw_slice(axes, function, np.zeros(len(factors)), index, factor, colour)
                axes.plot(doses[own], function(self._points)[own], "o", color=colour)
                axes.set_ylabel(name)
            shares.vlines(doses[own], 0, sizes[own], color=colour, linewidth=2)
        shares.vlines(doses[~given], 0, sizes[~given], color="black", linewidth=2)
        for point, label in zip(zip(doses, sizes, strict=True), self._labels, strict=False):
            shares.annotate(label, point, (0, 3), textcoords="offset points", ha="center")
        shares.set(
            ylabel="patients" if whole else "% of the patients",
            ylim=(0, 1.3 * sizes.max(initial=1)),
        )
        sensitivity.axhline(1, color=GREY, linewidth=0.8, linestyle="--")
        sensitivity.set(
            xlabel=self._label("dose" if len(factors) > 1 else factors[0].name),
            ylim=(0, 1.1 * max(1, sensitivity.dataLim.y1)),
        )
        if len(factors) > 1:
            column[0].legend(title="regimen", ncols=1 + len(factors) // 4)
        return f"The numbers are {self._what}{', and placebo is black' * (len(factors) > 1)}"

    def _slices(self, figure: Any) -> str:
        rows = min(len(self._points), _ARMS_LISTED)
        above, below = figure.subfigures(
            2, height_ratios=[0.24 * rows + 0.5, 1.9 * len(self._panels)]
        )
        heaviest = np.argsort(-self._shares, kind="stable")[:rows]
        heaviest = heaviest[self._region.in_order(self._region.arms(self._points[heaviest]))]
        header, cells = arm_columns(
            self._region.combinations(self._region.arms(self._points[heaviest])),
        )
        table = above.subplots()
        table.set_axis_off()
        text = [[*own, self._labels[arm]] for own, arm in zip(cells, heaviest, strict=True)]
        table.table(
            text,
            colLabels=[*header, self._what.split()[0]],
            bbox=(0, 0, 1, 1),
            cellLoc="center",
            edges="horizontal",
        )
        if rows < len(self._points):
            table.set_title(f"The {rows} largest of {len(self._points)} arms")
        centre, factors = self._points[self._shares.argmax()], self._region.factors[:_SLICES]
        grid = below.subplots(
            len(self._panels), len(factors), sharex="col", sharey="row", squeeze=False
        )
        for row, (name, function) in zip(grid, self._panels, strict=True):
            for index, (axes, factor) in enumerate(zip(row, factors, strict=True)):
                _draw_slice(axes, function, centre, index, factor, COLOURS[0])
                axes.plot(centre[index], function(centre[None]), "o", color="black")
            row[0].set_ylabel(name)
        for axes, factor in zip(grid[-1], factors, strict=True):
            axes.axhline(1, color=GREY, linewidth=0.8, linestyle="--")
            axes.set(
                xlabel=self._label(factor.name),
                ylim=(0, 1.1 * max(1, *(a.dataLim.y1 for a in grid[-1]))),
            )
        [arm] = self._region.combinations(self._region.arms(centre[None]))
        beyond = (
            "" if self._region.has_ranges else ", whether or not each arm on the way is allowed"
        )
        return f"Each slice moves one factor from the largest arm, {dose_text(arm)}{beyond}"


def draw_by_arm(axes: Any, arms: Sequence[Any], rows: Sequence[tuple[str, Sequence[Any]]]) -> None:
    """Each row has a name and, for each arm, a mean and the ends of its interval."""
    for index, (name, triples) in enumerate(rows):
        middle, lower, upper = np.array(triples, dtype=float).T
        places = np.arange(len(arms)) + 0.25 * (index - (len(rows) - 1) / 2)
        look = {
            "fmt": "o" if index else "D",
            "color": COLOURS[0] if index else "black",
            "markersize": 4,
        }
        axes.errorbar(
            middle, places, xerr=np.abs([middle - lower, upper - middle]), label=name, **look
        )
    names = [arm if isinstance(arm, str) else dose_text(arm)[1:-1] for arm in arms]
    axes.set(
        yticks=range(len(arms)),
        yticklabels=list(map(printable, names)),
        ylim=(len(arms) - 0.5, -0.5),
    )


def _draw_slice(
    axes: Any, function: Function, centre: Array, index: int, factor: Factor, colour: str
) -> None:
    few = factor.levels is not None and len(factor.levels) <= _LEVELS_AS_POINTS
    values = factor.levels if few and factor.levels is not None else _values(factor, 200)
    points = np.tile(centre, (len(values), 1))
    points[:, index] = values
    with np.errstate(all="ignore"):
        axes.plot(values, function(points), ".:" if few else "-", color=colour, label=factor.name)


def _values(factor: Factor, count: int) -> Array:
    """Closer near the lowest, where an Emax curve is steep."""
    parts = np.linspace(0, 1, count)
    return factor.low + (factor.high - factor.low) * distinct(parts, parts[: count // 2] ** 3)


def _levels_are_apart(factor: Factor) -> bool:
    return bool(np.all(np.diff(np.asarray(factor.levels)) > 0.11 * (factor.high - factor.low)))


def _padded(factor: Factor) -> tuple[float, float]:
    margin = (factor.high - factor.low) or 1
    return factor.low - 0.08 * margin, factor.high + 0.14 * margin
