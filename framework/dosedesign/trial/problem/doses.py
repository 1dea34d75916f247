"""The doses that a trial may give."""

from bisect import bisect_left
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Annotated

import numpy as np

from dosedesign.base import size_limits
from dosedesign.base.arrays import distinct
from dosedesign.base.errors import InputError
from dosedesign.base.records import Between, Record

SAME_DOSE = 1e-9
"""Relative distance within which a typed dose means a level or an end of the range."""


@dataclass(frozen=True, kw_only=True)
class Doses(Record):
    """Any dose in a `range`, or fixed `levels`; optionally `at_most` so many of them."""

    misplaced = ("correlation", "name")
    _remedies = {"range": "give the lowest and highest dose, or list fixed doses as 'levels'"}

    range: tuple[float, float] | None = None
    levels: Sequence[float] | None = None
    at_most: Annotated[int, Between(1)] | None = None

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
