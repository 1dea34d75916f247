"""What some functions of the dose can be at a dose, or anywhere on a piece of the range."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from types import SimpleNamespace
from typing import Any

from flint import arb, arb_series

from dosedesign.design.proof import intervals, series
from dosedesign.design.proof.expressions import DOSE, Node, in_order, kinks_of
from dosedesign.design.proof.intervals import UNKNOWN, Interval, around
from dosedesign.design.proof.origin import NearZero
from dosedesign.design.proof.refusals import Budget

ORDER = 9
"""Of a Taylor model's remainder."""
_MOST_CASES = 4
"""Kinks on one piece whose sides are taken one by one. Of more, the hull is taken."""
_NEAR_ZERO = 0.01
_ALL_BUT_ZERO = arb(2) ** -(2**30)
"""A formula's value at dose 0 is its limit, which lies within its values up to this dose."""
_HAIR = 2.0**-50
"""At another dose, it lies within its values this near."""
_AT_ONE_DOSE = SimpleNamespace(**vars(intervals) | {"chain": intervals.multiply})
"""A derivative of 0 there does not show that something is constant."""


class _Undecided(Exception):
    """The piece may hold a kink."""


class Functions:
    def __init__(self, outputs: Sequence[Node], budget: Budget) -> None:
        self._outputs, self.budget = outputs, budget
        self._constants: dict[Node, Interval] = {}
        self._steps: list[Node] = []
        for each in (order := in_order(outputs)):
            if each.operation == "number":
                self._constants[each] = around(each.number)
            elif each.operands and all(operand in self._constants for operand in each.operands):
                self._constants[each] = _applied(intervals, each, self._constants)
            elif each is not DOSE:
                self._steps.append(each)
        self._kinks = kinks_of(order) if any(s.operation == "where" for s in self._steps) else {}
        self._balls = {each: value.ball for each, value in self._constants.items()}

    def taylor(self, low: float, high: float) -> list[list[arb]] | None:
        """Each function is the polynomial in t with these coefficients, as t goes from -1 to 1.

        The last one is Lagrange's remainder: it varies with t, within its ball.
        """
        centre, radius = (arb(low) + high) / 2, (arb(high) - low) / 2
        with suppress(series.NotSmooth):
            anywhere, here = (
                self._run(series, arb_series([start, radius], prec=ORDER + 1), self._balls, None)
                for start in (arb(low).union(arb(high)), centre)
            )
            models = [
                [*_coefficients(near)[:ORDER], _coefficients(wide)[ORDER]]
                for near, wide in zip(here, anywhere, strict=True)
            ]
            if all(each.is_finite() for model in models for each in model):
                return models
        return None

    def over(self, piece: Interval) -> list[Interval]:
        """By interval arithmetic alone."""
        return [intervals.hull(*each) for each in zip(*self._sides(piece), strict=True)]

    def _sides(self, piece: Interval) -> list[list[Interval]]:
        """The functions on each side of the kinks that the piece may hold."""
        single = piece.low == piece.high
        sides = list(self._cases(_AT_ONE_DOSE if single else intervals, piece, self._constants, {}))
        if not any(each is UNKNOWN for side in sides for each in side):
            return sides
        if single and not piece.is_zero:
            return self._sides(around(piece.low * (1 - _HAIR), piece.low * (1 + _HAIR)))
        if not (piece.low.is_zero() and piece.high < _NEAR_ZERO):
            return sides
        near = NearZero(max(piece.high, _ALL_BUT_ZERO))
        constants = {each: near.constant(value) for each, value in self._constants.items()}
        return [list(map(near.interval, s)) for s in self._cases(near, near.dose, constants, {})]

    def _cases(
        self, arithmetic: Any, dose: Any, constants: Mapping[Node, Any], signs: dict[object, int]
    ) -> Iterator[list[Any]]:
        try:
            yield self._run(arithmetic, dose, constants, signs)
        except _Undecided as kink:
            for sign in (1, -1):
                yield from self._cases(arithmetic, dose, constants, signs | {kink.args[0]: sign})

    def _run(
        self,
        arithmetic: Any,
        dose: Any,
        constants: Mapping[Node, Any],
        signs: Mapping[object, int] | None,
    ) -> list[Any]:
        self.budget.operations -= len(self._steps) + 10
        values = {**constants, DOSE: dose}
        for step in self._steps:
            side = 0
            if step.operation == "where" and signs is not None:
                kink, direction = self._kinks[step.operands[0]]
                side = direction * signs.get(kink, 0)
                if (
                    not (side or arithmetic.sign(values[step.operands[0]]))
                    and len(signs) < _MOST_CASES
                ):
                    raise _Undecided(kink)
            values[step] = _applied(arithmetic, step, values, side)
        return [values[each] for each in self._outputs]


def _applied(arithmetic: Any, step: Node, values: Mapping[Node, Any], side: int = 0) -> Any:
    """`side` is the branch to take if the condition leaves that open."""
    operands = [values[each] for each in step.operands]
    if step.operation != "where":
        return getattr(arithmetic, step.operation)(*operands)
    condition, above, below = operands
    if sign := arithmetic.sign(condition) or side:
        return above if sign > 0 else below
    return arithmetic.hull(above, below)


def _coefficients(value: Any) -> list[arb]:
    if not isinstance(value, arb) and value.prec <= ORDER:
        raise series.NotSmooth
    own = [value] if isinstance(value, arb) else value.coeffs()
    return [*own, *[arb(0)] * (ORDER + 1 - len(own))]


def polynomial_range(model: Sequence[arb]) -> Interval:
    """Of a Taylor model: exact up to its square, which is what counts near a peak."""
    start, slope, bend = model[:3]
    rest = sum((each.abs_upper() for each in model[3:]), arb(0))

    def rise(bend: arb) -> arb:
        """The most of |slope| t + bend t^2, for t from 0 to 1."""
        steep, most = slope.abs_upper(), bend.upper()
        return steep * steep / (-4 * most) if steep < -2 * most else steep + most

    return around(start - rise(-bend) - rest, start + rise(bend) + rest)
