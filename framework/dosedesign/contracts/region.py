"""The arms that a trial with several factors may have.

An arm has three forms. Users see a `Combination`. Curves take arrays of *arms*, with a field for
each factor. Solvers, designs and samples hold a *key*: a float that stands for the arm as a level
stands for itself. Keys lie near 1e37, where no dose does, so that nothing takes one for a dose.
"""

import functools
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple, NoReturn, TypeAlias

import numpy as np

from dosedesign.base.arrays import Array, Indices
from dosedesign.base.errors import InputError
from dosedesign.base.lazy import lazy
from dosedesign.base.records import Numbers

_UNIT, _FIRST_ROW, _FIRST_OTHER = 2.0**100, 2.0**22, 2.0**23
"""A listed arm's key is the unit times the first row plus its own. Others come after those."""
_MIXERS = np.array([0xBF58476D1CE4E5B9, 0x94D049BB133111EB], dtype=np.uint64)
_GOLDEN = (5**0.5 - 1) / 2


@functools.total_ordering
class Combination(Numbers):
    """One arm, by each factor's value."""

    def __lt__(self, other: "Combination") -> bool:
        return tuple(self.values()) < tuple(other.values())

    def __format__(self, spec: str) -> str:
        values = (f"{name}={format(value, spec or 'g')}" for name, value in self.items())
        return f"({', '.join(values)})"


if TYPE_CHECKING:
    Dose: TypeAlias = Any
else:
    Dose = float | Combination


class Factor(NamedTuple):
    name: str
    low: float
    high: float
    levels: Array | None
    """None for a range."""


class Region:
    """Some `listed` arms, and boxes in which the `free` factors of each of the `bases` vary.

    Arrays of points have the factors on their last axis.
    """

    def __init__(
        self, factors: Sequence[Factor], listed: Array, bases: Array, free: Indices, *, alone: bool
    ) -> None:
        self.factors, self.names = factors, tuple(each.name for each in factors)
        self.listed, self.bases, self.free, self.alone = listed, bases, free, alone
        self.box: Array = np.array([(each.low, each.high) for each in factors]).T
        self._fields = np.dtype([(name, float) for name in self.names])
        self._others: dict[float, Array] = {}

    @property
    def has_ranges(self) -> bool:
        return len(self.bases) > 0

    @property
    def extent(self) -> tuple[float, float]:
        """The least and the greatest value of any factor."""
        return float(self.box[0].min()), float(self.box[1].max())

    @lazy
    def listed_keys(self) -> Array:
        return (_FIRST_ROW + np.arange(len(self.listed))) * _UNIT

    @property
    def placebo(self) -> Array:
        """The one arm on which all factors are 0."""
        return self.arms(np.zeros((1, len(self.names))))

    def arms(self, points: Array) -> Array:
        return np.ascontiguousarray(points, dtype=float).view(self._fields)[..., 0]

    def points(self, doses: Array) -> Array:
        """Of arms, or of keys."""
        if doses.dtype.names:
            return (
                np.ascontiguousarray(doses)[..., None]
                .view(float)
                .reshape(*doses.shape, len(self.names))
            )
        if doses is vars(self).get("listed_keys"):
            return self.listed
        rows = doses / _UNIT - _FIRST_ROW
        if ((rows >= 0) & (rows < len(self.listed)) & (rows % 1 == 0)).all():
            return self.listed.take(rows.astype(np.intp), axis=0)
        points = [self._point(key) for key in doses.ravel().tolist()]
        return np.reshape(points, (*doses.shape, len(self.names)))

    def keys(self, points: Array) -> Array:
        """An arm that is not listed gets a key from its own digits, and is remembered."""
        marks, keys = fingerprints(points), np.empty(len(points))
        known, order = self._fingerprints
        places = known.searchsorted(marks).clip(0, len(known) - 1)
        listed = known[places] == marks if len(known) else np.zeros(len(points), dtype=bool)
        keys[listed] = (_FIRST_ROW + order[places[listed]]) * _UNIT
        keys[~listed] = (1 + (marks[~listed] >> np.uint64(12)) / 2.0**52) * _FIRST_OTHER * _UNIT
        self._others.update(zip(keys[~listed].tolist(), points[~listed] + 0.0, strict=True))
        return keys

    def combinations(self, doses: Array) -> list[Combination]:
        rows = self.points(doses).tolist()
        return [Combination(dict(zip(self.names, row, strict=True))) for row in rows]

    def keys_of(self, arms: Sequence[Mapping[str, float]]) -> Array:
        """For arms that name every factor."""
        points = [[arm[name] for name in self.names] for arm in arms]
        return self.keys(np.reshape(points, (-1, len(self.names))).astype(float))

    def in_order(self, doses: Array) -> Indices:
        """The order in which users see these arms."""
        return np.lexsort(self.points(doses).T[::-1])

    def allows(self, key: float) -> bool:
        """For an arm on which each factor by itself has an allowed value."""
        if key < _FIRST_OTHER * _UNIT or not self.has_ranges:
            return key < _FIRST_OTHER * _UNIT
        point = self._point(key)
        if self.alone:
            return bool(np.count_nonzero(point) <= 1 and self.in_a_box(point[None])[0])
        return bool(np.delete(self.bases == point, self.free[0], axis=1).all(axis=1).any())

    def scattered(self, count: int) -> Array:
        """Some points of the whole region that keep clear of round numbers, to try a model on."""
        steps = np.arange(1, count + 1)[:, None]
        if not self.has_ranges:
            return self.listed[even_sample(len(self.listed), count)]
        boxes = steps[:, 0] % len(self.bases)
        points, free = self.bases[boxes], self.free[boxes]
        parts = (0.003 + steps * np.sqrt([2, 3, 5, 7])[: free.shape[1]]) % 1
        lows, highs = self.box[:, free]
        np.put_along_axis(points, free, lows + (highs - lows) * parts**2, axis=1)
        return np.vstack([points, self.listed[even_sample(len(self.listed), count)]])

    def free_of(self, points: Array) -> Indices:
        """For points in a box, the factors that may vary. Placebo counts for the first regimen."""
        if not self.alone:
            return np.tile(self.free[0], (len(points), 1))
        return np.asarray(self.free[points[:, self.free[:, 0]].argmax(axis=1)])

    def in_a_box(self, points: Array) -> Any:
        fixed = np.delete(points, self.free.ravel(), axis=1)
        return self.has_ranges & ~(self.alone & fixed.any(axis=1))

    def in_one_box(self, points: Array, others: Array) -> Any:
        """Whether every point between the two is allowed."""
        levels = [index for index, each in enumerate(self.factors) if each.levels is not None]
        same = (points == others)[..., levels].all(axis=-1)
        return same & (np.count_nonzero(points + others, axis=-1) <= 1) if self.alone else same

    @lazy
    def _fingerprints(self) -> tuple[Any, Indices]:
        order = np.argsort(marks := fingerprints(self.listed))
        return marks[order], order

    def _point(self, key: float) -> Array:
        row = key / _UNIT - _FIRST_ROW
        if 0 <= row < len(self.listed) and row.is_integer():
            return np.asarray(self.listed[int(row)])
        if key not in self._others:
            raise InputError(f"{key:g} is no arm: {needs_factors(self.names)}")
        return self._others[key]


def fingerprints(points: Array) -> Any:
    """64 bits for each point, which are the same just if the points are, but for a fluke."""
    marks = np.zeros(len(points), dtype=np.uint64)
    for column in points.T:
        marks += (column + 0.0).view(np.uint64) + np.uint64(1)
        for mixer in _MIXERS:
            marks ^= marks >> np.uint64(29)
            marks *= mixer
    return marks ^ (marks >> np.uint64(32))


def even_sample(total: int, count: int) -> Indices:
    """Ascending places that follow no period of a lattice. The first and last are among them."""
    if total <= count:
        return np.arange(total)
    parts = (np.arange(count) + np.arange(count) * _GOLDEN % 1) / count
    return np.append((parts[:-1] * total).astype(np.intp), total - 1)


def needs_factors(names: Sequence[str]) -> str:
    return f"this problem has no single dose, but the factors {', '.join(names)}"


class NoDose:
    """What a trial with factors has for its lowest and highest dose. Any use of it is refused."""

    def __init__(self, names: Sequence[str]) -> None:
        self._names = names

    def refuse(self, *_: Any, **__: Any) -> NoReturn:
        raise InputError(f"needs a range of doses: {needs_factors(self._names)}")

    __float__ = __array__ = __array_ufunc__ = __format__ = __bool__ = __abs__ = __neg__ = refuse
    __add__ = __radd__ = __sub__ = __rsub__ = __mul__ = __rmul__ = __pow__ = refuse
    __truediv__ = __rtruediv__ = __eq__ = __ne__ = __lt__ = __le__ = __gt__ = __ge__ = refuse
    __hash__ = object.__hash__
