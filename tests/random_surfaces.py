"""Seeded problems on two and three ranges, and a dense search that shares no code with ours."""

from typing import NamedTuple

import numpy as np
from scipy import optimize, special

import dosedesign as dd
from dosedesign.contracts.registry import find_solver
from dosedesign.design.preparation import prepare
from dosedesign.design.running import Settings

KINDS = ("emax", "steep", "ridge", "bump", "decay")
DENSE = {2: 330, 3: 180}
"""Values of each factor. The product's lines lie at most 33 and 18 across a range."""


class Surface(NamedTuple):
    formula: str
    parameters: dict
    highs: dict
    family: str
    criterion: str

    @property
    def problem(self):
        keys = {"sd": 1} if self.family == "normal" else {"family": self.family}
        return dd.Problem(
            doses={"factors": {name: {"range": (0, high)} for name, high in self.highs.items()}},
            outcomes={"y": {"formula": self.formula, "parameters": self.parameters} | keys},
            criterion=self.criterion,
        )

    def rows(self, points):
        """The roots of the information, by complex steps."""
        code, names = self.formula.replace("^", "**"), dict(zip(self.highs, points.T, strict=True))

        def curve(**changes):
            return eval(code, {"exp": np.exp}, names | self.parameters | changes)

        gradient = [curve(**{n: v + 1e-30j}).imag * 1e30 for n, v in self.parameters.items()]
        weight = {"normal": 1, "binary": special.expit(curve()) * special.expit(-curve())}
        weight = weight.get(self.family) if self.family != "poisson" else np.exp(curve())
        return (np.array(np.broadcast_arrays(*gradient)) * np.sqrt(weight)).T

    def value(self, design):
        rows = self.rows(np.transpose(list(design.factors.values())))
        root = np.linalg.qr(rows * np.sqrt(design.weights)[:, None], mode="r")
        if self.criterion == "D":
            return np.exp(2 * np.log(np.abs(root.diagonal())).mean())
        return 1 / (np.linalg.inv(root) ** 2).sum()

    def true_bound(self, design):
        """One over the greatest sensitivity on a dense lattice, polished from many of its peaks."""
        points, highs = (
            np.transpose(list(design.factors.values())),
            np.array([*self.highs.values()]),
        )
        own = self.rows(points) * np.sqrt(design.weights)[:, None]
        spread = np.linalg.inv(np.linalg.qr(own, mode="r"))
        root = spread if self.criterion == "D" else spread @ spread.T
        root = root / np.linalg.norm(own @ root)

        def heights(parts):
            return ((self.rows(np.atleast_2d(parts) * highs) @ root) ** 2).sum(axis=1)

        even = np.linspace(0, 1, DENSE[len(highs)])
        axis = np.union1d(even[1:], even[: len(even) // 4] ** 3)
        lattice = np.stack(np.meshgrid(*[axis] * len(highs)), axis=-1).reshape(-1, len(highs))
        values = np.concatenate([heights(part) for part in np.array_split(lattice, 60)])
        best = np.argsort(-values)[:200_000]
        cells = np.unique(
            np.floor(lattice[best] * 5.999) @ 6.0 ** np.arange(len(highs)), return_index=True
        )[1]
        starts = [*lattice[best[np.sort(cells)[:12]]], *(points / highs)]
        box, tight = (
            [(0, 1)] * len(highs),
            {"ftol": 1e-15, "gtol": 1e-12, "maxiter": 60, "eps": 1e-9},
        )
        tops = (
            optimize.minimize(lambda x: -heights(x)[0], s, bounds=box, options=tight)
            for s in starts
        )
        return 1 / max(values.max(), *(-top.fun for top in tops))


def surface(seed):
    random, kind = np.random.default_rng([seed, 25]), KINDS[seed % len(KINDS)]

    def between(low, high):
        return float(f"{np.exp(random.uniform(np.log(low), np.log(high))):.3g}")

    highs = {name: between(0.5, 500) for name in "abc"[: 2 + (seed % 3 == 2)]}
    parts = {name: f"({name} / {high})" for name, high in highs.items()}
    line = " + ".join(f"s{name} * {part}" for name, part in parts.items())
    slopes, family = {f"s{name}": between(0.3, 1.5) for name in highs}, "normal"
    middle = float(f"{random.uniform(0.15, 0.85) * sum(slopes.values()):.3g}")
    if kind == "emax":
        terms = [f"{name} / (k{name} + {name})" for name in highs]
        formula = f"e0 + {' + '.join(f'e{n} * {t}' for n, t in zip(highs, terms, strict=True))}"
        formula += f" + g * {terms[0]} * {terms[1]}"
        parameters = {"e0": 0, "g": between(0.1, 1)} | {f"e{n}": between(0.5, 2) for n in highs}
        parameters |= {f"k{name}": high * between(1e-3, 1) for name, high in highs.items()}
        family = random.choice(["normal", "binary", "poisson"])
    elif kind == "steep":
        # The information lies on a curved ridge, along which the logit is near 0.
        steep, family = between(3, 300), "binary"
        formula = f"e0 + {line} + g * {parts['a']} * {parts['b']}"
        parameters = {"e0": -middle, "g": random.uniform(-0.2, 1)} | slopes
        parameters = {name: value * steep for name, value in parameters.items()}
    elif kind == "ridge":
        formula = f"e0 + top * exp(-(({line} - 1) / w)^2)"
        parameters = {name: slope / middle for name, slope in slopes.items()}
        parameters |= {"e0": 0, "top": 1, "w": between(0.003, 0.3)}
    elif kind == "bump":
        first, second, *rest = (f"({part} - m{name})" for name, part in parts.items())
        squares = [f"({first} + {second})^2", f"{between(0.1, 10)} * ({first} - {second})^2"]
        formula = (
            f"e0 + {line} + top * exp(-({' + '.join(squares + [f'{r}^2' for r in rest])}) / w^2)"
        )
        parameters = {f"m{name}": random.uniform(0.1, 0.9) for name in highs} | slopes
        parameters |= {"e0": 0, "top": 1, "w": between(0.01, 0.3)}
    else:
        formula = f"e0 + top * exp(-({line})) + g * {parts['a']} * {parts['b']}"
        parameters = {name: slope * between(1, 100) for name, slope in slopes.items()}
        parameters |= {"e0": 0, "top": 1, "g": 0.3}
    return Surface(formula, parameters, highs, str(family), str(random.choice(["D", "D", "A"])))


def checked(seed):
    """The status, the certified bound, and the one that the dense search gives.

    Merging arms can tilt a design's own sensitivity. That of the solver's design then bounds it.
    """
    stated = surface(seed)
    prepared = prepare(stated.problem, Settings())
    run = prepared.run(solver := find_solver("newton"))
    result = prepared.verdict(solver, run)
    design, raw = map(stated.problem.named, (result.design, run.answer))
    if (true := stated.true_bound(design)) < 1 - 1e-6:
        true = max(true, stated.true_bound(raw) * stated.value(design) / stated.value(raw))
    return result.status, result.certificate.efficiency_bound, true
