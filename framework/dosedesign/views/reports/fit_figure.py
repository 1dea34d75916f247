"""The figure of a fit: each arm's mean, and the fitted curves with their bands."""

from typing import TYPE_CHECKING, Any

import numpy as np

from dosedesign.analysis.fitting.observations import doses_of_rows
from dosedesign.analysis.likelihood.sample import CONTROL, followed_throughout
from dosedesign.analysis.results.fit import Z_95, Fit
from dosedesign.base.arrays import Array, distinct
from dosedesign.base.errors import InputError
from dosedesign.base.names import resolve
from dosedesign.base.table import printable
from dosedesign.contracts.laws import Family
from dosedesign.design.results.result import target_doses
from dosedesign.trial.data import Data
from dosedesign.views.reports.factor_figures import draw_by_arm
from dosedesign.views.reports.style import (
    COLOURS,
    GREY,
    dose_axis,
    dose_label,
    legend_below,
    mean_label,
    new_figure,
)

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_ARMS_SHOWN = 30
_SCENARIOS_SHOWN = 8
_DOTS_AS_VECTORS = 3000
_PATIENTS = {"color": GREY, "alpha": 0.3, "label": "patients"}
_MEANS = {"fmt": "D", "color": "black", "markersize": 4, "linewidth": 1, "zorder": 3}


def fit_figure(fit: Fit) -> "Figure":
    if fit.problem is None or fit.data is None:
        raise InputError("this fit has no curves to plot; plot one that `fit` has just returned")
    scenario = fit.problem.nominal
    if scenario.region:
        return _by_arm(fit, fit.data)
    arms = np.array([np.nan if arm == "control" else arm for arm in fit.data.doses], dtype=float)
    columns = 2 if np.isnan(arms).any() else 1
    figure = new_figure(
        7.6, 2.5 * len(scenario.curves) + 1.4 + 0.15 * min(len(fit.scenarios), _SCENARIOS_SHOWN)
    )
    axes = figure.subplots(
        len(scenario.curves), columns, sharex="col", sharey="row", squeeze=False,
        width_ratios=[9, 1][:columns],
    )  # fmt: skip
    levels = np.unique(arms[~np.isnan(arms)])
    low, high = min(scenario.low, levels[0]), max(scenario.high, levels[-1])
    doses = distinct(np.linspace(low, high, 400), low + (high - low) * np.geomspace(1e-7, 1, 200))
    shown = sorted((f for f in fit.scenarios if f.problem), key=lambda each: -(each.weight or 0))
    for row, name in zip(axes, scenario.curves, strict=True):
        _draw_data(row, fit.data, name, scenario.family(name), arms)
        bands = [
            _draw_curve(row, each, name, doses, COLOURS[index % len(COLOURS)])
            for index, each in enumerate(shown[:_SCENARIOS_SHOWN] or [fit])
        ]
        # A band may be far wider than the data, and must not flatten them.
        bottom, top = row[0].get_ylim()
        row[0].fill_between(
            doses,
            *bands[0],
            color=COLOURS[0],
            alpha=0.17,
            linewidth=0,
            label="95% band" + " of the first" * bool(shown),
        )
        reach = (top - bottom) / 4
        row[0].set_ylim(
            max(bottom - reach, np.fmin.reduce(bands[0][0], initial=bottom)),
            min(top + reach, np.fmax.reduce(bands[0][1], initial=top)),
        )
        row[0].set_ylabel(mean_label(scenario, name))
    for target in target_doses((shown[0] if shown else fit).targets):
        for each in axes[:, 0]:
            each.axvline(target.value, color=GREY, linestyle=":", label=printable(target.name))
    if columns > 1:
        axes[-1, 1].set(xlim=(-0.6, 0.6), xticks=[0], xticklabels=["control"])
    dose_axis(
        axes[-1, 0],
        dose_label(fit.problem),
        low,
        high,
        levels if len(levels) <= _ARMS_SHOWN else (),
    )
    legend_below(figure, *axes[0, 0].get_legend_handles_labels())
    figure.suptitle("The arms' means, and the fitted curves", x=0.01, ha="left", fontweight="bold")
    return figure


@np.errstate(all="ignore")
def _draw_curve(row: Any, fit: Fit, name: str, doses: Array, colour: str) -> tuple[Array, Array]:
    """Returns its pointwise band, which is symmetric on the scale of the link."""
    assert fit.problem is not None
    scenario, labels = fit.problem.nominal, list(fit.parameters)
    label = f"{fit.name} (weight {fit.weight:.2f})" if fit.name else "fitted curve"
    row[0].plot(doses, scenario.mean(name, doses), color=colour, label=printable(label).lstrip("_"))
    if f"control.{name}" in labels:
        row[1].plot([-0.4, 0.4], [fit.parameters[f"control.{name}"]] * 2, color=colour)
    return _band(fit, name, doses)


@np.errstate(all="ignore")
def _band(fit: Fit, name: str, doses: Array) -> tuple[Array, Array]:
    assert fit.problem is not None
    scenario, labels = fit.problem.nominal, list(fit.parameters)
    indices = [labels.index(each) for each in scenario.labels(name)]
    gradient = scenario.curves[name].gradient(doses).T
    variances = np.vecdot(gradient @ fit.covariance[np.ix_(indices, indices)], gradient)
    curve, half = scenario.mean(name, doses, "link"), Z_95 * np.sqrt(variances)
    family = scenario.family(name)
    lower, upper = (np.clip(family.mean(curve + s * half), *family.mean_range) for s in (-1, 1))
    return lower, upper


def _by_arm(fit: Fit, data: Data) -> "Figure":
    """For several factors: each arm's observed mean beside the fitted one."""
    assert fit.problem is not None
    scenario, region = fit.problem.nominal, fit.problem.doses.region
    rows = doses_of_rows(data, region)
    keys = distinct(rows[rows != CONTROL])
    keys = keys[fit.problem.doses.in_order(keys)][:: 1 + len(keys) // (2 * _ARMS_SHOWN)]
    figure = new_figure(2.2 + 3.6 * len(scenario.curves), 1.4 + 0.3 * len(keys))
    grid = figure.subplots(1, len(scenario.curves), sharey=True, squeeze=False)[0]
    for axes, name in zip(grid, scenario.curves, strict=True):
        column, family, values, times = _observed(data, name, scenario.family(name))
        seen = []
        for own in ((rows == key) & ~np.isnan(values) for key in keys):
            mean = error = np.nan
            if data.summaries and own.any():
                mean, error = (
                    each[own].mean()
                    for each in (values / times, _summary_errors(data, column, family) / times)
                )
            elif own.sum() > 1:
                mean, error = _arm_mean(family, values[own], times[own])
            seen.append(np.clip(mean + Z_95 * error * np.array([0, -1, 1]), *family.mean_range))
        fitted = np.transpose([scenario.mean(name, keys), *_band(fit, name, keys)])
        series = [("arm mean, 95% interval", seen), ("fitted, 95% interval", list(fitted))]
        draw_by_arm(axes, fit.problem.doses.named(keys), series)
        axes.set_xlabel(mean_label(scenario, name).replace("\n", " "))
    figure.legend(*grid[0].get_legend_handles_labels(), loc="outside upper center", ncols=2)
    return figure


def _observed(data: Data, name: str, family: Family) -> tuple[str, Family, Array, Array]:
    """An outcome's column, the family that reads it, its values, and their times at risk."""
    column = resolve(name, data.outcomes, "column")
    values = np.array(data.outcomes[column], dtype=float)
    if column in data.censored:
        values = np.where(data.censored[column], -values, np.nextafter(values, 0))
        family = followed_throughout(family, values)
    times = np.array(data.exposure.get(column, [1] * len(values)), dtype=float)
    if data.summaries and column in data.exposure:
        times /= np.array(data.summaries[column].n, dtype=float)
    return column, family, values, times


def _draw_data(row: Any, data: Data, name: str, family: Family, arms: Array) -> None:
    (column, family, values, times), control = _observed(data, name, family), np.isnan(arms)
    for axes, rows in zip(row, (~control, control), strict=False):
        rows = rows & ~np.isnan(values)
        doses, own = np.nan_to_num(arms[rows]), values[rows]
        if data.summaries:
            errors = (_summary_errors(data, column, family) / times)[rows]
            summary = data.summaries[column]
            patients = np.array(summary.n, dtype=float)[rows] if summary.se is None else None
            _draw_means(axes, family, doses, own / times[rows], errors, patients)
            continue
        levels = np.unique(doses)
        if len(own) < 2 * len(levels) or (len(levels) > _ARMS_SHOWN and not family.censorable):
            raster = len(own) > _DOTS_AS_VECTORS
            axes.plot(doses, own / times[rows], ".", rasterized=raster, **_PATIENTS)
        groups = [(dose, doses == dose) for dose in levels[:: 1 + len(levels) // _ARMS_SHOWN]]
        points = [
            (dose, *_arm_mean(family, own[group], times[rows][group]), group.sum())
            for dose, group in groups
            if group.sum() > 1
        ]
        if points:
            _draw_means(axes, family, *np.transpose(points))


def _draw_means(
    axes: Any, family: Family, doses: Array, means: Array, errors: Array, patients: Array | None
) -> None:
    centres = means
    if family.discrete and patients is not None:
        # Wilson's interval, since the usual one has no width where nobody has an event.
        added = Z_95**2 / patients
        centres = (means + added / 2) / (1 + added)
        errors = np.sqrt(errors**2 + added / patients / 4) / (1 + added)
    ends = np.clip([centres - Z_95 * errors, centres + Z_95 * errors], *family.mean_range)
    axes.errorbar(doses, means, np.abs(ends - means), label="arm mean, 95% interval", **_MEANS)


def _arm_mean(family: Family, values: Array, times: Array) -> tuple[float, float]:
    """Per unit of the `times` at risk, and its standard error."""
    mean = family.observed_mean(values) / times.mean()
    if family.censorable:
        return mean, (mean / np.abs(values).sum()) ** 0.5
    variance = mean * (1 - mean) if family.discrete else (values - mean * times).var(ddof=1)
    return mean, (variance / len(values)) ** 0.5 / times.mean()


def _summary_errors(data: Data, column: str, family: Family) -> Array:
    summary, means = data.summaries[column], np.array(data.outcomes[column], dtype=float)
    if summary.se is not None:
        return np.array(summary.se, dtype=float)
    variances = means * (1 - means) if family.discrete else means
    if summary.sd is not None:
        variances = np.array(summary.sd, dtype=float) ** 2
    return np.asarray(np.sqrt(variances / np.array(summary.n, dtype=float)))
