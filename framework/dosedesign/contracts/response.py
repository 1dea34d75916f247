"""How all outcomes of one patient scatter: independent blocks, each with its law."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from dosedesign.base.arrays import Array
from dosedesign.base.errors import DoseDesignError, PluginError, locate
from dosedesign.contracts.laws import Family, JointLaw, Law


class Block(NamedTuple):
    outcomes: Sequence[str]
    law: Law
    nuisance: Mapping[str, str]
    """The law's name for each estimated nuisance parameter, by its name in the problem."""

    @classmethod
    def of(cls, outcomes: Sequence[str], law: Law, known: set[str]) -> "Block":
        prefix = "" if isinstance(law, JointLaw) else f"{outcomes[0]}."
        labels = {prefix + key: key for key in law.parameters() if prefix + key not in known}
        return cls(outcomes, law, labels)

    def needed(self, named: frozenset[str]) -> list[str]:
        """The nuisance parameters that affect the precision of the curves', or of those named."""
        if self.law.orthogonal and named.isdisjoint(self.nuisance):
            return []
        return list(self.nuisance)

    @np.errstate(all="ignore")
    def root(self, curves: Sequence[Array], labels: Sequence[str]) -> Array:
        """The law's `information_root`, with these nuisance parameters."""
        try:
            return self.law.information_root(curves, [self.nuisance[label] for label in labels])
        except (DoseDesignError, MemoryError):
            raise
        except Exception as error:
            raise PluginError(f"'{self.law.name}' raised {locate(error)}") from error


@dataclass(frozen=True, eq=False)
class Response:
    blocks: Sequence[Block]

    @cached_property
    def families(self) -> dict[str, Family]:
        families: dict[str, Family] = {}
        for outcomes, law, _ in self.blocks:
            if isinstance(law, JointLaw):
                families |= law.families
            elif isinstance(law, Family):
                families[outcomes[0]] = law
        return families

    @cached_property
    def nuisance(self) -> tuple[str, ...]:
        return tuple(label for block in self.blocks for label in block.nuisance)

    def needed(self, named: frozenset[str]) -> list[str]:
        return [label for block in self.blocks for label in block.needed(named)]

    def chance_seen(self, outcome: str, means: Callable[[str], Array]) -> Array | float:
        """Below 1 where a joint law shows an outcome only in some patients."""
        outcomes, law, _ = next(block for block in self.blocks if outcome in block.outcomes)
        if len(outcomes) == 1 or not law.discrete:
            return 1.0
        seen = ~np.isnan(law.cell_values[:, outcomes.index(outcome)])
        if seen.all():
            return 1.0
        with np.errstate(all="ignore"):
            table = law.log_table([_curve(self.families[name], means(name)) for name in outcomes])
        return np.asarray(np.exp(table[seen]).sum(axis=0))

    def draw(self, random: "np.random.Generator", curves: Mapping[str, Array]) -> dict[str, Array]:
        values: dict[str, Array] = {}
        for outcomes, law, _ in self.blocks:
            drawn = law.draw(random, [curves[name] for name in outcomes])
            values.update(zip(outcomes, np.transpose(drawn), strict=True))
        return values

    def root_in_means(self, means: Mapping[str, Array]) -> Array:
        """For the means themselves, as on a control: (stack, outcomes, outcomes) in their order.

        Only this arm tells of its nuisance parameters, so they are profiled out here.
        """
        names = list(means)
        roots = np.zeros((len(means[names[0]]), len(names), len(names)))
        for block in self.blocks:
            families, count = [self.families[name] for name in block.outcomes], len(block.outcomes)
            curves = [
                f.curve(means[name]) for f, name in zip(families, block.outcomes, strict=True)
            ]
            rows = np.moveaxis(block.root(curves, block.needed(frozenset())), -1, 0)
            slopes = np.exp([f.log_slope(curve) for f, curve in zip(families, curves, strict=True)])
            own, nuisance = rows[..., :count] / slopes.T[:, None], rows[..., count:]
            if nuisance.size:
                own = own - nuisance @ (np.linalg.pinv(nuisance) @ own)
            indices = np.array([names.index(name) for name in block.outcomes])
            triangle = np.asarray(np.linalg.qr(own, mode="r"))
            roots[:, indices[: triangle.shape[1], None], indices] = triangle
        return roots


def _curve(family: Family, means: Array) -> Array:
    """Far in a tail a mean rounds to the edge of its range, which no link takes."""
    least, most = family.mean_range
    return family.curve(np.clip(means, np.nextafter(least, most), np.nextafter(most, least)))
