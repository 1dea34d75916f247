"""A set of arms with their information, ready to be given shares."""

import numpy as np

from dosedesign.base.arrays import Array, Indices, transposed
from dosedesign.base.lazy import lazy
from dosedesign.contracts.objective import Objective
from dosedesign.design.objective.evaluation import StackEvaluation
from dosedesign.design.objective.prices import AugmentedLagrangian
from dosedesign.design.objective.sensitivity import Factored, Tally
from dosedesign.design.objective.stack import Combination

_MOST_CANDIDATES = 2000
_ALL_SEEN = 1e-8
"""Where a spread-out design has information 1, less than this is left only by rounding."""
_MAIN_DIRECTIONS = 1e-2
"""Beside an arm's strongest direction, it counts as seeing those above this part of it."""


class StackArms(Factored):
    def __init__(
        self,
        objective: Objective,
        combination: Combination,
        tally: Tally,
        doses: Array,
        stacked: Array,
        lagrangian: AugmentedLagrangian | None,
    ) -> None:
        self.objective, self.doses, self.stacked = objective, doses, stacked
        self._combination, self.tally, self._lagrangian = combination, tally, lagrangian

    def __len__(self) -> int:
        return int(self.stacked.shape[1])

    @property
    def factors(self) -> list[Array]:
        self.tally.arms += len(self)
        stack = self._combination.stack
        pairs = zip(stack.terms, stack.spans, strict=True)
        return [self.stacked[span, ..., -term.size :] for term, span in pairs]

    @lazy
    def bounds(self) -> tuple[Array, Array]:
        return self.objective.space.bounds(self.doses)

    def evaluate(
        self, shares: Array, smoothing: float = 0.0, ridge: float = 0.0
    ) -> StackEvaluation:
        self.tally.add(1, len(shares))
        return StackEvaluation(self, self._combination, shares, smoothing, ridge, self._lagrangian)

    def select(self, places: Indices) -> "StackArms":
        doses = self.doses[places[places < len(self.doses)]]
        factors = self.stacked[:, places]
        selected = StackArms(
            self.objective, self._combination, self.tally, doses, factors, self._lagrangian
        )
        selected.bounds = (self.bounds[0][places], self.bounds[1][places])
        return selected

    def spanning(self) -> Indices:
        """Greedily: each dose is the one that sees the most of what is still unseen."""
        candidates = np.flatnonzero(self.bounds[1][: len(self.doses)] > 0)
        candidates = candidates[:: max(1, len(candidates) // _MOST_CANDIDATES)]
        unseen = self.stacked.take(candidates, axis=1)
        rows = unseen.reshape(len(unseen), -1, unseen.shape[-1])
        chosen: list[int] = []
        while len(candidates):
            strengths = np.einsum("saon,saon->a", unseen, unseen)
            self.tally.arms += len(candidates)
            best = int(strengths.argmax())
            if best in chosen or (chosen and strengths[best] < _ALL_SEEN):
                break
            chosen.append(best)
            _, sizes, axes = np.linalg.svd(unseen[:, best], full_matrices=False)
            axes[sizes <= _MAIN_DIRECTIONS * sizes.max()] = 0
            rows -= rows @ transposed(axes) @ axes
        return candidates[sorted(chosen)]
