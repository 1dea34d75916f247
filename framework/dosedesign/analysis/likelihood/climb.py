"""From many starts to their local maxima, all at once.

Fisher scoring in a trust region, by variable projection (Golub and Pereyra 1973, with the Jacobian
of Kaufman 1975): a step moves the searched parameters, and the linear ones are then solved for.
"""

from collections.abc import Iterable, Sequence
from typing import NamedTuple, Self

import numpy as np

from dosedesign.analysis.likelihood.log_likelihood import LogLikelihood
from dosedesign.analysis.likelihood.terms import whiten
from dosedesign.base.arrays import EPSILON, TINY, Array, Indices, Mask, transposed

_MOST_STEPS = 400
_LEAST_GAIN = 5e-13
"""In log-likelihood. A step that promises less is under a millionth of a standard error."""
_POOR, _GOOD = 0.25, 0.6
"""Parts of the promised gain, below which the trust region shrinks and above which it grows."""
_RESIZE = 3.0
_MISJUDGED = 20.0
"""The most by which a secant may correct the curvature."""
_CANCELLED, _NUDGE = 1e-10, 1 + 2**0.5 / 100
_PATIENCE = 25
"""Steps after which a start is given up, if its pace would never take it to the best one."""
_SAME_RIDGE = 1e-2
DEPENDENT = 1e-24
"""A column with less of its squared length outside the others is one of them."""


class Basis:
    """Modified Gram-Schmidt on columns shaped (..., rows). Those that add nothing get 0."""

    def __init__(self, columns: Iterable[Array]) -> None:
        self._axes: list[Array] = []
        self._triangle: list[tuple[list[Array], Array]] = []
        for column in columns:
            parts, rest = self.split(column)
            square = np.vecdot(rest, rest)[..., None]
            whole = np.vecdot(column, column)[..., None] if parts else square
            scale = np.where(square > DEPENDENT * whole, square**-0.5, 0)
            self._axes.append(rest * scale)
            self._triangle.append((parts, scale))

    def split(self, vectors: Array) -> tuple[list[Array], Array]:
        """Their part along each axis, and what is left of them."""
        parts = []
        for axis in self._axes:
            parts.append(np.vecdot(axis, vectors)[..., None])
            vectors = vectors - parts[-1] * axis
        return parts, vectors

    def coefficients(self, parts: Sequence[Array]) -> list[Array]:
        """Of the columns, for a vector with these parts. Each is shaped (..., 1)."""
        left = list(parts)
        for index in reversed(range(len(left))):
            above, scale = self._triangle[index]
            left[index] = left[index] * scale
            for row, entry in enumerate(above):
                left[row] = left[row] - entry * left[index]
        return left


class LocalMaxima(NamedTuple):
    points: Array
    log_likelihoods: Array
    noise: Array
    """The rounding error of each log-likelihood."""
    converged: Mask


class Position(NamedTuple):
    """Each field has one entry for each start."""

    point: Array
    log_likelihood: Array
    noise: Array
    root: Array
    fitted: Array
    """The whitened means. `residual` more would be the top of the local least squares problem."""
    residual: Array
    gradient: Array
    """In the searched coordinates, as is the `curvature`, with the linear ones at their best."""
    curvature: Array
    linear_gain: Array

    @classmethod
    def at(cls, likelihood: LogLikelihood, points: Array, means: Array, trials: Indices) -> Self:
        log_likelihood, root, residual = likelihood(means, trials)
        fitted, residual = whiten(root, means), residual.reshape(len(points), -1)
        columns = whiten(root, likelihood.means.jacobian(points))
        columns[~np.isfinite(columns)] = 0
        searched = columns[likelihood.means.linear :]
        basis = Basis(columns[: likelihood.means.linear])
        (parts, _), slopes = basis.split(residual), basis.split(searched)[1]
        slopes *= (np.vecdot(slopes, slopes) > DEPENDENT * np.vecdot(searched, searched))[..., None]
        slopes = slopes.swapaxes(0, 1)
        gradient, curvature = np.vecdot(slopes, residual[:, None]), slopes @ transposed(slopes)
        size = EPSILON * np.sqrt(np.vecdot(fitted, fitted))
        noise = size * (np.sqrt(np.vecdot(residual, residual)) + size)
        noise = 4 * (noise + EPSILON * (np.abs(log_likelihood) + len(likelihood.sample.counts)))
        linear_gain = sum((part[:, 0] ** 2 for part in parts), 0 * noise) / 2
        if not (usable := np.isfinite(noise + curvature.sum(axis=(1, 2)) + linear_gain)).all():
            log_likelihood[~usable] = -np.inf
            gradient[~usable] = curvature[~usable] = noise[~usable] = linear_gain[~usable] = 0
        return cls(
            points, log_likelihood, noise, root, fitted, residual, gradient, curvature, linear_gain
        )

    def only(self, kept: Mask) -> "Position":
        return Position(*(each[kept] for each in self))

    def take_over(self, indices: Mask, other: Self) -> None:
        for own, theirs in zip(self, other, strict=True):
            own[indices] = theirs[indices]


def climb(likelihood: LogLikelihood, starts: Array, trials: Indices) -> LocalMaxima:
    """`trials` says whose data each start is for."""
    means, count = likelihood.means, len(starts)
    here = Position.at(likelihood, starts.copy(), means(starts), trials)
    found = LocalMaxima(
        starts.copy(), here.log_likelihood.copy(), np.zeros(count), np.zeros(count, bool)
    )
    active: Array = np.arange(count)
    radius, length, pace = np.ones((3, count))
    units = _units(likelihood, starts)
    for steps in range(_MOST_STEPS):
        step, promise = _step(here, means.box, units, radius)
        linear = here.linear_gain * length * (2 - length)
        promise += linear
        done = settled = ~(promise > _LEAST_GAIN + here.noise)
        if steps > _PATIENCE:
            found.log_likelihoods[active] = here.log_likelihood
            best = np.full(trials.max() + 1, -np.inf)
            np.maximum.at(best, trials, found.log_likelihoods)
            top, reach = best[trials[active]], here.log_likelihood + _MOST_STEPS * pace
            # Several starts may crawl along one ridge, and then the foremost is enough.
            behind = (
                (steps > 2 * _PATIENCE) & (here.log_likelihood < top) & (reach < top + _SAME_RIDGE)
            )
            done = settled | (reach < top - 1) | behind
        if done.any() or steps == _MOST_STEPS - 1:
            for whole, own in zip(found, (*here[:3], settled), strict=True):
                whole[active] = own
            if done.all():
                break
            here = here.only(~done)
            active, radius, length, units, pace, step, promise, linear = (
                each[~done] for each in (active, radius, length, units, pace, step, promise, linear)
            )
        there = _moved(likelihood, here, step * units, length, trials[active])
        gain = there.log_likelihood - here.log_likelihood
        poor = ~(gain + here.noise > _POOR * promise)
        change = np.where(poor, 1 / _RESIZE, np.where(gain > _GOOD * promise, _RESIZE, 1))
        stride = np.abs(step).max(axis=1, initial=0) * change
        radius = np.where(poor, np.minimum(stride, radius / _RESIZE), np.maximum(stride, radius))
        # A step is not poor for the linear parameters' sake if they had little part in it.
        length = np.minimum(1, length * np.where(poor & (linear < _POOR * promise), 1, change))
        better = gain > -here.noise
        pace = np.where(better, np.maximum(gain, pace / _RESIZE), pace)
        _correct_curvature(here, there, promise < 1)
        if not better.all():
            there.take_over(~better, here)
        here = there
    return found._replace(converged=found.converged & np.isfinite(found.log_likelihoods))


def solved(
    likelihood: LogLikelihood, points: Array, root: Array, target: Array
) -> tuple[Array, Array]:
    """The points with the linear parameters that fit a whitened target best, and their means."""
    count = likelihood.means.linear
    points[:, :count] = 0
    offset, columns = likelihood.means(points), likelihood.means.jacobian(points, count)
    means = offset.copy()
    basis = Basis(whiten(root, columns))
    for index, each in enumerate(basis.coefficients(basis.split(target - whiten(root, means))[0])):
        points[:, index] = each[:, 0]
        means += each[..., None] * columns[index]
    if likelihood.unbounded and count:
        # Terms that cancel leave a staircase of rounding errors, which could fit the noise.
        nudged = points.copy()
        nudged[:, :count] *= _NUDGE
        error = np.abs(likelihood.means(nudged) - offset - _NUDGE * (means - offset)).max(axis=2)
        spoilt = (error > _CANCELLED * np.abs(means).max(axis=2)).any(axis=1)
        means[spoilt], points[spoilt, :count] = np.nan, np.nan
    return points, means


def _units(likelihood: LogLikelihood, starts: Array) -> Array:
    """The size of a long step in each searched coordinate."""
    means = likelihood.means
    logs = np.array([bool(each.sign) for each in means.parameters[means.linear :]], dtype=bool)
    sizes, widths = np.abs(starts[:, means.linear :]), means.box[1] - means.box[0]
    least = np.where(np.isfinite(widths), widths / 1000, 0)
    return np.where(logs, 1, np.minimum(np.maximum(np.where(sizes, sizes, 1), least), widths / 4))


def _step(here: Position, box: Array, units: Array, radius: Array) -> tuple[Array, Array]:
    """In units, and at most `radius` along each axis of the curvature; and what it promises."""
    searched = here.point[:, here.point.shape[1] - units.shape[1] :]
    held = np.where(here.gradient < 0, searched <= box[0], searched >= box[1])
    scale = np.where(held, 0, units)
    gradient, curvature = here.gradient * scale, here.curvature * scale[:, None] * scale[..., None]
    if units.shape[1] > 1:
        strengths, axes = np.linalg.eigh(np.nan_to_num(curvature))
        strengths = np.maximum(strengths, EPSILON * strengths[:, -1:])
        gradient = np.vecdot(transposed(axes), gradient[:, None])
    else:
        strengths, axes = curvature.diagonal(0, 1, 2), None
    damping = (np.abs(gradient) / (radius[:, None] + TINY) - strengths).max(axis=1, initial=TINY)
    step = gradient / (strengths + damping[:, None])
    promise = np.vecdot(step, gradient - strengths * step / 2)
    return step if axes is None else np.vecdot(axes, step[:, None]), promise


def _moved(
    likelihood: LogLikelihood, here: Position, step: Array, length: Array, trials: Indices
) -> Position:
    points = here.point.copy()
    points[:, likelihood.means.linear :] += step
    target = here.fitted + length[:, None] * here.residual
    points, means = solved(likelihood, likelihood.means.clipped(points), here.root, target)
    return Position.at(likelihood, points, means, trials)


def _correct_curvature(here: Position, there: Position, near: Mask) -> None:
    """Information is not curvature where residuals are large, so a secant mends it along a step."""
    step = (there.point - here.point)[:, here.point.shape[1] - here.gradient.shape[1] :]
    pull = np.vecdot(there.curvature, step[:, None])
    expected = np.vecdot(pull, step)
    ratio = np.vecdot(here.gradient - there.gradient, step) / expected
    ratio = np.minimum(np.maximum(ratio, 1 / _MISJUDGED), _MISJUDGED)
    factor = np.where(near & (expected > here.noise), (ratio - 1) / expected, 0)
    there.curvature[:] += factor[:, None, None] * pull[:, None] * pull[..., None]
