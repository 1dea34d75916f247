"""The active control."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

from dosedesign.base.errors import InputError, under
from dosedesign.base.records import Record, convert, open_keys, require_known
from dosedesign.contracts.laws import ANY_NUMBER, Family, JointLaw
from dosedesign.trial.problem.means import allowed_means
from dosedesign.trial.problem.outcome import Outcome, check_sd, spelled_as
from dosedesign.trial.problem.responses import Correlation


@open_keys
@dataclass(frozen=True, kw_only=True)
class Control(Record):
    """An active control with one unknown mean an outcome. What is left out is as for the drug.

    Other nuisance parameters go as `sd` does for a family, and as a number for a joint law.
    """

    misplaced = ("name",)

    sd: Mapping[str, float] = field(default_factory=dict)
    correlation: Correlation | None = None
    mean: Mapping[str, float] = field(default_factory=dict)
    plugin_keys: Mapping[str, Any] = field(default_factory=dict)

    def check(self) -> None:
        for name, sd in self.sd.items():
            check_sd(sd, f"sd.{name}")

    def spelled(self, outcomes: Mapping[str, Outcome], joint: JointLaw | None) -> "Control":
        """With the outcomes' names as the problem spells them."""
        tables: dict[str, Any] = {"sd": self.sd, "mean": self.mean}
        if self.plugin_keys:
            of_families = [key for outcome in outcomes.values() for key in outcome.law.nuisance]
            require_known(
                self.plugin_keys, self, [*of_families, *(joint.nuisance if joint else ())]
            )
            for key in self.plugin_keys.keys() & set(of_families):
                tables[key] = convert(Mapping[str, float], self.plugin_keys[key], key)
        for key, table in tables.items():
            with under(key):
                tables[key] = spelled_as(table, list(outcomes), "outcome")
        return replace(self, **tables) if any(tables.values()) else self

    def family(self, name: str, outcome: Outcome) -> Family:
        """An outcome's family with the control's own keys; an error unless its mean suits it."""
        family, tables = outcome.law, {"sd": self.sd, **self.plugin_keys}
        own = {key: t[name] for key, t in tables.items() if isinstance(t, Mapping) and name in t}
        for key in own.keys() - family.nuisance.keys():
            raise InputError(f"a {family.name} outcome has none; remove it", f"{key}.{name}")
        least, most = family.mean_range
        if name not in self.mean and (least, most) != ANY_NUMBER:
            raise InputError(
                f"needs {name}, since the information of a {family.name} outcome depends on its "
                f"{family.mean_name}: set mean = {{ {name} = ... }} in [control]",
                "mean",
            )
        if not least < self.mean.get(name, 0) < most and name in self.mean:
            raise InputError(
                f"is the {family.mean_name} itself, not its link, and must be "
                f"{allowed_means(family)}, not {self.mean[name]:g}",
                f"mean.{name}",
            )
        # The control's parameter is its mean, so the link matters only in that it must reach it.
        link = (
            "identity"
            if (least, most) == ANY_NUMBER and "identity" in family.links
            else family.link
        )
        return replace(family, link=link, **own)

    def joint_law(self, joint: JointLaw | None) -> JointLaw | None:
        if joint is None:
            return None
        return replace(joint, **{k: v for k, v in self.plugin_keys.items() if k in joint.nuisance})
