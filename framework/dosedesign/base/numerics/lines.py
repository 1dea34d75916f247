"""A survey of a box along lines that are parallel to its axes.

A ridge that runs through the box crosses many such lines, and on each it can be resolved as finely
as on a range of doses. So the points grow with the lines, and not with the ridge's narrowness.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from dosedesign.base.arrays import Array, Indices, Mask

Sample = Callable[[Array], Array]
"""For points (count, coordinates), values with the points on their first axis."""
Rough = Callable[[Array, Array], Mask]
"""For the values at the two ends of some gaps: whether to look in between."""

_MOST_ROUNDS = 44
_FINEST = 1e-13


class Lines(NamedTuple):
    """Points in order along each line, and line after line."""

    points: Array
    line: Indices
    axis: Indices
    """The coordinate that changes along each point's line."""

    @classmethod
    def through(cls, anchors: Array, axis: Indices, marks: Sequence[Array]) -> "Lines":
        """One line through each anchor, with points there and at the `marks` of its axis."""
        parts = []
        for own in sorted(set(axis.tolist())):
            lines = np.flatnonzero(axis == own)
            along = np.column_stack([np.tile(marks[own], (len(lines), 1)), anchors[lines, own]])
            points = np.repeat(anchors[lines], along.shape[1], axis=0)
            points[:, own] = along.ravel()
            parts.append(cls(points, lines.repeat(along.shape[1]), np.full(len(points), own)))
        return cls(*map(np.concatenate, zip(*parts, strict=True)))._in_order()[0]

    @property
    def along(self) -> Array:
        return np.asarray(self.points[np.arange(len(self.line)), self.axis])

    @property
    def gaps(self) -> Indices:
        """The places of the points that have a next one on their line."""
        return np.flatnonzero(self.line[1:] == self.line[:-1])

    def hilltops(self, heights: Array) -> Mask:
        """The points that are above the one before them on their line, and not below the next."""
        tops, gaps = np.ones(len(heights), dtype=bool), self.gaps
        rises = heights[gaps + 1] > heights[gaps]
        tops[gaps[rises]] = tops[gaps[~rises] + 1] = False
        return tops

    def refined(
        self, values: Array, sample: Sample, rough: Rough, most: int, rounds: int = _MOST_ROUNDS
    ) -> tuple["Lines", Array]:
        """With each rough gap halved, over and over, up to `most` points; and all values."""
        parts, found, gaps, count = [self], [values], self.gaps, len(values)
        line, axis = self.line[gaps], self.axis[gaps]
        ends = [self.points[gaps], values[gaps], self.points[gaps + 1], values[gaps + 1]]
        for _ in range(rounds):
            rows = np.arange(len(line)), axis
            wide = ends[2][rows] - ends[0][rows] > _FINEST * np.abs(ends[2][rows])
            kept = np.flatnonzero(wide & rough(ends[1], ends[3]))
            if not len(kept) or (count := count + len(kept)) > most:
                break
            left, below, right, above = (each[kept] for each in ends)
            parts.append(Lines(middle := (left + right) / 2, line[kept], axis[kept]))
            found.append(between := sample(middle))
            halves = (left, middle), (below, between), (middle, right), (between, above)
            ends = list(map(np.concatenate, halves))
            line = np.tile(line[kept], 2)
            axis = np.tile(axis[kept], 2)
        lines, order = Lines(*map(np.concatenate, zip(*parts, strict=True)))._in_order()
        return lines, np.concatenate(found)[order]

    def _in_order(self) -> tuple["Lines", Indices]:
        along = self.along
        order = np.lexsort((along, self.line))
        new = np.append(True, (np.diff(along[order]) != 0) | (np.diff(self.line[order]) != 0))
        return Lines(*(each[order[new]] for each in self)), order[new]
