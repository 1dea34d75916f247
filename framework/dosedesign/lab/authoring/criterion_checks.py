"""Is a criterion an information function, and are its derivatives those of its value?"""

import itertools
import math
from collections.abc import Callable
from functools import cached_property

import numpy as np

from dosedesign.base.arrays import Array
from dosedesign.contracts.criterion import Criterion, Minimum, within
from dosedesign.contracts.scenario import Scenario
from dosedesign.lab.authoring.findings import Caveat, Check
from dosedesign.trial.problem.problem import Problem

_SLACK = 1e-9
_KINK = 1e-3
"""A jump in the slope of a log value, within 1e-8 of the way between two matrices."""


def criterion_checks(criterion: Criterion) -> dict[str, Check]:
    probes = [_Probe(part) for _, part in criterion.components()]

    def each(method: str) -> Check:
        return lambda: next(filter(None, (getattr(probe, method)() for probe in probes)), None)

    names = {
        "homogeneous": "homogeneous",
        "increasing": "increasing",
        "concave": "concave",
        "smooth, or in pieces": "smooth",
        "slope matches the value": "slope",
        "expansion matches the value": "expansion",
    }
    return {name: each(method) for name, method in names.items()}


class _Probe:
    def __init__(self, criterion: Criterion) -> None:
        self.stated = criterion

    @cached_property
    def criterion(self) -> Criterion:
        return within(self.stated, self.scenario)

    @cached_property
    def scenario(self) -> Scenario:
        curves = {"efficacy": "e0 + emax * dose / (ed50 + dose)", "toxicity": "e0 + slope * dose"}
        values = {"efficacy": {"e0": 0, "emax": 1, "ed50": 0.2}, "toxicity": {"e0": 0, "slope": 1}}
        outcomes = {
            name: {"formula": curves[name], "parameters": values[name], "sd": 1} for name in curves
        }
        keys = {
            "doses": {"range": (0, 1)},
            "outcomes": outcomes,
            "control": {"mean": {"efficacy": 0.5}},
        }
        return Problem(**keys).nominal  # type: ignore[arg-type]

    def matrices(self, count: int = 30) -> list[Array]:
        """Information matrices of the size that the criterion has on a trial with two outcomes."""
        size = self.stated.targets(self.scenario).shape[1]
        random = np.random.default_rng(0)
        factors = random.standard_normal((count, size, size + 2)) * 10 ** random.uniform(
            -0.7, 0.7, (count, size, 1)
        )
        return list(factors @ factors.swapaxes(1, 2))

    def value(self, information: Array) -> float:
        return float(self.criterion.value(information))

    def homogeneous(self) -> str | None:
        for matrix in self.matrices():
            value = self.value(matrix)
            if not 0 < value < math.inf:
                return (
                    f"the value is {value:g} at a regular matrix; it must be positive, "
                    "with larger better (not a log or a loss)"
                )
            factors = self.pieces(2 * matrix) / self.pieces(matrix)
            if abs((factor := factors[np.abs(factors - 2).argmax()]) - 2) > _SLACK:
                return (
                    f"twice the information gives {factor:.4g} times the value, not 2; "
                    "take the root or the reciprocal that makes it 2"
                )
        return None

    def increasing(self) -> str | None:
        for matrix, other in itertools.pairwise(self.matrices(200)):
            for more in (other, np.outer(other[0], other[0]) / other[0, 0] / 100):
                if (self.pieces(matrix + more) < self.pieces(matrix) * (1 - _SLACK)).any():
                    return (
                        "adding information lowered the value; "
                        "larger values must mean better designs"
                    )
        return None

    def concave(self) -> str | None:
        for first, second in itertools.pairwise(self.matrices(200)):
            apart = self.pieces(first) + self.pieces(second)
            if (self.pieces(first + second) < apart * (1 - _SLACK)).any():
                return (
                    "a mixture of two matrices is worse than the mean of their values; "
                    "certificates need a concave value"
                )
        return None

    def pieces(self, information: Array) -> Array:
        if isinstance(self.criterion, Minimum):
            return np.asarray(self.criterion.function(information), dtype=float)
        return np.array([self.value(information)])

    def smooth(self) -> str | None:
        in_pieces = isinstance(self.criterion, Minimum)
        if not self.by_differences:
            return None
        pairs = itertools.pairwise(self.matrices(20))
        kinked = any(_has_kink(self.pieces, first, second) for first, second in pairs)
        if in_pieces:
            return "a piece has a kink; split it into smooth ones" if kinked else None
        if kinked or self.criterion.power == -math.inf:
            return Caveat(
                "its value has kinks, where a certificate would be weak; "
                "define pieces(scenario) in place of value()"
            )
        return None

    @property
    def by_differences(self) -> bool:
        if isinstance(self.criterion, Minimum):
            return not hasattr(self.criterion.function, "expand")
        return type(self.criterion).expand is Criterion.expand

    def slope(self) -> str | None:
        if type(self.criterion).slope is Criterion.slope:
            return None
        for matrix, other in itertools.pairwise(self.matrices(10)):
            step = 1e-6 * other * np.linalg.eigvalsh(matrix)[0] / np.linalg.eigvalsh(other)[-1]
            expected = (self.value(matrix + step) - self.value(matrix - step)) / 2
            given = float((self.criterion.slope(matrix) * step).sum())
            if not abs(given - expected) <= 1e-4 * abs(expected) + 1e-14 * self.value(matrix):
                return (
                    f"slope() predicts {given / (expected or 1):.4g} times the true change; "
                    "return the gradient of value(), or leave it out"
                )
        return None

    def expansion(self) -> str | None:
        if self.by_differences:
            return None
        step = 1e-4
        for matrix, other in itertools.pairwise(self.matrices(10)):
            root, direction = np.linalg.cholesky(matrix), other / np.linalg.norm(other, 2)
            expansion = self.criterion.expand(root[None], 0.0)
            behind, here, ahead = (
                math.log(self.value(matrix + t * root @ direction @ root.T))
                for t in (-step, 0, step)
            )
            slope, curvature = (ahead - behind) / (2 * step), (ahead - 2 * here + behind) / step**2
            pairs = {
                "log_value": (expansion.log_value[0], here),
                "slope": ((expansion.slope[0] * direction).sum(), slope),
                "majorant": ((expansion.majorant[0] * direction).sum(), slope),
                "curvature": (expansion.curvature(direction[None, None])[0, 0, 0], curvature),
            }
            for name, (given, expected) in pairs.items():
                if not abs(given - expected) <= (1e-4 if name == "curvature" else 1e-6):
                    return (
                        f"the expansion's {name} gives {given:.6g} where value() implies "
                        f"{expected:.6g}; correct it"
                    )
        return None


def _has_kink(pieces: Callable[[Array], Array], first: Array, second: Array) -> bool:
    """Zoom in on the sharpest bend between two matrices. Only that of a kink does not fade."""
    low, high = 0.05, 0.95
    for _ in range(8):
        parts = np.linspace(low, high, 17)
        logs = np.log([pieces(first + part * (second - first)) for part in parts])
        jumps = np.abs(np.diff(logs, 2, axis=0)).max(axis=1) / (parts[1] - parts[0])
        low, high = parts[jumps.argmax()], parts[jumps.argmax() + 2]
    return bool(jumps.max() > _KINK)
