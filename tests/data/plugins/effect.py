from dataclasses import dataclass

import numpy as np

from dosedesign.plugin import Criterion, Quantity


@dataclass(frozen=True)
class Effect(Criterion):
    """The effect of the top dose over placebo."""

    name = "effect"
    estimates_quantities = True

    def value(self, information):
        return float(information[0, 0])

    def quantities(self, scenario):
        d = np.array([scenario.low, scenario.high])
        m, g = scenario.mean("y", d), scenario.gradient("y", d)
        return [Quantity("effect", float(m[1] - m[0]), g[1] - g[0])]
