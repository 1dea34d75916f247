"""Priors as finitely many weighted points."""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from statistics import NormalDist
from typing import NamedTuple

import numpy as np

from dosedesign.base import size_limits
from dosedesign.base.arrays import Array
from dosedesign.base.errors import InputError
from dosedesign.base.numerics.quadrature import normal_rule
from dosedesign.base.table import percent
from dosedesign.trial.problem.uncertainty import Prior, Uncertainty

_NODES_BY_PRIORS = {1: 12, 2: 7, 3: 5}
_SOBOL_POINTS = 256
_CENTRAL = 0.95
"""The part of an unbounded prior over which maximin looks for the worst case."""
_INSIDE = 1 - 1e-12
"""The part of a law whose quantiles are finite enough to use."""
MAY_DROP = 0.01
"""The most prior mass that may lie on invalid values and be left out."""
STANDARD_NORMAL = NormalDist()


class Rule(NamedTuple):
    sobol: bool
    points: tuple[int, ...]
    """Quadrature nodes for each prior, or one number of Sobol points."""

    @classmethod
    def stated(cls, uncertainty: Uncertainty) -> "Rule":
        count = len(uncertainty.priors)
        method = uncertainty.method or ("quadrature" if count in _NODES_BY_PRIORS else "sobol")
        if method == "sobol":
            return cls(True, (uncertainty.points or _SOBOL_POINTS,))
        points = uncertainty.points or _NODES_BY_PRIORS.get(count, 3)
        size_limits.enforce(points, size_limits.NODES, "quadrature nodes a prior", "points")
        return cls(False, (points,) * count)

    def finer(self, indices: Sequence[int]) -> "Rule":
        """Twice the nodes for the priors at these places, or four times the Sobol points."""
        factor = 4 if self.sobol else 2
        points = (n * factor if index in indices else n for index, n in enumerate(self.points))
        return self._replace(points=tuple(points))

    def size(self, axes: Sequence["Axis"]) -> int:
        if self.sobol and axes:
            return self.points[0]
        return math.prod(self.points[axis.place] for axis in axes)

    def nodes(self, axes: Sequence["Axis"], *, worst_case: bool) -> tuple[Array, Array]:
        """Points (count, axes) and their weights, which sum to 1."""
        if not axes:
            return np.empty((1, 0)), np.ones(1)
        if self.sobol:
            cube = _sobol(len(axes), self.points[0]).T
            pairs = zip(axes, cube, strict=True)
            columns = [a.evenly(parts) if worst_case else a.quantiles(parts) for a, parts in pairs]
            return np.array(columns).T, np.full(self.points[0], 1 / self.points[0])
        counts = [self.points[axis.place] for axis in axes]
        rules = [
            (axis.evenly(np.linspace(0, 1, count)), np.ones(count))
            if worst_case
            else axis.gauss(count)
            for axis, count in zip(axes, counts, strict=True)
        ]
        nodes = np.array(list(itertools.product(*(rule[0] for rule in rules))))
        weights = np.prod(list(itertools.product(*(rule[1] for rule in rules))), axis=1)
        return nodes, weights / weights.sum()


@dataclass(frozen=True)
class Axis:
    """A prior, cut off at the ends `least` and `most` of its parameter's valid values."""

    prior: Prior
    place: int
    """Among the problem's priors."""
    least: float
    most: float

    @cached_property
    def levels(self) -> tuple[float, float]:
        """The prior's mass below each end."""
        ends = self._standardized
        if self.prior.uniform:
            return min(max(ends[0], 0), 1), min(max(ends[1], 0), 1)
        return STANDARD_NORMAL.cdf(ends[0]), STANDARD_NORMAL.cdf(ends[1])

    def quantiles(self, parts: Array) -> Array:
        """Of the valid part of the prior."""
        low, high = self.levels
        return self._at_levels(low + (high - low) * (0.5 + (parts - 0.5) * _INSIDE))

    def gauss(self, count: int) -> tuple[Array, Array]:
        if self.prior.uniform:
            nodes, weights = np.polynomial.legendre.leggauss(count)
            low, high = self.levels
            return self._at_levels(low + (high - low) * (nodes + 1) / 2), weights
        nodes, weights = normal_rule(count, *self._standardized)
        return self._from_standard(nodes), weights

    def evenly(self, parts: Array, span: float = 10) -> Array:
        """Values from one end of the worst case's interval (0) to the other (1).

        They are spaced geometrically if its ends differ by more than the factor `span`: efficiency
        then goes by the ratio of two values, and not by their distance.
        """
        if not self.prior.uniform:
            return self._at_levels(0.5 + (parts - 0.5) * _CENTRAL)
        low, high = self.prior.uniform
        if 0 < span * low < high:
            return np.asarray(low ** (1 - parts) * high**parts)
        return np.asarray(low * (1 - parts) + high * parts)

    @property
    def _standardized(self) -> tuple[float, float]:
        prior, ends = self.prior, (self.least, self.most)
        if prior.uniform:
            centre, spread = prior.uniform[0], prior.uniform[1] - prior.uniform[0]
        else:
            centre, spread = prior.normal or prior.lognormal or (0.0, 1.0)
        low, high = (math.log(e) if e > 0 else -math.inf for e in ends) if prior.lognormal else ends
        return (low - centre) / spread, (high - centre) / spread

    def _at_levels(self, levels: Array) -> Array:
        if self.prior.uniform:
            low, high = self.prior.uniform
            return low + (high - low) * levels
        return self._from_standard(np.array([STANDARD_NORMAL.inv_cdf(u) for u in levels.tolist()]))

    def _from_standard(self, nodes: Array) -> Array:
        mean, sd = self.prior.normal or self.prior.lognormal or (0.0, 1.0)
        return mean + sd * nodes if self.prior.normal else np.exp(mean + sd * nodes)


def outside_mass(axes: Sequence[Axis]) -> float:
    """The mass that lies beyond the valid values of some parameter."""
    return 1 - math.prod(axis.levels[1] - axis.levels[0] for axis in axes)


def require_little(mass: float, cause: str) -> None:
    if mass > MAY_DROP:
        raise InputError(
            f"about {percent(mass)} of the prior lies on {cause}. At most {MAY_DROP:.0%} can be "
            "left out: narrow the prior, or use a lognormal prior for a positive parameter",
            "priors",
        )


def _sobol(dimensions: int, points: int) -> Array:
    from scipy.stats import qmc

    # A fixed scrambling: the same problem must always mean the same scenarios.
    generator = qmc.Sobol(dimensions, seed=points)
    return np.asarray(generator.random_base2(math.ceil(math.log2(points)))[:points])
