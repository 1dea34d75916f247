"""Random problems from a seed.

The `standard` suites are made of these, so a change here needs a new version.
Only `Random.random` is drawn from, whose stream Python keeps the same across releases.
"""

import math
from collections.abc import Sequence
from random import Random
from typing import Any, TypeVar

from dosedesign.trial.problem.problem import Problem

Item = TypeVar("Item")

_MONOTONE = (
    "linear",
    "michaelis-menten",
    "emax",
    "emax",
    "sigmoid-emax",
    "exponential",
    "logistic",
    "log-linear",
)
_CURVES = (*_MONOTONE, "quadratic", "beta")
_CRITERIA = (
    "D",
    "D",
    "D",
    "A",
    "A",
    "E",
    "E",
    "phi",
    "subset",
    "subset",
    "I",
    "target-dose",
    "compound",
)


def random_problem(seed: int, *, extreme_units: bool = False) -> Problem:
    """A valid trial; its curves, criterion, correlation, control and rules are all drawn."""
    return Draw(seed, extreme_units=extreme_units).problem()


class Draw:
    def __init__(self, seed: int, *, extreme_units: bool) -> None:
        self.random = Random(seed).random
        unit = self.choice((1e-9, 1e-6, 1e-3, 1.0, 1e3, 1e6)) if extreme_units else 1.0
        self.high = short(unit * self.choice((1, 4, 10, 60, 150, 500)))
        self.low = short(self.high * self.uniform(0.005, 0.08)) if self.chance(0.2) else 0.0

    def uniform(self, low: float, high: float) -> float:
        return short(low + (high - low) * self.random())

    def scale(self, low: float, high: float) -> float:
        return short(low * math.exp(self.random() * math.log(high / low)))

    def chance(self, probability: float) -> bool:
        return self.random() < probability

    def choice(self, items: Sequence[Item]) -> Item:
        return items[int(self.random() * len(items))]

    def problem(self) -> Problem:
        kind = self.choice(_CRITERIA)
        names = ("efficacy", "toxicity", "biomarker")[: self.choice((1, 1, 2, 2, 2, 2, 3))]
        rising = kind in ("target-dose", "compound")
        outcomes = {
            name: self.outcome(self.choice(_MONOTONE if rising else _CURVES)) for name in names
        }
        keys: dict[str, Any] = {"outcomes": outcomes, "doses": {"range": (self.low, self.high)}}
        if len(names) > 1:
            keys["correlation"] = self.uniform(-0.9 if len(names) == 2 else -0.45, 0.95)
        if self.chance(0.5):
            keys["control"] = {
                "sd": {n: short(o["sd"] * self.scale(0.7, 1.5)) for n, o in outcomes.items()}
            }
        if self.chance(0.2):
            count = self.choice((7, 9, 12, 25, 101))
            levels = [
                short(self.low + (self.high - self.low) * (i / (count - 1)) ** 2)
                for i in range(count)
            ]
            keys["doses"] = {"levels": levels}
        keys["criterion"] = self.criterion(kind, Problem(**keys))
        if self.chance(0.12):
            keys["allocation"] = self.allocation(control="control" in keys)
        if self.chance(0.12) and not rising:
            model = outcomes["efficacy"]["model"]
            changes = [
                {"parameters": self.outcome(model)["parameters"]}
                for _ in range(self.choice((2, 3, 5)))
            ]
            scenarios = [{"outcomes": {"efficacy": change}} for change in changes]
            keys["uncertainty"] = {
                "combine": self.choice(("average", "maximin")),
                "scenarios": scenarios,
            }
        return Problem(**keys)

    def outcome(self, model: str) -> dict[str, Any]:
        high, sd = self.high, self.scale(0.1, 20)
        effect = sd * self.scale(0.5, 5) * self.choice((1, 1, -1))
        values = {"e0": sd * self.uniform(-1, 1)}
        if model == "linear":
            values["slope"] = effect / high
        elif model == "quadratic":
            values |= {"b1": 3 * effect / high, "b2": -self.uniform(0.5, 2.5) * effect / high**2}
        elif model in ("emax", "michaelis-menten"):
            values = values if model == "emax" else {}
            values |= {"emax": effect, "ed50": high * self.scale(0.01, 1)}
        elif model == "sigmoid-emax":
            values |= {
                "emax": effect,
                "ed50": high * self.scale(0.12, 0.7),
                "hill": self.scale(0.6, 8),
            }
        elif model == "exponential":
            rate = self.uniform(1, 6)
            values |= {"e1": effect / math.expm1(rate), "delta": high / rate}
        elif model == "logistic":
            values |= {
                "emax": effect,
                "ed50": high * self.uniform(0.2, 0.7),
                "delta": high * self.scale(0.04, 0.2),
            }
        elif model == "log-linear":
            values |= {"slope": effect / 3, "offset": high * self.scale(0.005, 0.3)}
        else:
            values |= {
                "emax": effect,
                "delta1": self.scale(0.33, 3),
                "delta2": self.scale(0.5, 3),
                "scale": 1.2 * high,
            }
        return {
            "model": model,
            "parameters": {key: short(value) for key, value in values.items()},
            "sd": sd,
        }

    def criterion(self, kind: str, problem: Problem) -> dict[str, Any]:
        if kind == "phi":
            return {"name": kind, "p": self.choice((0.3, -0.5, -2, -2, -5))}
        if kind == "subset":
            labels = problem.nominal.parameters
            chosen = [label for label in labels if self.chance(0.3)] or [self.choice(labels)]
            return {"name": self.choice(("D", "A", "E")), "estimate": chosen}
        if kind not in ("target-dose", "compound"):
            return {"name": kind}
        doses = problem.nominal.doses[[0, -1]]
        zero = problem.nominal.mean("efficacy", 0 * doses)[0]
        (first, last) = problem.nominal.mean("efficacy", doses)
        delta = short(first + self.uniform(0.2, 0.9) * (last - first) - zero)
        target = {"name": "target-dose", "outcome": "efficacy", "delta": delta}
        if kind == "target-dose":
            return target
        return {"name": kind, "parts": [{"name": "D", "weight": self.uniform(0.1, 2)}, target]}

    def allocation(self, *, control: bool) -> dict[str, Any]:
        limits: list[dict[str, Any]] = [{"arm": self.low, "min": self.uniform(0.05, 0.45)}]
        if control:
            limits.append({"arm": "control", "min": 0.05, "max": self.uniform(0.1, 0.3)})
        if self.chance(0.5):
            return {"limits": limits}
        middle = short((self.low + self.high) / 2)
        enrolled = [{"arm": self.low, "patients": 20}, {"arm": middle, "patients": 30}]
        return {"patients": 200, "limits": limits, "enrolled": enrolled}


def short(value: float) -> float:
    """Four digits: readable in a file, and the same whichever library computed the logarithms."""
    return float(f"{value:.4g}")
