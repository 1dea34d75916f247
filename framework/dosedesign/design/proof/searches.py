"""Maxima, zeros and integrals over the dose range, by bisection that leaves nothing out."""

import functools
import heapq
import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

from flint import arb, arb_mat

from dosedesign.design.proof.enclosures import ORDER, Functions, polynomial_range
from dosedesign.design.proof.intervals import Interval, add, around
from dosedesign.design.proof.refusals import NotProved

Piece = tuple[float, float]

_NARROWEST = 1e-24
"""The part of the range to which a zero near dose 0 is narrowed."""
_INTEGRAL_ERROR = 1e-14
"""A criterion takes square roots of it."""


class Highest(NamedTuple):
    at_least: float
    at_most: float


def span(piece: Piece) -> Interval:
    return around(arb(piece[0]), arb(piece[1]))


def halves(piece: Piece) -> list[Piece]:
    """None if there is no float between its ends."""
    low, high = piece
    middle = low / 2 + high / 2
    return [(low, middle), (middle, high)] if low < middle < high else []


def highest(
    terms: Sequence[Functions],
    pieces: Sequence[Piece],
    split: Callable[[Piece], list[Piece]],
    alone: Callable[[float], Interval],
    known: float,
    slack: float,
) -> Highest:
    """Split the piece with the highest bound, until that is within `slack` of a known value.

    `alone` is the sum of the terms at one dose. Whenever it stops, the pieces cover all doses, so
    the highest of their bounds is true.
    """
    heap: list[tuple[float, int, Piece]] = []
    arrivals = itertools.count()
    while True:
        for piece in pieces:
            if piece[0] == piece[1]:
                least, most = alone(piece[0]).floats
            else:
                least, most = _bounds(terms, piece, lambda _, most, k=known: most <= k + slack)
            known = max(known, least)
            heapq.heappush(heap, (-most, next(arrivals), piece))
        most, worst = -heap[0][0], heap[0][2]
        if most <= known + slack or terms[0].budget.spent or not (pieces := split(worst)):
            return Highest(known, most)
        heapq.heappop(heap)


def zeros(function: Functions, whole: Piece) -> Iterator[Piece]:
    """Ascending pieces, outside which it is not 0. Each is tiny, or else it is 0 all over."""
    waiting = [whole]
    while waiting:
        if function.budget.spent:
            raise NotProved("the target dose could not be enclosed within the limit on work")
        piece = waiting.pop()
        least, most = _bounds([function], piece, lambda least, most: least > 0 or most < 0)
        if least > 0 or most < 0:
            continue
        tiny = piece[1] - piece[0] < _NARROWEST * (whole[1] - whole[0]) or not halves(piece)
        if tiny or (most - least < 1e-300 and function.over(span(piece))[0].is_zero):
            yield piece
        else:
            waiting += reversed(halves(piece))


def mean_square(rows: Functions, whole: Piece, basis: arb_mat) -> arb_mat:
    """The mean over the range of v v', for v the functions times `basis`."""
    # The integrals of t^(i + j). A remainder varies with t, so odd powers of it do not cancel.
    moments = arb_mat(
        [
            [
                arb(0, 2) if ORDER in (i, j) else arb(2 * ((i + j + 1) % 2)) / (i + j + 1)
                for j in range(ORDER + 1)
            ]
            for i in range(ORDER + 1)
        ]
    )

    def integral(piece: Piece) -> tuple[float, float, Piece, arb_mat]:
        if models := rows.taylor(*piece):
            turned = arb_mat(models).transpose() * basis
            square = turned.transpose() * moments * turned / 2
        if not models or not _size_and_error(square)[1] < _size_and_error(square)[0]:
            turned = arb_mat([[each.ball for each in rows.over(span(piece))]]) * basis
            square = turned.transpose() * turned
        part = square * ((arb(piece[1]) - piece[0]) / (arb(whole[1]) - whole[0]))
        size, error = _size_and_error(part)
        return -error, max(0, size - error), piece, part

    heap = [integral(whole)]
    while -sum(each[0] for each in heap) > _INTEGRAL_ERROR * sum(each[1] for each in heap):
        for _ in range(1 + len(heap) // 8):
            if rows.budget.spent or not halves(heap[0][2]):
                return sum((each[3] for each in heap[1:]), heap[0][3])
            for half in halves(heapq.heappop(heap)[2]):
                heapq.heappush(heap, integral(half))
    return sum((each[3] for each in heap[1:]), heap[0][3])


def _size_and_error(square: arb_mat) -> tuple[float, float]:
    trace = square.trace()
    return (float(trace.mid()), float(trace.rad())) if trace.is_finite() else (0.0, math.inf)


def _bounds(
    terms: Sequence[Functions], piece: Piece, enough: Callable[..., bool]
) -> tuple[float, float]:
    """Of a sum on a piece: by Taylor models, and if that is not enough, by intervals too."""
    models = [own[0] if (own := each.taylor(*piece)) else None for each in terms]
    if all(models) and enough(*(bounds := _sum(models, []))):
        return bounds
    plain = [each.over(span(piece))[0] for each in terms]
    # A term that is all but 0 may have no useful series, and must not spoil the others'.
    crude = [
        model is None or own.high - own.low < model[-1].abs_upper()
        for model, own in zip(models, plain, strict=True)
    ]
    smooth = [model for model, left_out in zip(models, crude, strict=True) if not left_out]
    mixed, alone = _sum(smooth, list(itertools.compress(plain, crude))), _sum([], plain)
    return max(mixed[0], alone[0]), min(mixed[1], alone[1])


def _sum(models: Sequence[Any], parts: Sequence[Interval]) -> tuple[float, float]:
    summed = [polynomial_range([sum(own) for own in zip(*models, strict=True)])] if models else []
    return functools.reduce(add, [*summed, *parts]).floats
