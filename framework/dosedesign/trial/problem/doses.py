"""The doses that a trial may give."""

from bisect import bisect_left
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Annotated, Any
from weakref import WeakValueDictionary

import numpy as np

from dosedesign.base import size_limits
from dosedesign.base.arrays import Array, Indices, distinct
from dosedesign.base.errors import InputError, under
from dosedesign.base.names import resolve
from dosedesign.base.records import Between, Record, optional_table
from dosedesign.contracts.region import Combination, Dose, Factor, NoDose, Region, needs_factors
from dosedesign.trial.problem.factors import ArmList, crossed_region, listed_region

SAME_DOSE = 1e-9
"""Relative distance within which a typed dose means a level or an end of the range."""


_REGIONS: "WeakValueDictionary[object, Region]" = WeakValueDictionary()
"""Problems with the same factors share a region, and so know each other's keys."""


@dataclass(frozen=True, kw_only=True)
class Span(Record):
    """Any value in a `range`, or fixed `levels`."""

    _remedies = {"range": "give the lowest and highest dose, or list fixed doses as 'levels'"}

    range: tuple[float, float] | None = None
    levels: Sequence[float] | None = None

    def check(self) -> None:
        if (self.range is None) == (self.levels is None):
            raise InputError("give either 'range = [lowest, highest]' or 'levels = [...]'")
        key = "range" if self.levels is None else "levels"
        if self.levels is not None:
            if not self.levels:
                raise InputError("is empty; list the doses that can be given", key)
            size_limits.enforce(len(self.levels), size_limits.GRID_SIZE, "levels", key)
            self._set("levels", tuple(distinct(np.array(self.levels)).tolist()))
        largest = max(abs(self.low), abs(self.high))
        if self.range and self.high - self.low <= 1e-9 * largest:
            raise InputError("must be [lowest, highest], with the lowest clearly below", key)
        if largest and not 1 / size_limits.MAGNITUDE < largest < size_limits.MAGNITUDE:
            raise InputError(f"{largest:g} is too extreme to compute with; change the unit", key)

    @property
    def low(self) -> float:
        return self._ends[0]

    @property
    def high(self) -> float:
        return self._ends[-1]

    @property
    def _ends(self) -> Sequence[float]:
        return self.range or self.levels or ()

    def admit_all(self, doses: Sequence[float]) -> Sequence[float]:
        """`admit` for ascending doses, of which there may be very many."""
        if self.range and doses and self.low <= doses[0] and doses[-1] <= self.high:
            return doses
        return [self.admit(dose) for dose in doses]

    def admit(self, dose: float, *, between_levels: bool = False) -> float:
        """The allowed dose that `dose` stands for; an error if there is none."""
        index = bisect_left(self._ends, dose)
        nearest = min(self._ends[max(0, index - 1) : index + 1], key=lambda end: abs(end - dose))
        if self.range and self.low <= dose <= self.high:
            return dose
        if abs(dose - nearest) <= SAME_DOSE * abs(nearest) + 1e-16 * (self.high - self.low):
            return nearest
        if not self.low <= dose <= self.high:
            raise InputError(
                f"dose {dose:.10g} is outside the range from {self.low:.10g} to {self.high:.10g}; "
                "correct the dose or widen [doses]"
            )
        if between_levels:
            return dose
        raise InputError(
            f"dose {dose:.10g} is not one of the levels; the nearest is {nearest:.10g}"
        )


@dataclass(frozen=True, kw_only=True)
class Doses(Span):
    """Any dose in a `range`, or fixed `levels`; optionally `at_most` so many of them.

    Arms with several `factors` have a range or levels for each. `where` has rules that they must
    keep, and with `alone` at most one factor is above 0. Or else the `arms` are listed.
    """

    misplaced = ("correlation", "name")

    at_most: Annotated[int, Between(1)] | None = None
    factors: Mapping[str, Span] = optional_table()
    where: Sequence[str] = ()
    alone: bool = False
    arms: Any = None
    unit: str = ""
    """Such as mg. It only labels figures and reports."""

    def check(self) -> None:
        if not self.factors and self.arms is None:
            for key in (key for key in ("where", "alone") if getattr(self, key)):
                raise InputError("goes with 'factors'; leave it out", key)
            return super().check()
        if self.range or self.levels is not None or (self.factors and self.arms is not None):
            raise InputError("give just one of 'range', 'levels', 'factors' and 'arms'")
        if self.arms is not None:
            if self.alone:
                raise InputError("goes with 'factors'; a list has just the arms in it", "alone")
            with under("arms"):
                self._set(
                    "arms", self.arms if isinstance(self.arms, ArmList) else ArmList(self.arms)
                )
        assert self.region is not None
        return None

    @cached_property
    def region(self) -> Region | None:
        if self.arms is not None:
            known = self.arms.regions.get(self.where) or listed_region(self.arms, self.where)
            return self.arms.regions.setdefault(self.where, known)  # type: ignore[no-any-return]
        if not self.factors:
            return None
        key = tuple(self.factors.items()), self.where, self.alone
        factors = [Factor(n, s.low, s.high, s.levels and np.array(s.levels)) for n, s in key[0]]  # type: ignore[arg-type]
        return _REGIONS.setdefault(
            key, _REGIONS.get(key) or crossed_region(factors, self.where, alone=self.alone)
        )

    @property
    def extent(self) -> tuple[float, float]:
        """The least and the greatest value of the dose, or of any factor."""
        return self.region.extent if self.region else (self.low, self.high)

    @property
    def listed(self) -> Array | None:
        """The levels, or the keys of all arms; None if there is a range."""
        if self.region is None:
            return None if self.levels is None else np.array(self.levels)
        return None if self.region.has_ranges else self.region.listed_keys

    @property
    def _ends(self) -> Sequence[Any]:
        return [NoDose(self.region.names)] if self.region else super()._ends

    def admit_all(self, doses: Sequence[Dose]) -> Sequence[float]:
        """With factors, the keys."""
        if not doses or isinstance(doses[0], Mapping):
            return [self.admit(dose) for dose in doses] if doses else doses
        if self.region is None:
            return super().admit_all(doses)
        self.region.points(np.array(doses))  # A solver's keys pass, and plain doses do not.
        return doses

    def admit(self, dose: Dose, *, between_levels: bool = False) -> float:
        region = self.region
        if region is None:
            if isinstance(dose, Mapping):
                raise InputError(
                    f"{Combination(dose)} has factors, but this problem has a single dose"
                )
            return super().admit(dose, between_levels=between_levels)
        arm = self.spelled(dose)
        for name, low, high, levels in region.factors:
            near = _beside(levels, arm[name]) if levels is not None else None
            with under(name):
                span = Span(range=(low, high)) if near is None else Span(levels=[low, *near, high])
                arm[name] = span.admit(arm[name], between_levels=between_levels)
        [key] = region.keys_of([arm])
        if not between_levels and not region.allows(key):
            rule = "is not in doses.arms" if self.arms is not None else "breaks doses.where"
            rule = (
                "mixes regimens" if self.alone and np.count_nonzero([*arm.values()]) > 1 else rule
            )
            raise InputError(f"the arm {Combination(arm)} {rule}")
        return float(key)

    def spelled(self, arm: Dose) -> dict[str, float]:
        """With every factor, in their order. Of regimens, those that are not given are 0."""
        assert self.region is not None
        names = self.region.names
        if not isinstance(arm, Mapping):
            raise InputError(f"{arm:g} is no arm: {needs_factors(names)}")
        given = {resolve(name, names, "factor"): value for name, value in arm.items()}
        if not self.alone and (missing := [name for name in names if name not in given]):
            raise InputError(f"the arm {Combination(arm)} also needs {', '.join(missing)}")
        return {name: given.get(name, 0.0) for name in names}

    def named(self, doses: Sequence[float] | Array) -> list[Dose]:
        """As users see them."""
        own = np.asarray(doses, dtype=float)
        return own.tolist() if self.region is None else self.region.combinations(own)

    def in_order(self, doses: Sequence[float] | Array) -> Indices:
        """The order in which users see these ascending doses."""
        if self.region is None:
            return np.arange(len(doses))
        return self.region.in_order(np.asarray(doses, dtype=float))


def _beside(levels: Array, value: float) -> list[float]:
    place = int(levels.searchsorted(value))
    return levels[max(0, place - 1) : place + 1].tolist()  # type: ignore[no-any-return]
