"""Interval arithmetic: crude on a wide piece, but at home at kinks and at the edge of a domain.

An argument is cut to its function's domain, so the claims hold wherever the formula has a value.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

from flint import arb


class Interval(NamedTuple):
    """All numbers between two exact ends."""

    low: arb
    high: arb

    @property
    def ball(self) -> arb:
        return self.low.union(self.high)

    @property
    def floats(self) -> tuple[float, float]:
        """Rounded outwards."""
        if self is UNKNOWN:
            return -math.inf, math.inf
        return math.nextafter(float(self.low), -math.inf), math.nextafter(
            float(self.high), math.inf
        )

    @property
    def is_zero(self) -> bool:
        return bool(self.low.is_zero() and self.high.is_zero())


UNKNOWN = Interval(arb.neg_inf(), arb.pos_inf())
_NOTHING = arb(0)


def around(*balls: arb) -> Interval:
    if not all(map(arb.is_finite, balls)):
        return UNKNOWN
    return Interval(min(map(arb.lower, balls)), max(map(arb.upper, balls)))


def constant(value: Interval) -> Interval:
    return value


def sign(x: Interval) -> int:
    """0 if it may be either."""
    return 1 if x.low > 0 else -1 if x.high < 0 else 0


def hull(*parts: Interval) -> Interval:
    return around(*(end for part in parts for end in part))


def add(x: Interval, y: Interval) -> Interval:
    return around(x.low + y.low, x.high + y.high)


def multiply(x: Interval, y: Interval) -> Interval:
    """Even 0 times what is unknown is unknown."""
    return around(x.low * y.low, x.low * y.high, x.high * y.low, x.high * y.high)


def chain(outer: Interval, inner: Interval) -> Interval:
    return inner if inner.is_zero else multiply(outer, inner)


def whole(x: Interval) -> int | None:
    """The small integer that it is exactly, if any."""
    return (
        int(x.low.unique_fmpz())
        if x.low == x.high and x.low.is_integer() and abs(x.low) < 1000
        else None
    )


def power(x: Interval, y: Interval) -> Interval:
    order = whole(y)
    if x is UNKNOWN or y is UNKNOWN:
        return UNKNOWN
    if order is not None:
        if sign(x) or order == 0:
            return around(x.low**order, x.high**order)
        return around(x.low**order, x.high**order, _NOTHING) if order > 0 else UNKNOWN
    if x.low > 0:
        return exp(multiply(y, log(x)))
    # Only a whole exponent has a negative base in its domain.
    if not (x.high >= 0 and y.low > 0) or (x.low < 0 and y.ball.contains_integer()):
        return UNKNOWN
    return Interval(_NOTHING, power(around(x.high), y).high if x.high > 0 else _NOTHING)


def power_log(x: Interval, y: Interval) -> Interval:
    if x.low > 0 or not (x.high >= 0 and y.low > 0):
        return multiply(power(x, y), log(x))
    if x.high == 0:
        return around(_NOTHING)
    # From its limit of 0, x^y log x falls until x = exp(-1 / y).
    falling = y.low * x.high.log() < -1
    return hull(around(_NOTHING), power_log(around(x.high), y)) if falling else UNKNOWN


def _monotone(function: Callable[[arb], arb]) -> Callable[[Interval], Interval]:
    return lambda x: UNKNOWN if x is UNKNOWN else around(function(x.low), function(x.high))


exp = _monotone(lambda x: x.exp().nonnegative_part())
expm1, log, atan = _monotone(arb.expm1), _monotone(arb.log), _monotone(arb.atan)
erfc = _monotone(arb.erfc)


def sin(x: Interval) -> Interval:
    return around(x.ball.sin())


def cos(x: Interval) -> Interval:
    return around(x.ball.cos())
