"""One design with a concave quadratic model of the objective around it."""

import itertools
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np

from dosedesign.plugin import Array, Design, Objective
from dosedesign_solvers.newton.quadratic import best_step
from dosedesign_solvers.newton.stencil import Stencil, stencils

TINY_SHARE = 1e-4
"""Below it, a share hardly shows in the value, and its arm's sensitivity is erratic."""
_KINK = 1e4
"""No smooth sensitivity curves this sharply in position, relative to its height."""
_FLAT = 1e-5
"""The least curvature that a dose is given, so that its step is finite on a plateau."""
_SAME = 1e-6
"""Doses closer than this in position are one."""
_AT_THE_END = 1e-10
_EMPTIED = 1e-14
"""A share that a step leaves this part of is 0 but for rounding."""


class Softening(NamedTuple):
    """How much kinks are rounded off, and how much singular information is filled up."""

    smoothing: float = 0.0
    ridge: float = 0.0

    def times(self, factor: float) -> "Softening":
        return Softening(self.smoothing * factor, self.ridge * factor)


class Hill(NamedTuple):
    """The sensitivity around a dose, as a parabola in the dose's move."""

    stencil: Stencil
    slope: float
    second_derivative: float
    down: float
    up: float

    @property
    def curvature(self) -> float:
        """Downward, whatever the true sign."""
        return abs(self.second_derivative) + _FLAT

    @property
    def rise(self) -> float:
        """To the top, as far as the dose can move."""
        move = min(max(self.slope / self.curvature, self.down), self.up)
        return move * (self.slope - self.curvature * move / 2)


class Slopes(NamedTuple):
    sensitivity: Array
    """Of each arm."""
    gradient: Array
    """In all variables. The mean sensitivity is taken off, since shares trade with each other."""
    hills: list[Hill]
    tops: Array
    """Each arm's sensitivity above the mean, if its dose moved to the top of its hill."""


class Point:
    """The variables are the shares, and then the moves of the doses that have a stencil.

    The model leaves out the term that couples a dose with its own share, and counts the
    sensitivity's curvature at each dose as downward. Both are exact at an optimum, so the model is
    always concave and still converges quadratically.
    """

    moves_doses = True

    def __init__(
        self, objective: Objective, doses: Array, shares: Array, softening: Softening
    ) -> None:
        self.objective, self.softening = objective, softening
        self.doses, self.shares = doses, shares
        space = objective.space
        self.lower, self.upper = space.bounds(doses)
        self.positions = space.position(doses)
        self.stencils: list[Stencil] = []
        if space.continuous and self.moves_doses:
            pairs = zip(shares[: len(doses)].tolist(), self.lower.tolist(), strict=False)
            free = [index for index, (share, least) in enumerate(pairs) if share and not least]
            self.stencils = stencils(objective, doses, self.positions, free)
        # The neighbours are arms without a share, and come first.
        neighbours = [dose for stencil in self.stencils for dose in stencil.neighbours]
        arms = objective.arms(np.array(neighbours + doses.tolist()))
        self.evaluation = arms.evaluate(
            np.array([0.0] * len(neighbours) + shares.tolist()), *softening
        )
        self.log_value = self.evaluation.log_value

    @cached_property
    def slopes(self) -> Slopes:
        heights = self.evaluation.sensitivity()
        sensitivity = heights[2 * len(self.stencils) :]
        excess = (sensitivity - sensitivity @ self.shares).tolist()
        tops, moves, hills = excess.copy(), [], []
        listed, own, shares = heights.tolist(), sensitivity.tolist(), self.shares.tolist()
        for index, stencil in enumerate(self.stencils):
            here = own[stencil.slot]
            slope, second = stencil.derivatives(
                listed[2 * index] - here, listed[2 * index + 1] - here
            )
            hill = Hill(stencil, slope, second, stencil.down, stencil.up)
            if -second > _KINK * max(listed):
                # No parabola finds the top of a kink. The search for peaks does, with a new dose.
                hill = Hill(stencil, 0.0, second, 0.0, 0.0)
            hills.append(hill)
            moves.append(shares[stencil.slot] * hill.slope)
            tops[stencil.slot] += hill.rise
        return Slopes(sensitivity, np.array(excess + moves), hills, np.array(tops))

    @cached_property
    def gap(self) -> float:
        """The efficiency that these doses, each moved to its own peak, may still gain."""
        return self.objective.space.best_mean(self.doses, self.slopes.tops)

    @property
    def main_gap(self) -> float:
        """The gap without the arms of tiny shares, which say little of the rest."""
        tiny, tops = (self.shares > 0) & (self.shares < TINY_SHARE), self.slopes.tops
        tops = np.where(tiny, tops.min(), tops)
        return max(0, self.objective.space.best_mean(self.doses, tops))

    @cached_property
    def _directions(self) -> Array:
        """Each variable as a change to the shares of all evaluated arms."""
        size, count = len(self.shares), len(self.stencils)
        directions = np.eye(size + count, size + 2 * count, 2 * count)
        for index, (stencil, *_, down, up) in enumerate(self.slopes.hills):
            if down < up:
                share, (first, second) = self.shares[stencil.slot], stencil.slope_weights
                row = directions[size + index]
                row[2 * index], row[2 * index + 1] = share * first, share * second
                row[2 * count + stencil.slot] = -share * (first + second)
        return directions

    @cached_property
    def negative_hessian(self) -> Array:
        """Minus the model's Hessian."""
        negative_hessian = -self.evaluation.curvature(self._directions if self.stencils else None)
        for row, hill in enumerate(self.slopes.hills, start=len(self.shares)):
            negative_hessian[row, row] += self.shares[hill.stencil.slot] * hill.curvature
        return negative_hessian

    @cached_property
    def newton_step(self) -> Array:
        return self.step(self.slopes.gradient)

    def step(self, gradient: Array, keep: float = 0.25) -> Array:
        """The model's best step for a gradient. A share that is needed keeps the part `keep`."""
        slopes, lower, upper = self.slopes, [], []
        arrays = (
            self.shares,
            self.lower,
            self.upper,
            slopes.sensitivity,
            self.negative_hessian.diagonal(),
        )
        for share, least, most, height, negative_hessian in zip(
            *(a.tolist() for a in arrays), strict=False
        ):
            # Where the value curves like the share's logarithm, a parabola would wrongly empty it.
            needed = negative_hessian * share > height / 2 and (
                share < TINY_SHARE or not self.softening.ridge
            )
            kept = keep * share if needed else 0
            lower.append(min(max(least, kept) - share, 0))
            upper.append(max(most - share, 0))
        return best_step(
            gradient,
            self.negative_hessian,
            len(lower),
            lower + [hill.down for hill in slopes.hills],
            upper + [hill.up for hill in slopes.hills],
        )

    def corrected(self, step: Array) -> Array:
        """The step again, given the part of its change in information that the model leaves out.

        A softened optimum lies in a narrow curved valley, which a straight step would leave. This
        is the second-order correction of sequential quadratic programming.
        """
        size, count, space = len(self.shares), len(self.stencils), self.objective.space
        indices = np.array([stencil.slot for stencil in self.stencils])
        targets = self.doses[indices] + step[size:] * [stencil.unit for stencil in self.stencils]
        doses = np.append(np.clip(targets, space.low, space.high), self.evaluation.arms.doses)
        directions = np.hstack([np.zeros((len(step), count)), self._directions])
        carried = (self.shares + step[:size])[indices]
        rest = -step[size:] @ directions[size:]
        rest[:count] += carried
        rest[3 * count + indices] -= carried
        shares = np.append(np.zeros(count), self.evaluation.shares)
        evaluation = self.objective.arms(doses).evaluate(shares, *self.softening)
        pull = evaluation.curvature(np.vstack([directions, rest]))[-1, :-1]
        return self.step(self.slopes.gradient + pull)

    def moved(self, step: Array, softening: Softening | None = None) -> Self:
        return type(self)(self.objective, *self.after(step), softening or self.softening)

    def after(self, step: Array) -> tuple[Array, Array]:
        """The doses and shares that a step leads to."""
        space, size = self.objective.space, len(self.shares)
        shares = self.shares + step[:size]
        emptied = shares <= _EMPTIED * self.shares
        shares[emptied] = 0
        shares = space.feasible(self.doses, shares)
        if space.limited:
            shares[emptied & (self.lower == 0)] = 0
        doses, crowded = self.doses, False
        if self.stencils:
            doses = doses.copy()
            for stencil, move in zip(self.stencils, step[size:].tolist(), strict=True):
                doses[stencil.slot] += move * stencil.unit
            positions = space.position(doses).tolist()
            for index in (stencil.slot for stencil in self.stencils):
                if not _AT_THE_END < positions[index] < 1 - _AT_THE_END:
                    doses[index] = space.low if positions[index] < 0.5 else space.high
            crowded = any(b - a < _SAME for a, b in itertools.pairwise(positions))
        if crowded or emptied.any():
            return pooled(self.objective, doses, shares, _SAME if crowded else 0.0)
        return doses, shares

    def under(self, softening: Softening) -> Self:
        return type(self)(self.objective, self.doses, self.shares, softening)

    def with_doses(self, more: Array) -> Self:
        """The same design, with more doses that have no share yet."""
        doses = np.concatenate([self.doses, more])
        order = np.argsort(doses, kind="stable")
        weights = np.concatenate([self.shares[: len(self.doses)], np.zeros(len(more))])
        shares = np.concatenate([weights[order], self.shares[len(self.doses) :]])
        return type(self)(self.objective, doses[order], shares, self.softening)

    def design(self) -> Design:
        return self.objective.space.design(self.doses, self.shares)


class FixedPoint(Point):
    """A point whose doses stay. It needs no derivative in the dose, so no kink can stop it."""

    moves_doses = False


class CrampedPoint(Point):
    """A point with too few doses, which may have to sit in a dip of the sensitivity.

    The model is the true one here, with only its upward curvatures turned over.
    """

    @cached_property
    def negative_hessian(self) -> Array:
        size = len(self.shares)
        negative_hessian = -self.evaluation.curvature(self._directions)
        # Shares only trade with each other, so this changes no step. It fills a flat direction.
        negative_hessian[:size, :size] += np.abs(negative_hessian.diagonal()[:size]).min()
        for row, hill in enumerate(self.slopes.hills, start=size):
            index = hill.stencil.slot
            negative_hessian[row, row] -= self.shares[index] * hill.second_derivative
            negative_hessian[row, index] = negative_hessian[index, row] = (
                negative_hessian[row, index] - hill.slope
            )
            if not (hill.up if hill.slope > 0 else hill.down):
                # A dose that presses against an end stays, and must not distort the others' model.
                negative_hessian[row] = negative_hessian[:, row] = 0
                negative_hessian[row, row] = 1
        scale = np.sqrt(np.abs(negative_hessian.diagonal()) + _FLAT**2)
        sizes, axes = np.linalg.eigh(negative_hessian / scale / scale[:, None])
        axes *= scale[:, None]
        return np.asarray((axes * np.abs(sizes)) @ axes.T)


def pooled(
    objective: Objective, doses: Array, shares: Array, distance: float
) -> tuple[Array, Array]:
    """Ascending doses without empty ones, and with those merged that are within `distance`."""
    space = objective.space
    pinned = space.pinned.tolist()
    kept: list[tuple[float, float, float]] = []
    for dose, position, share in sorted(
        zip(doses.tolist(), space.position(doses).tolist(), shares.tolist(), strict=False)
    ):
        if share == 0 and dose not in pinned:
            continue
        if kept and position - kept[-1][1] < distance:
            other, _, more = kept[-1]
            fixed = {each for each in (other, dose) if each in pinned}
            if len(fixed) < 2:
                merged = fixed.pop() if fixed else other + (dose - other) * share / (share + more)
                kept[-1] = (merged, position, share + more)
                continue
        kept.append((dose, position, share))
    weights = [share for _, _, share in kept]
    return np.array([dose for dose, _, _ in kept]), np.concatenate([weights, shares[len(doses) :]])
