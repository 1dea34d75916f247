"""The sensitivity function of the equivalence theorem."""

import math
from collections.abc import Sequence
from typing import Any, cast

import numpy as np

from dosedesign.base.arrays import EPSILON, Array, distinct, local_maxima, transposed
from dosedesign.base.lazy import lazy
from dosedesign.base.numerics.hills import spread_of_the_best
from dosedesign.base.numerics.peaks import peaks
from dosedesign.contracts.objective import Arms, Objective, Sensitivity
from dosedesign.contracts.region import even_sample
from dosedesign.contracts.surveys import shortened
from dosedesign.design.objective.derivatives import quadratic_forms
from dosedesign.design.objective.factor_space import FactorSpace
from dosedesign.design.objective.prices import best_under_averages
from dosedesign.design.objective.stack import Stack

_MOST_GUESSES = 100
_MOST_COMPARED, _NEWCOMERS, _ALIKE = 3000, 8, 0.35
"""Of listed arms with factors: how many high ones are looked at, and how near two peaks may be."""
_MOST_CUTS = 12
_SHARP = 2e-9
"""A bound this near the best that prices can give is as good."""
_OUT_OF_REACH = 0.5
"""Between two doses of the survey, no peak rises from this part of the highest to above it."""


class BudgetSpent(BaseException):
    """No `Exception`, so that it passes through whatever a solver catches."""


class Tally:
    """How many designs have been valued, and how often an arm's information has been used."""

    designs = arms = largest_batch = 0
    limit = math.inf

    def add(self, designs: int, arms: int) -> None:
        if self.designs + designs > self.limit:
            raise BudgetSpent
        self.largest_batch = max(self.largest_batch, designs)
        self.designs += designs
        self.arms += arms


class Factored(Arms):
    tally: Tally
    stacked: Array
    """The factors of all entries: (entries, arms, rows, size)."""

    @lazy
    def excess(self) -> Array:
        return self.objective.space.excess(self.doses)


class StackSensitivity(Sensitivity):
    """N is block diagonal, with the block `weights * left @ right'` for each entry."""

    def __init__(
        self, arms: Factored, stack: Stack, left: Array, right: Array, weights: Array
    ) -> None:
        self._arms, self.objective, self._stack = arms, arms.objective, stack
        self._left, self._right, self._weights = left, right, weights
        self.offset = 0.0
        """The enrolled patients' part."""
        self.prices: Array | None = None
        if stack.enrolled:
            self.offset = float(weights @ quadratic_forms(stack.fixed[:, None], left, right)[:, 0])

    def __call__(self, arms: Arms | None = None) -> Array:
        own = self._arms if arms is None else cast(Factored, arms)
        if cast(Any, own.objective).stack is not self._stack:
            own = cast(Factored, self.objective.arms(own.doses))  # Rivals were fitted anew.
        own.tally.arms += len(own)
        heights: Array = self._weights @ quadratic_forms(own.stacked, self._left, self._right)
        if self.prices is not None:
            heights -= self.prices @ own.excess
        return heights + self.offset if self.offset else heights

    @classmethod
    def mixture(cls, parts: Sequence["StackSensitivity"], weights: Array) -> "StackSensitivity":
        """The weighted sum of sensitivities that bear no prices."""
        used = [(part, weight) for part, weight in zip(parts, weights, strict=True) if weight > 0]
        left = np.concatenate([part._left for part, _ in used], axis=-1)
        scaled = [weight * part._weights[:, None, None] * part._right for part, weight in used]
        right = np.concatenate(scaled, axis=-1)
        return cls(parts[0]._arms, parts[0]._stack, left, right, np.ones(len(left)))

    def less(self, prices: Array, refund: float = 0.0) -> "StackSensitivity":
        """With each arm charged for its excess over the limits on averages."""
        charged = StackSensitivity(self._arms, self._stack, self._left, self._right, self._weights)
        charged.prices, charged.offset = prices, self.offset + refund
        return charged

    def net(self) -> "StackSensitivity":
        """By cutting planes: the best prices for some doses, and then the peaks under those."""
        objective, space = self.objective, self.objective.space
        if not space.averaged or self.prices is not None:
            return self
        doses, best, least = space.doses, self, np.inf
        if space.unlisted:
            doses = distinct(doses, self._arms.doses, space.pinned)
        for _ in range(_MOST_CUTS if space.unlisted else 1):
            arms = cast(Factored, objective.arms(doses))
            mean, prices = best_under_averages(self(arms), arms.excess, arms.bounds)
            charged = self.less(prices)
            if (highest := charged.maximum()) < least:
                best, least = charged, highest
            if not least > mean + _SHARP:
                break
            doses = distinct(doses, charged.peaks()[0])
        return best

    @lazy
    def everywhere(self) -> Array:
        return self(self.objective.everywhere)

    def peaks(self, accuracy: float = 1e-10, above: float = -np.inf) -> tuple[Array, Array]:
        objective, own = self.objective, self._arms.doses
        doses = objective.space.doses
        if isinstance(objective.space, FactorSpace):
            return self._among_arms(objective.space, accuracy, above)
        heights = self.everywhere[: len(doses)]
        if not objective.space.continuous:
            tops = local_maxima(heights) & (heights > above)
            return doses[tops], heights[tops]
        numbers = self._stack.mixing.size // self._stack.mixing.shape[1]
        return peaks(
            lambda trials: self(objective.arms(trials))[: len(trials)],
            doses,
            heights,
            accuracy=accuracy,
            above=above,
            # Near an optimum the peaks are at the design's own doses.
            guesses=own if 0 < len(own) < _MOST_GUESSES else None,
            # A call costs as much as a few thousand numbers, so small problems get more trials.
            trials=min(32, max(4, 4000 // numbers)),
        )

    def maximum(self, accuracy: float = 1e-10) -> float:
        """The greatest mean sensitivity of any allowed design: the highest peak, without limits."""
        objective, space = self.objective, self.objective.space
        if not space.unlisted:
            return space.best_mean(space.doses, self.everywhere)
        sampled = self.everywhere[: len(space.doses)].max()
        # A charge may change faster than the information does.
        reach = _OUT_OF_REACH * sampled if self.prices is None else -np.inf
        heights = self.peaks(accuracy, above=sampled if space.factors else reach)[1]
        highest = heights.max(initial=sampled)
        if not space.limited:
            return float(max(highest, self.everywhere[-1]))
        # No dose of a range has a cap, so one free arm stands in for them all.
        values = np.append(highest, self(objective.arms(space.pinned)))
        return space.best_mean(np.append(np.inf, space.pinned), values)

    def over(self, objective: Objective) -> "StackSensitivity":
        """The same function, for an objective that differs only in its list of arms."""
        arms = cast(Factored, objective.arms(self._arms.doses))
        wider = StackSensitivity(arms, self._stack, self._left, self._right, self._weights)
        wider.prices, wider.offset = self.prices, self.offset
        return wider

    def _among_arms(self, space: FactorSpace, accuracy: float, above: float) -> tuple[Array, Array]:
        objective, region = cast(Any, self.objective), space.region
        if space.survey is None:
            heights = self.everywhere[: len(space.doses)]
            high = np.flatnonzero(heights > above)
            if len(high) > _MOST_COMPARED:
                high = np.append(high[even_sample(len(high), _MOST_COMPARED)], heights.argmax())
            vectors = objective.everywhere.stacked[:, high].swapaxes(0, 1)
            most = _NEWCOMERS + 2 * self._stack.size
            high = (
                high[spread_of_the_best(shortened(vectors), heights[high], _ALIKE, most)]
                if len(high)
                else high
            )
            return space.doses[high], heights[high]

        def at(points: Array) -> Array:
            return self(objective.arms(region.arms(points)))[: len(points)]

        own, heights = self._arms.doses, self(objective.searched)[: len(space.survey.points)]
        guesses = region.points(own) if 0 < len(own) < _MOST_GUESSES else None
        points, tops = space.survey.peaks(at, heights, accuracy, above, guesses)
        return region.keys(points), tops

    def roots(self) -> list[Array]:
        """For each entry, a matrix whose product with its transpose is its block of N."""
        blocks = self._weights[:, None, None] * self._left @ transposed(self._right)
        values, vectors = np.linalg.eigh((blocks + transposed(blocks)) / 2)
        roots = vectors * np.sqrt(np.maximum(values, 0))[:, None]
        return [root[:, own > EPSILON * own[-1]] for root, own in zip(roots, values, strict=True)]

    def of_errors(self, errors: Array) -> Array:
        """The sensitivity of independent errors (scenarios, doses, features) by themselves."""
        each = np.abs(quadratic_forms(self._stack.mixing, self._left, self._right))
        squares = errors[self._stack.scenarios] ** 2
        heights: Array = np.einsum("s,sdf,sf->d", self._weights, squares, each)
        return heights
