"""What the checks found."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

from dosedesign.base.errors import describe
from dosedesign.base.records import Record, later_key
from dosedesign.base.stored import Stored
from dosedesign.base.table import Table

Check = Callable[[], str | None]
"""Returns what to mend, or None if all is well."""


class Caveat(str):
    """What a check returns for a plugin that is sound, but could serve better."""


@dataclass(frozen=True)
class Finding(Record):
    plugin: str
    rule: str
    fault: str | None = None
    warning: str | None = later_key()


@dataclass(frozen=True)
class Findings(Stored):
    findings: Sequence[Finding]

    @property
    def faults(self) -> list[Finding]:
        return [finding for finding in self.findings if finding.fault]

    @property
    def passed(self) -> bool:
        return not self.faults

    def tables(self) -> list[Table]:
        rows = []
        for plugin in dict.fromkeys(finding.plugin for finding in self.findings):
            own = [finding for finding in self.findings if finding.plugin == plugin]
            if passed := [
                finding.rule for finding in own if not finding.fault and not finding.warning
            ]:
                rows.append((plugin, "ok", "; ".join(passed)))
            rows += [(plugin, "warning", f"{f.rule}: {f.warning}") for f in own if f.warning]
            rows += [(plugin, "FAILED", f"{f.rule}: {f.fault}") for f in own if f.fault]
        return [
            Table(
                f"{len(self.findings)} checks, {len(self.faults)} failed",
                ("plugin", "result", "checks"),
                rows,
            )
        ]


def run_checks(plugin: str, checks: dict[str, Check]) -> list[Finding]:
    findings = []
    for name, check in checks.items():
        try:
            fault = check()
        except Exception as error:
            fault = f"{describe(error)}; mend the code that raised this"
        if isinstance(fault, Caveat):
            findings.append(Finding(plugin, name, warning=str(fault)))
        else:
            findings.append(Finding(plugin, name, fault))
    return findings
