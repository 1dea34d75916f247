"""Where a design may put its patients."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from dosedesign.base.arrays import TINY, Array, distinct
from dosedesign.base.lazy import lazy
from dosedesign.base.numerics.sampling import STEP
from dosedesign.contracts.design import Design, in_proportion
from dosedesign.contracts.objective import Space
from dosedesign.trial.problem.averages import Averages

_EVEN_PART = 0.15
"""The part of a position that is plain dose, so that flat stretches keep some room."""
_MOST_TILTS = 100
_KEPT = 1e-12
"""An excess that is rounding error."""
_NO_WEIGHT = 1e-30
"""Arms without weight get this much, so that they take what caps leave over."""


@dataclass(frozen=True, eq=False)
class DoseSpace(Space):
    doses: Array
    low: float
    high: float
    continuous: bool
    has_control: bool
    at_most: int | None
    limited: bool
    pinned: Array
    moves: Array
    """How much the information changes from each dose to the next."""
    limits: Mapping[float, tuple[float, float]]
    control: tuple[float, float] | None
    averaged: bool = False
    averages: Averages | None = None
    factors: int = 0

    @classmethod
    def of(
        cls,
        doses: Array,
        moves: Array,
        *,
        continuous: bool,
        control: tuple[float, float] | None,
        limits: Mapping[float, tuple[float, float]],
        at_most: int | None,
        averages: Averages | None,
        **others: Any,
    ) -> Self:
        pinned = np.array(sorted(limits), dtype=float)
        doses.flags.writeable = pinned.flags.writeable = False
        return cls(
            doses=doses,
            low=float(doses[0]),
            high=float(doses[-1]),
            continuous=continuous,
            has_control=control is not None,
            at_most=at_most,
            limited=bool(limits) or control not in (None, (0, 1)),
            pinned=pinned,
            moves=moves,
            limits=limits,
            control=control,
            averaged=averages is not None,
            averages=averages,
            **others,
        )

    @property
    def unlisted(self) -> bool:
        return self.continuous

    @property
    def dimensions(self) -> int:
        return 1

    def coordinates(self, doses: Array) -> Array:
        return self.position(doses)[..., None]

    def at(self, coordinates: Array) -> Array:
        return self.dose(coordinates[..., 0])

    def limited_by(
        self, limits: Mapping[float, tuple[float, float]], control: tuple[float, float] | None
    ) -> Self:
        """With these limits on shares in place of its own, and on any number of doses."""
        pinned = np.array(sorted(limits), dtype=float)
        limited = bool(limits) or control not in (None, (0, 1))
        return replace(
            self, limits=limits, control=control, pinned=pinned, limited=limited, at_most=None
        )

    def among(self, doses: Array) -> Self:
        doses = distinct(doses, self.pinned)
        moves, low, high = np.diff(self.position(doses)), float(doses[0]), float(doses[-1])
        return replace(self, doses=doses, low=low, high=high, moves=moves, continuous=False)

    @lazy
    def _positions(self) -> Array:
        widths = (self.doses[1:] - self.doses[:-1]) / (self.high - self.low or 1)
        # A jump gets no more room than any other step, since no dose lies within it.
        moves = np.minimum(self.moves, STEP) if self.continuous else self.moves
        travelled = np.zeros(len(self.doses))
        (moves / (moves.sum() + TINY) + _EVEN_PART * widths).cumsum(out=travelled[1:])
        return travelled / (travelled[-1] or 1)

    def position(self, doses: Array) -> Array:
        return np.interp(doses, self.doses, self._positions)

    def dose(self, positions: Array) -> Array:
        if self.continuous:
            return np.interp(positions, self._positions, self.doses)
        indices = np.interp(positions, self._positions, np.arange(len(self.doses)))
        return np.take(self.doses, np.rint(indices).astype(int))

    def grid(self, size: int) -> Array:
        if not self.continuous and len(self.doses) <= size:
            return self.doses
        return distinct(self.dose(np.linspace(0, 1, size)), self.pinned)

    def bounds(self, doses: Array) -> tuple[Array, Array]:
        lower = np.zeros(len(doses) + 1 if self.has_control else len(doses))
        upper = lower + np.inf
        if not self.limited:
            return lower, upper
        for dose, (least, most) in self.limits.items():
            # A dose that is listed twice has its limits on the first, and under a cap no second.
            indices = np.flatnonzero(doses == dose)
            lower[indices[:1]] = least
            if most < 1:
                upper[indices[1:]], upper[indices[:1]] = 0, most
        if self.control is not None:
            lower[-1], most = self.control
            upper[-1] = most if most < 1 else np.inf
        return lower, upper

    def feasible(self, doses: Array, weights: Array) -> Array:
        shares: Array = weights / weights.sum()
        if not self.limited:
            return shares
        lower, upper = self.bounds(doses)
        shares += _NO_WEIGHT
        if ((shares >= lower) & (shares <= upper)).all():
            return shares
        held = (lower > 0) | (upper < np.inf)
        scaled, least, most = shares[held], lower[held], np.minimum(upper[held], 1)
        rest = shares[~held].sum()
        # The total share is piecewise linear in a common factor, with corners where limits bind.
        corners = np.sort([0, *(least / scaled), *(most / scaled), 1 / (rest or 1)])
        totals = np.clip(corners[:, None] * scaled, least, most).sum(axis=1) + corners * rest
        reached = int(np.searchsorted(totals, 1 - 1e-14)) + 1
        shares *= np.interp(1, totals[:reached], corners[:reached])
        return shares.clip(lower, upper)

    def best_mean(self, doses: Array, values: Array) -> float:
        if not self.limited:
            return float(values.max())
        lower, upper = self.bounds(doses)
        order = np.argsort(-values)
        filled = np.minimum(np.cumsum((upper - lower)[order]), max(0.0, 1 - lower.sum()))
        return float(lower @ values + np.diff(filled, prepend=0) @ values[order])

    def excess(self, doses: Array) -> Array:
        if self.averages is None:
            return np.empty((0, len(doses) + 1 if self.has_control else len(doses)))
        return self.averages.excess(doses)

    def kept(self, design: Design) -> Design | None:
        if not self.averaged:
            return design
        doses, shares = np.array(design.doses), design.shares
        lower, upper = self.bounds(doses)
        excess, tilts = self.excess(doses), np.zeros(len(self.excess(doses[:0])))
        # Newton's method for the exponential tilt that is nearest in relative entropy.
        for steps in range(_MOST_TILTS):
            means = excess @ shares
            if means.max() <= _KEPT:
                return self.design(doses, shares) if steps else design
            binding, free = (means > 0) | (tilts > 0), shares * (shares > lower) * (shares < upper)
            centred = excess[binding] - (excess[binding] @ free / (free.sum() + TINY))[:, None]
            step = np.linalg.lstsq((centred * free) @ centred.T, means[binding], rcond=1e-12)[0]
            if not np.abs(step).max() < TINY**-0.5:
                break  # Nearly all patients are on one arm, and no tilt moves them.
            growth = -(step @ centred)[free > 0].min(initial=0)
            tilts[binding] = np.maximum(0, tilts[binding] + step / max(1, growth / 2))
            logs = np.where(design.shares > 0, -tilts @ excess, -np.inf)
            weights = design.shares * np.exp(logs - logs.max())
            shares = self.feasible(doses, weights) * ((weights > 0) | (lower > 0))
            if not abs(shares.sum() - 1) < _KEPT * 1e3:
                break
        return None

    def design(self, doses: Array, shares: Array) -> Design:
        no_control = self.has_control and len(shares) == len(doses)
        return in_proportion(doses, np.append(shares, 0) if no_control else shares)
