"""Arithmetic on Taylor series whose coefficients are balls. A constant stays a ball."""

from typing import Any

from flint import arb, arb_series

from dosedesign.design.proof import intervals
from dosedesign.design.proof.intervals import Interval


class NotSmooth(Exception):
    """The function may have no series somewhere on the piece."""


def constant(value: Interval) -> arb:
    return value.ball


def start(x: Any) -> Any:
    """The coefficient of order 0."""
    return x if isinstance(x, arb) else x[0]


def sign(x: Any) -> int:
    if start(x) > 0 or start(x) < 0:
        return 1 if start(x) > 0 else -1
    raise NotSmooth


def add(x: Any, y: Any) -> Any:
    return x + y


def multiply(x: Any, y: Any) -> Any:
    """A factor of 0 leaves a constant, of which a root can be taken."""
    for zero, other in ((x, y), (y, x)):
        if _is_zero(zero) and all(each.is_finite() for each in _terms(other)):
            return zero
    return x * y


def chain(outer: Any, inner: Any) -> Any:
    return inner if _is_zero(inner) else multiply(outer, inner)


def _is_zero(x: Any) -> bool:
    return isinstance(x, arb) and bool(x.is_zero())


def _terms(x: Any) -> list[Any]:
    return [x] if isinstance(x, arb) else list(x.coeffs())


def power(x: Any, y: Any) -> Any:
    if isinstance(x, arb) and isinstance(y, arb):
        return intervals.power(intervals.around(x), intervals.around(y)).ball
    if not (isinstance(y, arb) and y.is_exact() and y.is_integer() and abs(y) < 1000):
        return exp(y * log(x))
    order = int(y.unique_fmpz())
    if order < 0:
        sign(x)
        x = x.inv()
    product: Any = arb(1)
    for bit in bin(abs(order))[2:]:
        product = product * product * x if bit == "1" else product * product
    return product


def power_log(x: Any, y: Any) -> Any:
    if isinstance(x, arb) and isinstance(y, arb):
        return intervals.power_log(intervals.around(x), intervals.around(y)).ball
    return power(x, y) * log(x)


def log(x: Any) -> Any:
    if not start(x) > 0:
        raise NotSmooth
    return x.log()


def exp(x: Any) -> Any:
    return x.exp()


def expm1(x: Any) -> Any:
    if isinstance(x, arb):
        return x.expm1()
    return arb_series([start(x).expm1(), *x.exp().coeffs()[1:]], prec=x.prec)


def sin(x: Any) -> Any:
    return x.sin()


def cos(x: Any) -> Any:
    return x.cos()


def atan(x: Any) -> Any:
    return x.atan()


def erfc(x: Any) -> Any:
    return x.erfc()
