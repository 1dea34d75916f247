"""Arithmetic on the doses just above 0, where parts of a formula grow without bound.

Intervals make nothing of 1 / (1 + (ed50 / dose)^hill) there. Orders of growth do.
"""

from collections.abc import Callable
from typing import NamedTuple

from flint import arb

from dosedesign.design.proof import intervals
from dosedesign.design.proof.intervals import UNKNOWN, Interval, around

_ZERO, _ONE = around(arb(0)), around(arb(1))


class Growth(NamedTuple):
    """At each dose x, c x^p for some c in `size` and p in `order`; or c log(1 / x)^logs."""

    size: Interval
    order: Interval = _ZERO
    logs: int = 0


class NearZero:
    """The operations for 0 < x <= `reach`, which is below 1."""

    def __init__(self, reach: arb) -> None:
        self._reach, self._depth = around(reach), -reach.log()
        self.dose = Growth(_ONE, _ONE)
        self.constant = Growth

    def interval(self, x: Growth) -> Interval:
        size, order, _ = self._as_power(x)
        if order.is_zero or size.is_zero:
            return size
        if not order.low >= 0:
            return UNKNOWN
        most = intervals.power(self._reach, around(order.low))
        return intervals.multiply(size, intervals.hull(_ZERO, most))

    def sign(self, x: Growth) -> int:
        return intervals.sign(x.size)

    def hull(self, x: Growth, y: Growth) -> Growth:
        return Growth(intervals.hull(self.interval(x), self.interval(y)))

    def add(self, x: Growth, y: Growth) -> Growth:
        if x.size.is_zero or y.size.is_zero:
            return y if x.size.is_zero else x
        if logs := max(x.logs, y.logs):
            size = intervals.add(self._over_logs(x, logs), self._over_logs(y, logs))
            if size is not UNKNOWN:
                return Growth(size, logs=logs)
        x, y = sorted(map(self._as_power, (x, y)), key=lambda each: each.order.low)
        excess = intervals.add(y.order, _negated(x.order))
        if excess.low >= 0:
            return Growth(intervals.add(x.size, self.interval(Growth(y.size, excess))), x.order)
        if intervals.sign(x.size) * intervals.sign(y.size) == 1:
            # A weighted mean of two powers is a power between them.
            return Growth(intervals.add(x.size, y.size), intervals.hull(x.order, y.order))
        sizes = (intervals.hull(each.size, _ZERO) for each in (x, y))
        return Growth(intervals.add(*sizes), around(x.order.low))

    def multiply(self, x: Growth, y: Growth) -> Growth:
        if x.order.is_zero and y.order.is_zero:
            return Growth(intervals.multiply(x.size, y.size), logs=x.logs + y.logs)
        x, y = self._as_power(x), self._as_power(y)
        return Growth(intervals.multiply(x.size, y.size), intervals.add(x.order, y.order))

    def chain(self, outer: Growth, inner: Growth) -> Growth:
        return inner if inner.size.is_zero else self.multiply(outer, inner)

    def power(self, x: Growth, y: Growth) -> Growth:
        if (exponent := self.interval(y)) is UNKNOWN and self.sign(x) > 0:
            return self.exp(self.multiply(y, self.log(x)))
        if x.logs and (whole := intervals.whole(exponent)) and whole > 0:
            return Growth(intervals.power(x.size, exponent), logs=x.logs * whole)
        x = self._as_power(x)
        return Growth(intervals.power(x.size, exponent), intervals.multiply(x.order, exponent))

    def power_log(self, x: Growth, y: Growth) -> Growth:
        return self.multiply(self.power(x, y), self.log(x))

    def log(self, x: Growth) -> Growth:
        size, order, _ = self._as_power(x)
        return self.add(Growth(intervals.log(size)), Growth(_negated(order), logs=1))

    def exp(self, x: Growth) -> Growth:
        if x.logs == 1:
            return Growth(_ONE, _negated(x.size))
        if x.logs and x.size.high < 0:
            order = (-x.size.high * self._depth ** (x.logs - 1)).lower()
            return Growth(intervals.hull(_ZERO, _ONE), around(order))
        if x.order.high < 0 and x.size.high < 0:
            # exp(-u) is below (9 / u)^9 for all u > 0.
            ninth = self.power(
                self.multiply(x, Growth(around(arb(-1) / 9))), Growth(around(arb(-9)))
            )
            return Growth(intervals.hull(_ZERO, ninth.size), ninth.order)
        return Growth(intervals.exp(self.interval(x)))

    def expm1(self, x: Growth) -> Growth:
        bounded = self.interval(x)
        if bounded is UNKNOWN:
            return self.add(self.exp(x), Growth(_negated(_ONE)))
        # By the mean value theorem, which keeps the order of a small argument.
        if x.order.low > 0:
            return self.multiply(x, Growth(intervals.exp(bounded)))
        return Growth(intervals.expm1(bounded))

    def sin(self, x: Growth) -> Growth:
        return Growth(intervals.sin(self.interval(x)))

    def cos(self, x: Growth) -> Growth:
        return Growth(intervals.cos(self.interval(x)))

    def atan(self, x: Growth) -> Growth:
        return self._sigmoid(x, intervals.atan, {-1: -arb.pi() / 2, 1: arb.pi() / 2})

    def erfc(self, x: Growth) -> Growth:
        return self._sigmoid(x, intervals.erfc, {-1: arb(2), 1: arb(0)})

    def _sigmoid(
        self, x: Growth, function: Callable[[Interval], Interval], limits: dict[int, arb]
    ) -> Growth:
        """Of an argument that grows, it lies between its value at the reach and its limit."""
        if not (self.sign(x) and (x.logs or x.order.high < 0)):
            return Growth(function(self.interval(x)))
        least = self._depth**x.logs * (-self._depth * x.order.high).exp()
        start = function(intervals.multiply(x.size, around(least)))
        return Growth(intervals.hull(start, around(limits[self.sign(x)])))

    def _as_power(self, x: Growth) -> Growth:
        """With d = log(1 / reach), log(1 / x) / d lies between 1 and x^(-1 / d)."""
        if not x.logs:
            return x
        size = intervals.multiply(x.size, around(self._depth**x.logs))
        return Growth(size, around(-x.logs / self._depth, arb(0)))

    def _over_logs(self, x: Growth, logs: int) -> Interval:
        """It, divided by log(1 / x)^logs."""
        if x.logs == logs:
            return x.size
        size = x.size if x.logs else self.interval(x)
        return intervals.multiply(size, around(arb(0), self._depth ** (x.logs - logs)))


def _negated(x: Interval) -> Interval:
    return around(-x.high, -x.low)
