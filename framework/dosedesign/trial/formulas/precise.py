"""A formula and its derivatives at one dose with as many digits as it takes, and their limits."""

import functools
import itertools
import math
from collections.abc import Callable, Sequence
from types import SimpleNamespace
from typing import Any, NamedTuple

import mpmath

from dosedesign.trial.formulas.operations import Arithmetic, Step, operations_with

_NEARNESS = 100
"""A limit is approached to 2 to minus this, times the scales of the numbers, and its square."""
_NEAREST = 2048
"""For a limit that is approached like a small power of the dose."""
_BITS_A_HALVING = 9
"""At the square of the distance, so that terms up to the fourth order may cancel."""
_SAME, _VANISHED, _GROWING = 1e-15, 1e-18, 1.5
"""How a value compares with that at the greater distance. A logarithm doubles."""
_HUGE = 100_000
"""In bits. Functions of a larger argument would take for ever."""


class Point(NamedTuple):
    """One evaluation. Its results are the mean, and then the derivatives in `differentiated`."""

    steps: tuple[Step, ...]
    dose: float
    values: tuple[tuple[str, float], ...]
    differentiated: tuple[str, ...]
    moving: tuple[str, ...]
    """Names that change with the dose in some unknown way, as outcomes' means do."""


@functools.lru_cache(maxsize=4096)
def precise_values(point: Point) -> list[float]:
    return list(map(float, _beside(point, 0, _NEARNESS // 4 + abs(math.frexp(point.dose)[1]))))


@functools.lru_cache(maxsize=4096)
def limits(point: Point) -> list[float]:
    """NaN where there is none. Doses start at 0, so there it is the limit from above."""
    above = _one_sided(point, 1)
    if point.dose == 0:
        return above
    return list(map(_of_both_sides, above, _one_sided(point, -1)))


def _of_both_sides(above: float, below: float) -> float:
    """At an end of the range, the formula may have a value on one side only."""
    if math.isnan(above) or math.isnan(below):
        return below if math.isnan(above) else above
    return above if math.isclose(above, below, rel_tol=10 * _SAME) else math.nan


def _one_sided(point: Point, side: int) -> list[float]:
    for depth in (_depth(point), _NEAREST):
        pairs = list(zip(_beside(point, side, depth), _beside(point, side, depth, 2), strict=True))
        found = [_limit(near, nearer) for near, nearer in pairs]
        unsettled = itertools.compress(pairs, map(math.isnan, found))
        if not any(abs(nearer) < _GROWING * abs(near) for near, nearer in unsettled):
            break
    return found


def _limit(near: Any, nearer: Any) -> float:
    if not (mpmath.isfinite(near) and mpmath.isfinite(nearer)):
        return math.nan
    if abs(near - nearer) <= _SAME * abs(nearer):
        return float(nearer)
    return 0.0 if abs(nearer) < _VANISHED * abs(near) else math.nan


def _depth(point: Point) -> int:
    numbers = [point.dose, *(step.number for step in point.steps), *dict(point.values).values()]
    return min(_NEAREST, _NEARNESS + sum(abs(math.frexp(each)[1]) for each in set(numbers)))


def _beside(point: Point, side: int, depth: int, order: int = 1) -> Sequence[Any]:
    """At a distance of 2^-depth from the dose, to the power `order`."""
    context, arithmetic = _with_bits(_BITS_A_HALVING * 2 ** math.ceil(math.log2(depth)))
    distance = context.ldexp(1, -depth * order)
    inputs: dict[str, Any] = {**dict(point.values), "dose": point.dose + side * distance}
    # They come more slowly than the dose, so that a limit which hangs on their pace is not found.
    inputs |= {name: inputs[name] + distance**0.75 for name in point.moving}
    mean, derivatives = arithmetic.evaluate(point.steps, inputs, point.differentiated)
    return [mean, *(derivatives.get(name, 0.0) for name in point.differentiated)]


@functools.cache
def _with_bits(bits: int) -> tuple[Any, Arithmetic]:
    """Jittered, so that terms which cancel beyond these bits leave noise and not a steady 0."""
    context = mpmath.mp.clone()
    context.prec = bits

    def real(name: str, extremes: tuple[float, float] = (math.nan, math.nan)) -> Callable[..., Any]:
        def function(x: Any) -> Any:
            if context.isnan(x) or (name not in ("log", "sqrt") and context.mag(x) > _HUGE):
                return context.nan if context.isnan(x) else context.mpf(extremes[x > 0])
            value = getattr(context, name)(x)
            return value if context.im(value) == 0 else context.nan

        return function

    def power(x: Any, y: Any) -> Any:
        if x == 0:
            return context.mpf(0 if y > 0 else 1 if y == 0 else math.inf)
        if abs(y) < _HUGE and context.isint(y):
            return x ** int(y)
        return exp(y * log(x))

    def chain(outer: Any, inner: Any) -> Any:
        return 0 if outer == 0 or inner == 0 else outer * inner

    exp, log, erf = real("exp", (0, math.inf)), real("log"), real("erfc")
    library = SimpleNamespace(
        **{name: real(name) for name in ("log1p", "sqrt", "sin", "cos", "tan", "sign")},
        divide=lambda x, y: x / y if y else x * context.inf,
        power=power,
        chain=chain,
        exp=exp,
        log=log,
        log2=lambda x: log(x) / context.ln2,
        log10=lambda x: log(x) / context.ln10,
        expm1=real("expm1", (-1, math.inf)),
        atan=context.atan,
        sinh=real("sinh", (-math.inf, math.inf)),
        cosh=real("cosh", (math.inf, math.inf)),
        tanh=real("tanh", (-1, 1)),
        erfc=lambda x: erf(x) if abs(x) < _HUGE else _erfc_tail(context, exp, x),
        minimum=lambda x, y: x if x <= y or context.isnan(x) else y,
        maximum=lambda x, y: x if x >= y or context.isnan(x) else y,
        pi=context.pi,
    )
    arithmetic = Arithmetic(context.mpf, chain, operations_with(library))
    return context, arithmetic.jittered(context.ldexp(1, 8 - bits))


def _erfc_tail(context: Any, exp: Callable[..., Any], x: Any) -> Any:
    """Its leading term, which is good to a part in x^2."""
    return 2 * (x < 0) + exp(-x * x) / (x * context.sqrt(context.pi))
