"""A design: doses, and the share of patients on each dose and on the control."""

import operator
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from dosedesign.base.arrays import Array
from dosedesign.base.errors import InputError, warn
from dosedesign.base.records import Record
from dosedesign.base.table import Printable, Table, number

if TYPE_CHECKING:
    from numpy.typing import ArrayLike

ROUNDING_SLACK = 0.0201
"""How far from 1 shares may sum when they were rounded to two decimals."""
SHARE_NOISE = 1e-7
"""A share may be off by this much without a word: conic solvers leave such errors."""


@dataclass(frozen=True)
class Design(Record, Printable):
    """Doses in ascending order with their shares. `weights` and `control` sum to 1.

    Repeated doses are pooled, and a sum that rounding moved off 1 is rescaled.
    """

    doses: Sequence[float]
    weights: Sequence[float]
    control: float | None = None

    if TYPE_CHECKING:

        def __init__(self, doses: ArrayLike, weights: ArrayLike, control: float | None = None): ...

    def check(self) -> None:
        if len(self.doses) != len(self.weights):
            raise InputError(
                f"{len(self.doses)} doses need as many weights, not {len(self.weights)}"
            )
        shares = [*self.weights, *(() if self.control is None else (self.control,))]
        least = min(shares, default=0)
        if least < -SHARE_NOISE:
            raise InputError(f"a share cannot be negative, but one is {least:g}")
        shares = [max(share, 0.0) for share in shares] if least < 0 else shares
        total = sum(shares)
        if abs(total - 1) > ROUNDING_SLACK:
            raise InputError(
                f"the shares sum to {total:.6g}; with the control's they must sum to 1"
            )
        if abs(total - 1) > SHARE_NOISE * len(shares):
            warn(f"the shares sum to {total:.6g}; they were rescaled to sum to 1")
        if abs(total - 1) > 1e-13:
            shares = [share / total for share in shares]
        if self.control is not None:
            self._set("control", shares.pop())
        if not all(map(operator.lt, self.doses, self.doses[1:])):
            doses, indices = np.unique(self.doses, return_inverse=True)
            shares = np.bincount(indices, shares).tolist()
            self._set("doses", tuple(doses.tolist()))
        self._set("weights", tuple(shares))

    @property
    def shares(self) -> Array:
        """Every arm's share: the doses', then the control's if there is one."""
        return np.array([*self.weights, *(() if self.control is None else (self.control,))])

    @property
    def arms(self) -> list[str]:
        """Every arm's label, in the order of `shares`."""
        for digits in range(6, 18):
            labels = [number(dose, digits) for dose in self.doses]
            if len(set(labels)) == len(labels):
                break
        return labels + ["control"] * (self.control is not None)

    def tables(self) -> list[Table]:
        rows = [(arm, number(share, 4)) for arm, share in zip(self.arms, self.shares, strict=True)]
        return [Table("Design", ("dose", "share"), rows)]


# An array of arms has the doses first, and then the control if the trial has one.


def doses_and_control(doses: Sequence[float] | Array, arms: Array) -> tuple[Array, float | None]:
    return arms[: len(doses)], float(arms[-1]) if len(arms) > len(doses) else None


def in_proportion(doses: Sequence[float] | Array, amounts: Sequence[float] | Array) -> Design:
    """From each arm's patients or weight. A dose that has none is left out."""
    amounts = np.maximum(amounts, 0)
    weights, control = doses_and_control(doses, amounts / amounts.sum())
    return Design(np.asarray(doses)[weights > 0], weights[weights > 0], control)


def shares_on(doses: Array, design: Design) -> Array:
    """Its shares on ascending doses that include its own, and on the control."""
    shares = np.append(np.zeros(len(doses)), design.shares[len(design.doses) :])
    shares[np.searchsorted(doses, design.doses)] = design.weights
    return shares
