"""A criterion that gives pieces, as it stands in one scenario."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from dosedesign.base.arrays import Array
from dosedesign.base.errors import PluginError
from dosedesign.base.numerics.minima import MinimumExpansion
from dosedesign.contracts.criterion import Criterion, Pieces
from dosedesign.contracts.expansion import Expansion
from dosedesign.contracts.scenario import Scenario


@dataclass(frozen=True, kw_only=True, eq=False)
class Minimum(Criterion):
    """The least of its pieces. To solvers it is a criterion with kinks, like any other."""

    power = -math.inf

    owner: Any
    function: Any

    @property
    def name(self) -> str:  # type: ignore[override]
        return str(self.owner.name)

    def value(self, information: Array) -> float:
        return float(np.min(self.function(information)))

    def expand(self, root: Array, smoothing: float) -> Expansion:
        if hasattr(self.function, "expand"):
            return self.function.expand(root, smoothing)  # type: ignore[no-any-return]
        return MinimumExpansion(root, self.function, smoothing)

    def conic(self, information: Any, scale: Array) -> tuple[Any, list[Any]] | None:
        return self.function.conic(information, scale) if hasattr(self.function, "conic") else None


def within(criterion: Criterion, scenario: Scenario) -> Criterion:
    """What values the information in this scenario."""
    if type(criterion).pieces is Criterion.pieces:
        return criterion
    function: Pieces = criterion.pieces(scenario)
    if not callable(function):
        raise PluginError(
            f"pieces() of criterion '{criterion.name}' must return a function of the information"
        )
    return Minimum(owner=criterion, function=function)


def identity_of(criterion: Criterion) -> tuple[int, ...]:
    """Equal for the scenarios that one call can serve."""
    if isinstance(criterion, Minimum):
        return id(criterion.owner), id(criterion.function)
    return (id(criterion),)
