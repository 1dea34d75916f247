"""The objective at one design: its value, sensitivities and curvature."""

import numpy as np

from dosedesign.base.arrays import Array
from dosedesign.base.lazy import lazy
from dosedesign.contracts.objective import Evaluation
from dosedesign.design.objective.derivatives import Derivatives
from dosedesign.design.objective.prices import AugmentedLagrangian
from dosedesign.design.objective.sensitivity import Factored, StackSensitivity
from dosedesign.design.objective.stack import Combination


class StackEvaluation(Evaluation):
    """Derivatives are computed when first asked for."""

    arms: Factored

    def __init__(
        self,
        arms: Factored,
        combination: Combination,
        shares: Array,
        smoothing: float,
        ridge: float,
        lagrangian: AugmentedLagrangian | None,
    ) -> None:
        self.arms, self.shares, self._combination = arms, shares, combination
        self._entries = Derivatives(combination.stack, arms.stacked, shares, smoothing, ridge)
        self._mean = combination.of_entries(self._entries.log_values, smoothing)
        self._weights = combination.entry_weights(self._mean)
        self.log_value = float(self._mean.log_value)
        self._lagrangian = lagrangian
        if lagrangian is not None:
            self._excess = arms.excess @ shares
            self.log_value -= float(lagrangian(self._excess))

    @lazy
    def sensitivity(self) -> StackSensitivity:
        own = self._sensitivity(self._entries.slopes, self._weights)
        if self._lagrangian is None:
            return own
        # The refund keeps the mean at 1, and is the same for every arm.
        prices = self._lagrangian.marginal(self._excess)
        return own.less(prices, refund=float(prices @ self._excess))

    @lazy
    def majorant(self) -> StackSensitivity:
        """Like `sensitivity`, but no design's value is above `exp(log_value)` times its mean."""
        return self.gross_majorant.net()

    @lazy
    def gross_majorant(self) -> StackSensitivity:
        """Before the prices of any limits on averages."""
        level = np.exp(self._mean.log_level - self._mean.log_value)
        return self._sensitivity(self._entries.majorants, level * self._weights)

    @lazy
    def least_information(self) -> float:
        return 1 / float(np.abs(self._entries.whitener).max()) ** 2

    def curvature(self, directions: Array | None = None) -> Array:
        self.arms.tally.arms += len(self.shares)
        hessians, changes = self._entries.hessians(directions)
        count, stiffness = hessians.shape[-1], self._mean.stiffness
        hessian: Array = (self._weights @ hessians.reshape(-1, count * count)).reshape(count, count)
        if self._combination.log_optima is not None and stiffness.any():
            # The worst case's own Hessian is minus a covariance of the scenarios' slopes.
            slopes = np.einsum("sjab,sab->sj", changes, self._entries.slopes)
            slopes = self._combination.stack.by_scenario(slopes)
            centred = slopes - stiffness @ slopes / stiffness.sum()
            hessian -= (centred.T * stiffness) @ centred
        if self._lagrangian is not None:
            rows = self.arms.excess[self._lagrangian.marginal(self._excess) > 0]
            rows = rows - (rows @ self.shares)[:, None]
            rows = rows if directions is None else rows @ directions.T
            hessian -= self._lagrangian.penalty * rows.T @ rows
        return hessian

    def _sensitivity(self, slopes: Array, weights: Array) -> StackSensitivity:
        left, right = self._entries.supergradient(slopes)
        return StackSensitivity(self.arms, self._combination.stack, left, right, weights)
