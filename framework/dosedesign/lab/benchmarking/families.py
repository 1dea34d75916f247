"""Random problems over the families, joint laws and limits, for version 2 of `standard`."""

from dataclasses import replace
from typing import Any

from dosedesign.lab.benchmarking.generator import Draw, random_problem, short
from dosedesign.trial.problem.allocation import AverageLimit
from dosedesign.trial.problem.problem import Problem

_FAMILIES = (
    "binary",
    "binary",
    "binary",
    "poisson",
    "negative-binomial",
    "time-to-event",
    "normal",
)
_JOINT = ("none", "none", "none", "latent-normal", "mixed", "gumbel", "continuation-ratio")
_UNSEEN = 1000
"""Added to seeds, so that no problem is one of version 1."""


def mixed_problem(seed: int) -> Problem:
    """Half have normal outcomes alone. A sixth of all have a limit on an average."""
    draw = _FamilyDraw(2 * _UNSEEN + seed, extreme_units=False)
    problem = draw.problem() if seed % 2 else random_problem(_UNSEEN + seed)
    if seed % 15 == 14:
        problem = problem.replace(criterion=draw.choice(("G", "MV")))
    if seed % 12 < 2:
        allocation = replace(problem.allocation, averages=[AverageLimit(**draw.average(problem))])
        problem = problem.replace(allocation=allocation)
    return problem


class _FamilyDraw(Draw):
    def problem(self) -> Problem:
        joint = self.choice(_JOINT)
        families = [self.choice(_FAMILIES) for _ in range(self.choice((1, 1, 2)))]
        keys: dict[str, Any] = {"doses": {"range": (0, self.high)}}
        if joint != "none":
            families = ["binary", "normal" if joint == "mixed" else "binary"]
        if joint in ("latent-normal", "mixed"):
            keys["correlation"] = self.uniform(-0.7, 0.8)
        elif joint == "gumbel":
            keys["joint"] = {"name": joint, "association": self.uniform(-0.9, 0.9)}
        elif joint != "none":
            keys["joint"] = {"name": joint, "first": "toxicity"}
        keys["outcomes"] = outcomes = {
            name: self.family(family)
            for name, family in zip(("efficacy", "toxicity"), families, strict=False)
        }
        if self.chance(0.35):
            means = {n: short(o["placebo"] + o["max_effect"] / 2) for n, o in outcomes.items()}
            keys["control"] = {"mean": means}
        if self.chance(0.25):
            count = self.choice((7, 9, 12))
            keys["doses"] = {
                "levels": [short(self.high * (i / (count - 1)) ** 2) for i in range(count)]
            }
        effect = short(self.uniform(0.3, 0.8) * outcomes["efficacy"]["max_effect"])
        target = {"name": "target-dose", "outcome": "efficacy", "delta": effect}
        compound = {"name": "compound", "parts": [{"name": "D"}, target]}
        keys["criterion"] = self.choice(("D", "D", "D", "A", "E", "I", target, compound))
        return Problem(**keys)

    def family(self, family: str) -> dict[str, Any]:
        placebo = self.scale(0.2, 20)
        top, keys = placebo * self.choice((0.2, 0.4, 2.5, 6)), dict[str, Any](family=family)
        if family == "binary":
            placebo, top = self.uniform(0.02, 0.3), self.uniform(0.5, 0.95)
            keys["link"] = self.choice(("logit", "logit", "probit", "cloglog"))
        elif family == "negative-binomial":
            keys["dispersion"] = self.scale(0.05, 3)
        elif family == "time-to-event":
            keys["follow_up"] = short(self.scale(0.2, 4) / placebo)
        elif family == "normal":
            keys |= {"sd": self.scale(0.1, 0.6), "sd_power": self.choice((0.5, 1))}
        middle = short(self.high * self.uniform(0.2, 0.6))
        model, shape = self.choice(
            (
                ("linear", {}),
                ("emax", {"ed50": short(self.high * self.scale(0.02, 0.8))}),
                ("sigmoid-emax", {"ed50": middle, "hill": self.uniform(1, 6)}),
                ("exponential", {"delta": middle}),
            )
        )
        ends = {"placebo": placebo, "max_effect": short(top - placebo)}
        return {**keys, "model": model, "parameters": shape, **ends}

    def average(self, problem: Problem) -> dict[str, Any]:
        """A limit that designs on low doses keep."""
        part, (name, last) = self.uniform(0.15, 0.35), list(problem.outcomes.items())[-1]
        if last.placebo is None or last.max_effect is None:
            low, high = problem.doses.low, problem.doses.high
            return {"of": "dose", "max": short(low + part * (high - low))}
        side = "max" if last.max_effect > 0 else "min"
        return {"of": name, side: short(last.placebo + part * last.max_effect)}
