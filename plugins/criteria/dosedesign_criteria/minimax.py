"""The smallest largest variance: of a quantity of interest (MV), or of a fitted mean (G)."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from dosedesign.plugin import Array, Criterion, InputError, Scenario
from dosedesign_criteria.kiefer import OwnTargets
from dosedesign_criteria.variances import Variances

_OF_THE_TARGETS = Variances()
_STRETCHES, _STEPS = 24, 8
"""A curve's path is cut into at least so many stretches, and those into steps."""
_LONGEST = 0.4
"""A stretch that is too short for two peaks, where a spread-out design has unit information."""
_ZOOM = np.linspace(0, 1, 33)
_MOST_ZOOMS = 9
_FOUND = 1e-12
"""A parabola that foretells a peak's height this well has found it."""


@dataclass(frozen=True, kw_only=True)
class MV(Criterion):
    """The smallest largest variance of a quantity of interest."""

    name = "MV"

    def pieces(self, scenario: Scenario) -> Callable[[Array], Array]:
        return _OF_THE_TARGETS


@dataclass(frozen=True, kw_only=True)
class G(OwnTargets):
    """The smallest largest variance of a fitted mean in the dose range."""

    name = "G"

    outcome: str | None = None
    """The one outcome whose curve counts. Default: the worst of all."""

    def targets(self, scenario: Scenario) -> Array:
        return np.eye(len(scenario.parameters))[:, self._involved(scenario)]

    def pieces(self, scenario: Scenario) -> Callable[[Array], Array]:
        involved = self._involved(scenario)
        return _FittedMeans([_Path(scenario, name, involved) for name in self._curves(scenario)])

    def _curves(self, scenario: Scenario) -> list[str]:
        names = scenario.curves if self.outcome is None else [scenario.outcome(self.outcome)]
        return [name for name in names if scenario.labels(name)]

    def _involved(self, scenario: Scenario) -> list[int]:
        if scenario.low == scenario.high:
            raise InputError("needs a range of doses, but there is only one level")
        labels = [label for name in self._curves(scenario) for label in scenario.labels(name)]
        if not labels:
            raise InputError("its curve is known, so it has no variance; name another", "outcome")
        return sorted(set(map(scenario.index, labels)))


class _Path:
    """A fitted mean's gradient along the dose. Each stretch's largest variance is a piece."""

    def __init__(self, scenario: Scenario, outcome: str, involved: list[int]) -> None:
        self._scenario, self._outcome, self._involved = scenario, outcome, involved
        known = scenario.doses
        rows = self.at(known)
        axes, sizes, _ = np.linalg.svd(rows / (np.abs(rows).max(axis=0) + 1e-300), False)
        steps = np.linalg.norm(np.diff(axes[:, sizes > 1e-12 * sizes[0]], axis=0), axis=1)
        # Plain dose has a part too, so that a constant gradient has a length.
        way = np.cumsum(
            np.append(0, steps + (steps.sum() / 10 or 1) * np.diff(known) / np.ptp(known))
        )
        count = max(_STRETCHES, round(steps.sum() * len(known) ** 0.5 / _LONGEST))
        even = np.interp(np.linspace(0, way[-1], count * _STEPS + 1), way, known)
        self.doses = np.union1d(even, known)
        self.rows = self.at(self.doses)
        # In the rows' own axes, one product of matrices gives the variances of many designs.
        units, self._unscaled = np.linalg.qr(self.rows)
        self._products = (units[:, :, None] * units[:, None]).reshape(len(units), -1).T.copy()
        ends = np.unique(np.searchsorted(self.doses, even[::_STEPS]))
        self._first, self._last = ends[:-1], ends[1:]
        places = self._first[:, None] + np.arange(np.diff(ends).max() + 1)
        self._members = np.minimum(places, self._last[:, None])

    def at(self, doses: Array) -> Array:
        rows = self._scenario.gradient(self._outcome, doses.ravel())[:, self._involved]
        return rows.reshape(*doses.shape, -1)

    def worst(self, spread: Array) -> tuple[Array, Array]:
        """For (matrices, m, m): each stretch's whitened row of largest variance, and its drift."""
        turned = self._unscaled @ spread
        covariances = (turned @ turned.swapaxes(1, 2)).reshape(len(spread), -1)
        variances = covariances @ self._products
        best = self._members[np.arange(len(self._first)), variances[:, self._members].argmax(-1)]
        rows = self.rows[best] @ spread
        drift = np.zeros_like(rows)
        # Only beside a sample that is above both neighbours can there be a peak between samples.
        padded = np.pad(variances, ((0, 0), (1, 1)))
        tops = (variances >= padded[:, :-2]) & (variances >= padded[:, 2:])
        matrix, stretch = np.nonzero(np.take_along_axis(tops, best, axis=1))
        near = best[matrix, stretch]
        low = self.doses[np.maximum(near - 1, self._first[stretch])]
        high = self.doses[np.minimum(near + 1, self._last[stretch])]
        rows[matrix, stretch], drift[matrix, stretch] = self._peaks(spread[matrix], low, high)
        return rows, drift

    def _peaks(self, spread: Array, low: Array, high: Array) -> tuple[Array, Array]:
        """Zoom in until a parabola fits the top. At a kink none does, and the zoom goes on."""
        each, drift = np.arange(len(spread)), None
        for zoom in range(_MOST_ZOOMS):
            doses = np.minimum(low[:, None] + (high - low)[:, None] * _ZOOM, high[:, None])
            white = self.at(doses) @ spread
            logs = np.log(_squares(white) + 1e-300)
            best = logs.argmax(axis=1)
            middle = best.clip(1, len(_ZOOM) - 2)
            left, centre, right = (logs[each, middle + side] for side in (-1, 0, 1))
            bend, tilt = np.maximum(2 * centre - left - right, _FOUND), (right - left) / 2
            low, high = doses[each, middle - 1], doses[each, middle + 1]
            if drift is None:
                units = white / np.exp(logs / 2)[..., None]
                drift = (units[each, middle + 1] - units[each, middle - 1]) / 2
                inside = np.abs(middle + tilt / bend - len(_ZOOM) // 2) < len(_ZOOM) // 2
                drift *= (inside * (bend > _FOUND) / np.sqrt(bend))[:, None]
            if zoom:
                shift = (tilt / bend).clip(-1, 1)
                top = (self.at(low + (high - low) * (shift + 1) / 2)[:, None] @ spread)[:, 0]
                height = np.log(_squares(top) + 1e-300)
                if (np.abs(height - (centre + tilt * shift - bend * shift**2 / 2)) < _FOUND).all():
                    break
        assert drift is not None
        return np.where(
            (height >= logs[each, best] - _FOUND)[:, None], top, white[each, best]
        ), drift


class _FittedMeans(Variances):
    def __init__(self, paths: Sequence[_Path]) -> None:
        self._paths = paths

    def whitened(self, spread: Array) -> tuple[Array, Array]:
        found = [path.worst(spread.reshape(-1, *spread.shape[-2:])) for path in self._paths]
        rows, drift = (np.concatenate(parts, axis=1) for parts in zip(*found, strict=True))
        shape = (*spread.shape[:-2], *rows.shape[1:])
        return rows.reshape(shape), drift.reshape(shape)

    def rows(self, size: int) -> Array:
        return np.concatenate([path.rows for path in self._paths])


def _squares(rows: Array) -> Array:
    return np.asarray(np.einsum("...j,...j->...", rows, rows))
