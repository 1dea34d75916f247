"""The search for the global maximum: screen many candidates, climb from several, choose one."""

import itertools
from typing import NamedTuple

import numpy as np

from dosedesign.analysis.likelihood.climb import Summits, climb, solved
from dosedesign.analysis.likelihood.projection import Basis
from dosedesign.analysis.likelihood.surface import Surface, centre
from dosedesign.analysis.likelihood.terms import whiten
from dosedesign.analysis.likelihood.wildness import wild
from dosedesign.base.arrays import TINY, Array, Indices, Mask, local_maxima

_GRID = 96
"""Candidates for one parameter between near bounds. They lie about a seventh apart."""
_NEIGHBOURS = np.array([[-1], [0], [1]])
_DRAWS = 250
"""Candidates for each parameter otherwise."""
_FEW_STARTS = (0, 2, 8)
_MANY_STARTS = (*range(10), 12, 15, 19, 24, 30, 40, 55, 75, 100, 140)
"""Ranks among the candidates. The poorer ones lie in other valleys."""
_ROUNDS = 4
_AT_ONCE = 4_000_000
_EQUAL = 1e-6
"""Log-likelihoods that differ by less are equally good."""
_SLIGHT = 8.0
"""In log-likelihood. A wild curve that fits no more than this better is passed over."""


class Best(NamedTuple):
    """One summit for each trial."""

    summits: Summits
    passed_over: Mask
    """Whether a higher one was a wild curve."""


def search(surface: Surface) -> Best:
    means, trials = surface.means, np.arange(surface.sample.trials)
    random, stated = _Draws(surface), means.point({}, len(trials))
    found = _climbed(surface, *random.starts(_flat(surface), stated[:1]))
    if not surface.quadratic:
        # Away from the maximum, the linear parameters cannot be solved for in one step.
        found = _joined(found, _climbed(surface, stated, trials))
    best = choose(surface, *found)
    if random.unbounded and len(trials) == 1:
        rounds = _ROUNDS
    else:
        rounds = 0 if surface.quadratic or not random.size else 1
    for _ in range(rounds):
        points, before = best.summits.points, best.summits.heights
        around = points if len(trials) == 1 else stated[:1]
        found = _joined(found, _climbed(surface, *random.starts(means(points), around)))
        best = choose(surface, *found)
        if not (best.summits.heights > before + _EQUAL + best.summits.noise).any():
            break
    return _nearest_image(surface, best) if random.unbounded and len(trials) == 1 else best


def choose(surface: Surface, found: Summits, trials: Indices) -> Best:
    """For each trial, the highest summit; of equal ones, the nearest to the stated values."""
    count = surface.sample.trials
    if len(trials) == count:
        return Best(found, np.zeros(count, dtype=bool))
    penalties = np.where(wild(surface, found.points), _SLIGHT, 0)
    heights = found.heights - penalties

    def first(*keys: Array) -> Indices:
        order = np.lexsort((*reversed(keys), trials))
        return order[trials[order].searchsorted(np.arange(count))]

    top = first(-heights)
    slack = (_EQUAL + 4 * found.noise[top])[trials]
    lower = heights < heights[top][trials] - slack
    chosen = first(lower, ~found.converged, _distance(surface, found.points))
    higher = found.heights[first(-found.heights)] > found.heights[top] + slack[top]
    return Best(Summits(*(each[chosen] for each in found)), higher)


class _Draws:
    """Candidates for the parameters that shape the curves."""

    def __init__(self, surface: Surface) -> None:
        self._surface, means = surface, surface.means
        self._parameters = means.parameters[means.shaping]
        self.size, self._round = len(self._parameters), 0
        self.unbounded = surface.unbounded
        cheap = all(surface.setting.curves[name][0].model.broadcasts for name in surface.outcomes)
        many = self.unbounded and cheap and surface.sample.trials == 1
        self._ranks = _MANY_STARTS if many else _FEW_STARTS
        self._count = _DRAWS * self.size * (2 if many else 1)

    def starts(self, means: Array, around: Array) -> tuple[Array, Indices]:
        """The most promising for the least squares problem at `means`, and their trials."""
        surface, trials = self._surface, np.arange(self._surface.sample.trials)
        _, root, residual = surface(means, trials)
        target = whiten(root, means) + residual.reshape(len(trials), -1)
        on_grid = self.size == 1 and not self.unbounded and self._parameters[0].sign
        candidates = self._grid(around) if on_grid else self._drawn(around)
        errors = _screened(surface, candidates, root, target)
        if on_grid:
            # On a grid through the stated value, a climb from that ends at one of these.
            column = surface.means.linear
            errors += _EQUAL * np.abs(candidates[:, column] - around[0, column]) / _GRID
            owners, places = np.argwhere(local_maxima(-errors)).T
            starts = candidates[places]
            starts[:, column] = _vertices(candidates[:, column], errors[owners], places)
        else:
            ranks = [rank for rank in self._ranks if rank < len(candidates) - 1]
            places = np.column_stack([0 * trials, 1 + errors[:, 1:].argsort(axis=1)[:, ranks]])
            owners, places = np.repeat(trials, places.shape[1]), places.ravel()
            starts = candidates[places]
        return solved(surface, starts, root[owners], target[owners])[0], owners

    def _grid(self, around: Array) -> Array:
        place = self._surface.means.linear
        lower, upper = self._parameters[0].box
        own = np.append(np.linspace(lower, upper, _GRID), around[0, place])
        candidates = np.repeat(around, len(own), axis=0)
        candidates[:, place] = np.sort(own)
        return candidates

    def _drawn(self, around: Array) -> Array:
        """After the first round, most parameters stay: one bump may be right and another wrong."""
        setting, means = self._surface.setting, self._surface.means
        candidates = np.repeat(around, 1 + self._count, axis=0)
        if self.size:
            random = np.random.default_rng(self._round)
            columns = [
                p.draws(random, self._count, setting.low, setting.high) for p in self._parameters
            ]
            drawn = np.transpose(columns)
            kept = random.random(drawn.shape) * self.size > (2 if self._round else self.size)
            candidates[1:, means.shaping] = np.where(kept, around[:, means.shaping], drawn)
            moved = np.append(True, ~kept.all(axis=1))
            candidates, self._round = candidates[moved], self._round + 1
        return candidates


def _vertices(grid: Array, errors: Array, places: Indices) -> Array:
    """Of the parabola through each local minimum and its neighbours; an end of the grid stays."""
    around = np.minimum(np.maximum(places + _NEIGHBOURS, 0), len(grid) - 1)
    (left, middle, right), heights = grid[around], errors[np.arange(len(places)), around]
    falling = (heights[0] - heights[1]) * (right - middle)
    rising = (heights[2] - heights[1]) * (middle - left)
    shift = (falling * (right - middle) - rising * (middle - left)) / (
        2 * (falling + rising) + TINY
    )
    return np.asarray(middle + shift)


def _flat(surface: Surface) -> Array:
    """Constant curves near the data: the first guess of iteratively reweighted least squares."""
    means, sample, setting = surface.means, surface.sample, surface.setting
    flat = np.zeros((sample.trials, *means.shape))
    for column, name in enumerate(means.columns):
        if name not in surface.outcomes:
            flat[:, column] = means.parameters[means.labels.index(name)].stated
        elif name not in sample.precise:
            flat[:, column] = centre(setting.drug.families[name], sample.rates(name))
            if setting.has_control:
                flat[:, column, sample.drug.stop :] = setting.parameters[f"control.{name}"].stated
    return flat


def _screened(surface: Surface, candidates: Array, root: Array, target: Array) -> Array:
    """Each candidate's least sum of squares in each trial, shaped (trials, candidates)."""
    means, scale = surface.means, np.abs(root).max(axis=(1, 2, 3)) + TINY
    root, target = root / scale[:, None, None, None], target / scale[:, None]
    if len(root) > 1 and np.abs(root - root[0]).max() < 1e-9:
        root = root[:1]  # Trials that weigh their groups alike share the bases.
    parts = 1 + len(candidates) * target.size * (1 + means.linear) // _AT_ONCE
    errors = []
    for points in np.array_split(candidates, min(parts, len(candidates))):
        points[:, : means.linear] = 0
        columns = whiten(root[:, None], means.jacobian(points, means.linear)[:, None])
        rest = Basis(columns).split(target[:, None] - whiten(root[:, None], means(points)))[1]
        errors.append(np.vecdot(rest, rest))
    return np.asarray(np.fmin(np.hstack(errors) * scale[:, None] ** 2, 1 / TINY))


def _climbed(surface: Surface, starts: Array, trials: Indices) -> tuple[Summits, Indices]:
    return climb(surface, starts, trials), trials


def _joined(*groups: tuple[Summits, Indices]) -> tuple[Summits, Indices]:
    summits, trials = zip(*groups, strict=True)
    return Summits(*map(np.concatenate, zip(*summits, strict=True))), np.concatenate(trials)


def _distance(surface: Surface, points: Array) -> Array:
    """From the stated values, in orders of magnitude. A change of sign counts as four."""
    distance, means = np.zeros(len(points)), surface.means
    for parameter, column in zip(means.parameters, means.values(points), strict=True):
        if parameter.stated:
            ratio = column[:, 0] / parameter.stated
            distance += np.where(ratio, np.log10(np.abs(ratio)) ** 2 + 16 * (ratio < 0), 16)
    return distance


def _nearest_image(surface: Surface, best: Best) -> Best:
    """A formula often has one curve under several labellings, with signs or terms exchanged."""
    means, first = surface.means, np.zeros(1, dtype=int)
    places = range(means.shaping.start, means.shaping.stop)
    pairs = list(itertools.combinations(places, 2))
    swaps = [[pair] for pair in pairs]
    swaps += [[a, b] for a, b in itertools.combinations(pairs[:28], 2) if not {*a} & {*b}]
    for _ in range(len(places) ** 2):
        point = best.summits.points
        values = np.repeat(np.hstack(means.values(point)), len(places) + len(swaps), axis=0)
        values[np.arange(len(places)), places] *= -1
        for row, swap in zip(values[len(places) :], swaps, strict=True):
            for i, j in swap:
                row[[i, j]] = row[[j, i]]
        images = means.point(dict(zip(means.labels, values.T, strict=True)), len(values))
        fitted = means(point)
        root = surface(fitted, first).root
        images, curves = solved(surface, images, root, whiten(root, fitted))
        misfit = (whiten(root, curves - fitted) ** 2).sum(axis=1)
        same = misfit < _EQUAL + best.summits.noise
        distances = np.where(same, _distance(surface, images), np.inf)
        if not distances.min() < _distance(surface, point)[0] - _EQUAL:
            break
        best = best._replace(summits=best.summits._replace(points=images[[distances.argmin()]]))
    return best
