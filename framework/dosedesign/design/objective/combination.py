"""From the entries' log values to the objective's: an average or a worst case over scenarios."""

import math
from dataclasses import dataclass

from dosedesign.base.arrays import Array
from dosedesign.base.lazy import lazy
from dosedesign.base.numerics.means import Mean, power_mean
from dosedesign.design.objective.stack import Stack


@dataclass(frozen=True, eq=False)
class Combination:
    stack: Stack
    weights: Array
    log_optima: Array | None
    """Each scenario's, for a worst case."""

    def of_entries(self, logs: Array, smoothing: float) -> Mean:
        """`logs` is (entries) or (entries, designs)."""
        return self.of_scenarios(self.stack.by_scenario(logs).T, smoothing)

    def of_scenarios(self, logs: Array, smoothing: float) -> Mean:
        if self.log_optima is not None:
            return power_mean(logs - self.log_optima, -math.inf, smoothing)
        value = logs @ self.weights
        return Mean(value, self.weights, self._flat, value)

    def entry_weights(self, mean: Mean) -> Array:
        """The derivative of the mean in each entry's log value."""
        stack = self.stack
        return mean.shares if stack.in_order else mean.shares[stack.scenarios] * stack.weights

    @lazy
    def _flat(self) -> Array:
        return 0 * self.weights
