"""I-optimality: precise curves over the whole dose range."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache

import numpy as np

from dosedesign.plugin import Array, InputError, Scenario
from dosedesign_criteria.kiefer import Kiefer, OwnTargets

_CELL_ERROR = 1e-9
"""Relative to an integral. Few cells come near it: those with a kink."""
_MOST_HALVINGS = 12
_MOST_CELLS = 20_000


@dataclass(frozen=True, kw_only=True)
class Integrated(OwnTargets, Kiefer):
    """The smallest mean variance of the fitted curves over the dose range."""

    name = "I"
    power = -1.0

    outcome: str | None = None
    """The one outcome whose curve counts. Default: the mean over all."""

    def targets(self, scenario: Scenario) -> Array:
        """K with K K' = m times the mean of g g', so that A's value is 1 over the mean variance."""
        if scenario.low == scenario.high:
            raise InputError("needs a range of doses, but there is only one level")
        outcomes = list(scenario.curves) if self.outcome is None else [self.outcome]

        def gradients(doses: Array) -> Array:
            return np.hstack([scenario.gradient(name, doses) for name in outcomes])

        doses, masses = _quadrature(lambda doses: gradients(doses) ** 2, scenario.doses)
        roots = np.sqrt(masses / masses.sum() / len(outcomes))[:, None]
        rows = (roots * gradients(doses)).reshape(-1, len(scenario.parameters))
        involved = np.abs(rows).max(axis=0) > 0
        if not involved.any():
            raise InputError("its curve is known, so it has no variance; name another", "outcome")
        targets = np.zeros((len(involved), involved.sum()))
        targets[involved] = np.transpose(np.linalg.qr(rows[:, involved], mode="r")) * np.sqrt(
            involved.sum()
        )
        return targets


@cache
def _gauss_rules() -> list[tuple[Array, Array]]:
    return [np.polynomial.legendre.leggauss(order) for order in (5, 4)]


def _quadrature(function: Callable[[Array], Array], doses: Array) -> tuple[Array, Array]:
    """Nodes and weights that integrate each column of the function between the ends of `doses`.

    A Gauss rule on each cell, which is halved while a rule of lower order disagrees with it.
    """
    fine, coarse = _gauss_rules()
    nodes, signed = (np.append(fine[0], coarse[0]) + 1) / 2, np.append(fine[1], -coarse[1])
    starts, widths = doses[:-1], np.diff(doses)
    cells, totals = [], None
    for halvings in range(_MOST_HALVINGS + 1):
        values = function((starts[:, None] + widths[:, None] * nodes).ravel())
        values = widths[:, None, None] * values.reshape(len(starts), len(nodes), -1)
        totals = np.abs(values).sum(axis=(0, 1)) / len(nodes) if totals is None else totals
        rough = (np.abs(signed @ values) > _CELL_ERROR * totals).any(axis=1)
        rough &= halvings < _MOST_HALVINGS and len(starts) < _MOST_CELLS
        cells.append(np.array([starts, widths])[:, ~rough])
        if not rough.any():
            break
        widths = np.tile(widths[rough] / 2, 2)
        starts = np.append(starts[rough], starts[rough] + widths[: len(widths) // 2])
    starts, widths = np.hstack(cells)[..., None]
    return (starts + widths * nodes[:5]).ravel(), (widths * fine[1]).ravel()
